"""Loops compiled by Numba, whose machine code is kept between processes."""

import contextlib
import functools
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import caching, cgutils, serialize
from numba.extending import intrinsic, register_jitable

from jaxshed.runtime.disk_cache import DiskCache, source_digest
from jaxshed.runtime.progress import announce

Function = TypeVar("Function", bound=Callable[..., Any])
_FOLDER = Path(__file__).parents[1]
CODE = (source_digest(_FOLDER), numba.__version__, np.__version__, sys.version)
"""All that decides what the loops compute. They take in constants from the rest of `terrain`."""


def compiled(function: Function) -> Function:
    """A loop that cannot be written on whole arrays, since each pixel waits for the one before it."""
    options: Any = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(**options)(function)
    dispatcher._cache = _MachineCode(function)
    return dispatcher


def kernel(function: Function) -> Function:
    """A part of such loops. It makes no array, and so need not count references at every call.

    Called from Python it stays Python, which spares compiling a way in.
    """
    return register_jitable(error_model="numpy", _nrt=False)(function)


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to load an entry that will soon be read. An index past either end does no harm."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        builder.call(hint, [address, *map(cgutils.int32_t, (0, 3, 1))])

    return numba.void(array, numba.intp), emit


prefetch: Any = intrinsic(_prefetch)


def is_unedited() -> bool:
    """Modules are imported late, so after an edit this process may hold a mixture of two versions."""
    return source_digest(_FOLDER) == CODE[0]


class _MachineCode(caching.NullCache):
    """Numba's cache, in the folder that Numba chooses, but in files of a `DiskCache`.

    With `cache=True` a function would outlive an edit to one that it calls in another file. A damaged file,
    a full disk or the lack of any folder to write in would each be an error.
    """

    def __init__(self, function: Any) -> None:
        self._function = function

    @functools.cached_property
    def _kept(self) -> tuple[Any, DiskCache]:
        packer = caching.CompileResultCacheImpl(self._function)
        return packer, DiskCache(Path(packer.locator.get_cache_path()))

    def _key(self, signature: Any, codegen: Any) -> bytes:
        name = self._function.__module__, self._function.__qualname__
        checks_bounds = getattr(numba.config, "BOUNDSCHECK", None)
        return repr((CODE, name, str(signature), codegen.magic_tuple(), checks_bounds)).encode()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception):
            target_context.refresh()
            packer, disk = self._kept
            if (entry := disk.get(self._key(sig, target_context.codegen()))) is not None:
                return packer.rebuild(target_context, pickle.loads(entry))
        _explain_wait()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with contextlib.suppress(Exception):
            packer, disk = self._kept
            if packer.check_cachable(cres) and is_unedited():
                disk.put(self._key(sig, cres.codegen), serialize.dumps(packer.reduce(cres)))


@functools.cache
def _explain_wait() -> None:
    announce("Compiling the code for sub-grid terrain. This can take a minute or two, the first time only.")
