"""The entry point: parses arguments, calls a command, and turns a failure into one message and a status.

A command is a module with a one-line docstring, `add_arguments(parser)` and `execute(arguments)`. It imports
anything heavy inside `execute`, so that `--help` answers at once.
"""

import argparse
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from jaxshed.cli import calibrate, check, common, demo, devices, place, run, sensitivity, study, validate
from jaxshed.errors import InputError, NumericalError

COMMANDS = {
    "demo": demo,
    "check": check,
    "run": run,
    "study": study,
    "validate": validate,
    "calibrate": calibrate,
    "place": place,
    "sensitivity": sensitivity,
}
_OUT_OF_MEMORY = ("RESOURCE_EXHAUSTED", "Out of memory", "bad_alloc", "Cannot allocate memory")


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    arguments = _parser().parse_args(argv)
    # At Python's default, looking for cycles takes over a third of the time of tracing a solver.
    gc.set_threshold(100_000)
    try:
        common.check_keys(arguments)
        with common.plain_warnings(), devices.chosen(arguments):
            COMMANDS[arguments.command].execute(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except BrokenPipeError:
        # The reader has gone, as after `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get("JAXSHED_DEBUG"):
            raise
        return _fail(*_explain(error))
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxshed",
        description="Simulate a flood on real terrain, with its error bars. Start with: jaxshed demo",
        epilog="Exit status: 0 done, 2 bad input, 3 numerical failure.",
    )
    parser.add_argument("--version", action="version", version=f"jaxshed {version('jaxshed')}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, module in COMMANDS.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        if module is not check:
            devices.add_device(command)
        command.add_argument(
            "--set",
            action="append",
            default=[],
            dest="overrides",
            metavar="TABLE.KEY=VALUE",
            help="replace a value of the case; repeatable. VALUE is TOML, or else plain text",
        )
    return parser


def _explain(error: Exception) -> tuple[str, int]:
    if isinstance(error, InputError):
        return str(error), 2
    if isinstance(error, NumericalError):
        return str(error), 3
    if isinstance(error, MemoryError) or any(sign in str(error) for sign in _OUT_OF_MEMORY):
        return "the job does not fit in memory. Use a larger terrain.cell_size or run.map_interval.", 2
    if isinstance(error, OSError):
        return f"{error}. Check free space and permissions.", 2
    first_line = str(error).partition("\n")[0]
    return (
        f"a fault in jaxshed itself ({type(error).__name__}: {first_line}). JAXSHED_DEBUG=1 shows where.",
        1,
    )


def _fail(message: str, status: int) -> int:
    print(f"jaxshed: error: {message}", file=sys.stderr)
    return status
