"""A progress bar that shows only where someone is watching."""

import shutil
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    progress: bool | Callable[[float], None], total: float, label: str = "Simulating"
) -> Iterator[Callable[[float], None] | None]:
    """Yield the function to call with how far the work has come, or None where nobody wants to know."""
    if callable(progress):
        yield progress
        return
    if not progress or not _is_watched():
        yield None
        return
    with warnings.catch_warnings():
        # Without ipywidgets, tqdm warns and falls back on a text bar, which a notebook shows well.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    # tqdm draws nothing on a terminal that reports no size, as one in a container may.
    size = shutil.get_terminal_size()
    fit = {} if _in_notebook() else {"ncols": min(size.columns - 1, 100), "nrows": size.lines}
    with tqdm(total=total, desc="Compiling", bar_format=layout, leave=False, miniters=0, **fit) as bar:

        def advance(reached: float) -> None:
            if bar.desc != label:
                bar.set_description_str(label, refresh=False)
                bar.reset()
            bar.update(min(float(reached), total) - bar.n)

        yield advance


def announce(text: str) -> None:
    """Say what a long wait is for."""
    if _is_watched():
        print(text, file=sys.stderr, flush=True)


def _is_watched() -> bool:
    return _in_notebook() or bool(sys.stderr and sys.stderr.isatty())


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
