"""What the commands share: their arguments, and the set-up of the process."""

from __future__ import annotations

import argparse
import atexit
import gc
import os
import signal
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxshed.errors import SetAsideWarning

if TYPE_CHECKING:
    from jaxshed.case.case import Case

_UNREADABLE = "Error reading persistent compilation cache"


def user_path(text: str) -> Path:
    """A shell leaves the ~ in `--out=~/results` as it is."""
    return Path(os.path.expanduser(text))


def add_case(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE", help="the case file, in TOML")


def add_out(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=user_path,
        metavar="DIR",
        help="the folder for the results (default: results/ and the name of the case)",
    )


def add_parameters(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--parameters",
        type=user_path,
        metavar="FILE",
        help="use the fitted values in a parameters.toml that `jaxshed calibrate` wrote",
    )


def out_folder(arguments: argparse.Namespace, case: Path) -> Path:
    from jaxshed.results.text import run_name

    return arguments.out or Path("results", run_name(case))


def check_keys(arguments: argparse.Namespace) -> None:
    """Refuse a mistake in the case file at once, before the imports that take seconds.

    A command that sets a required key itself lists an override for it as the default of `supplied`.
    """
    from jaxshed.case.settings import read_settings
    from jaxshed.io.text import naming

    path = getattr(arguments, "case", None)
    # A pipe can be read only once.
    if isinstance(path, Path) and (os.path.isfile(path) or not os.path.exists(path)):
        with naming(os.fspath(path)):
            supplied = getattr(arguments, "supplied", ())
            read_settings(path, [*arguments.overrides, *supplied], lambda _: None)


def load(
    path: Path,
    overrides: Sequence[str],
    parameters: Path | None = None,
    resume: Path | None = None,
    *,
    quiet: bool = False,
) -> Case:
    """Read a case and any fitted parameters, with JAX set to its precision, and print its warnings."""
    import jax

    from jaxshed.workflows.loading import load_for

    _use_compilation_cache()
    jax.config.update("jax_enable_x64", True)
    case = load_for(path, overrides, parameters, resume)
    jax.config.update("jax_enable_x64", case.precision == "float64")
    if parameters is not None:
        from jaxshed.workflows.fitted import with_parameters

        case = with_parameters(case, parameters)
    warn(() if quiet else case.warnings)
    return case


def warn(messages: Iterable[str]) -> None:
    from jaxshed.results.text import warning_lines

    for line in warning_lines(messages):
        print(line, file=sys.stderr)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print the warnings of a save like a command's others, and mend JAX's cache where it warns of damage."""
    show = warnings.showwarning

    def handle(message: Warning | str, category: type[Warning], *arguments: Any, **options: Any) -> None:
        if issubclass(category, SetAsideWarning):
            warn([str(message)])
        elif str(message).startswith(_UNREADABLE):
            _mend_compilation_cache(str(message))
        else:
            show(message, category, *arguments, **options)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = handle
    try:
        yield
    finally:
        warnings.showwarning = show


@contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C end the process at once. Python's handler would wait for a compiled loop to finish."""
    previous = signal.getsignal(signal.SIGINT)
    if previous is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


@contextmanager
def importing() -> Iterator[None]:
    """Spare the garbage collector what the first imports make, which lasts as long as the process."""
    # Nor need it search JAX's many objects for cycles when the process is about to end.
    atexit.register(gc.freeze)
    is_first = gc.isenabled() and "jaxshed.workflows.run" not in sys.modules
    if is_first:
        gc.disable()
    try:
        yield
    finally:
        if is_first:
            gc.freeze()
            gc.enable()


def _use_compilation_cache() -> None:
    """A command has the process to itself, so JAX may keep even its smallest programs."""
    import jax

    from jaxshed.runtime.cache import use_cache

    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    use_cache()


def _mend_compilation_cache(warning: str) -> None:
    """JAX warns before it compiles again, so it writes the new entry in the same run."""
    import jax

    from jaxshed.runtime.disk_cache import drop_damaged

    drop_damaged(Path(jax.config.values["jax_compilation_cache_dir"]), warning)
