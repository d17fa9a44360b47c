"""Work for a spare core while the time loop is compiled and run.

Tracing holds Python's global lock, and XLA does not. So the work starts when the loop has been traced.
"""

import contextlib
import contextvars
import functools
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax

from jaxshed.runtime.sharding import cores

WAIT_EVENT = "/jaxshed/wait_for_program"
"""The span of `jax.monitoring` in which a thread finds, loads or makes a program, or waits for one."""


@dataclass(frozen=True)
class _Task:
    after: Callable[..., object]
    thread: threading.Thread


_TASKS: contextvars.ContextVar[tuple[_Task, ...]] = contextvars.ContextVar("tasks", default=())
_IS_SPARE = contextvars.ContextVar("is_spare", default=False)
is_spare = _IS_SPARE.get
"""Whether this is such work, for which nobody is waiting yet."""


@contextlib.contextmanager
def meanwhile(work: Callable[[], object], after: Callable[..., object]) -> Iterator[None]:
    """Do `work` on another thread, from when this block has traced `after` or found it on the disk.

    The work may only fill caches: it is left out if the block needs no such program or there is one core,
    and its errors are dropped, to be raised by whatever needs the result. The block ends by waiting for it.
    """
    if cores() == 1:
        yield
        return
    run = functools.partial(contextvars.copy_context().run, _do, work, jax.config.read("jax_enable_x64"))
    task = _Task(after, threading.Thread(target=run))
    token = _TASKS.set((*_TASKS.get(), task))
    try:
        yield
    finally:
        _TASKS.reset(token)
    _finish(task)


def start_work(after: Callable[..., object]) -> None:
    for task in _TASKS.get():
        if task.after is after:
            # A thread that has started refuses to start again.
            with contextlib.suppress(RuntimeError):
                task.thread.start()


def finish_work() -> None:
    """Wait now for whatever the enclosing blocks have started."""
    for task in _TASKS.get():
        _finish(task)


@contextlib.contextmanager
def waiting() -> Iterator[None]:
    began = time.time()
    try:
        yield
    finally:
        jax.monitoring.record_event_time_span(WAIT_EVENT, began, time.time())


def _finish(task: _Task) -> None:
    if task.thread.is_alive():
        with waiting():
            task.thread.join()


def _do(work: Callable[[], object], double: bool) -> None:
    _IS_SPARE.set(True)
    with contextlib.suppress(Exception), jax.enable_x64(double):
        work()
