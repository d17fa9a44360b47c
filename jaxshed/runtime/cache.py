"""`jit` whose compiled programs can be kept on disk, so that a later process need not trace them again.

JAX's persistent cache keeps the machine code, but it is keyed by the lowered program, and tracing and
lowering a solver take seconds. Here the machine code is kept under a key of all that decides it: this
package's source, the libraries, the processor, the settings of JAX and XLA, and the arguments without their
numbers. A call whose arguments hold anyone else's code is never kept.
"""

import contextlib
import copyreg
import functools
import hashlib
import io
import itertools
import math
import os
import pickle
import sys
import threading
import types
import warnings
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import lineax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from jaxshed.runtime.compiler import compiler_options
from jaxshed.runtime.disk_cache import DiskCache, cache_folder, source_digest, trim
from jaxshed.runtime.overlap import start_work, waiting
from jaxshed.runtime.sharding import cores
from jaxshed.runtime.tracing import is_transformed

_VERSIONS = {library.__name__: library.__version__ for library in (jax, jaxlib, eqx, lineax, np)}
_KEYED_PACKAGES = {"jaxshed", "builtins", "copyreg", *_VERSIONS}
_JAX_BYTES, _PROGRAM_BYTES = 2**30, 2**29
_disk: DiskCache | None = None


def use_cache() -> None:
    """Keep compiled code in the folder that JAX has been given, or else in the user's cache folder."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        keep_programs(None)
        return
    # A cache that the user names may serve other programs, so only the default one is trimmed.
    if jax.config.values["jax_compilation_cache_dir"] is None:
        default = platformdirs.user_cache_path("jaxshed", appauthor=False) / "compiled"
        jax.config.update("jax_compilation_cache_dir", str(default))
        # A cache that is unwritable costs only time.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache", append=True)
        # JAX's own limit reads a file for each entry at each write, and stops all writes if one is missing.
        if jax.config.values["jax_compilation_cache_max_size"] < 0:
            trim(default, "*-cache", _JAX_BYTES)
    folder = cache_folder()
    keep_programs(folder and folder / "programs")


def keep_programs(folder: str | os.PathLike[str] | None) -> None:
    """Keep programs in `folder` from now on, or with None nowhere. Only its owner should write there."""
    global _disk
    _disk = None if folder is None else DiskCache(Path(folder), _PROGRAM_BYTES)


@functools.cache
def cached_jit(function: Callable[..., Any], *, donate: bool = False) -> Callable[..., Any]:
    """`eqx.filter_jit(function)`. With `donate`, it may overwrite all its arguments but the first."""
    jitted = eqx.filter_jit(function, donate="all-except-first" if donate else "none")
    ready: dict[Any, Callable[..., Any] | None] = {}
    locks: dict[Any, Any] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if _disk is None or jax.config.values["jax_disable_jit"] or is_transformed(arguments):
            return jitted(*arguments)
        key = (_disk, _signature(arguments))
        if key not in ready:
            with waiting(), locks.setdefault(key, threading.RLock()):
                if key not in ready:
                    ready[key] = _load(_disk, function, donate, arguments)
        return (ready[key] or jitted)(*arguments)

    return call


def _load(
    disk: DiskCache, function: Callable[..., Any], donate: bool, arguments: Any
) -> Callable[..., Any] | None:
    """The program from the disk, or newly compiled and put there. None leaves the call to plain `jit`."""
    devices = {device for array in _arrays(arguments) for device in getattr(array, "devices", set)()}
    if jax.process_count() > 1 or devices - {_device()}:
        return None
    try:
        key = _key(function, donate, arguments)
    except Exception:
        return None
    code_key, outputs = disk.get(key) or (None, None)
    if code_key:
        start_work(function)
    if (compiled := code_key and _restore(disk, code_key)) is None:
        traced, outputs = _trace(function, donate, arguments)
        lowered, options = traced.lower(), compiler_options(traced.jaxpr)
        start_work(function)
        # The code has a key of its own, so that it outlasts an edit of the source that does not change it.
        kinds = _signature((_arrays(arguments[0]), _arrays(arguments[1:]))), traced.jaxpr.out_avals
        facts = _VERSIONS, _target(), options, kinds, lowered.as_text()
        code_key = hashlib.sha256(repr(facts).encode()).digest()
        compiled = _restore(disk, code_key) or _compile(disk, code_key, lowered, options)
        # Modules are imported late, so after an edit this process may hold a mixture of two versions.
        if _source_digest() == _SOURCE:
            with contextlib.suppress(Exception):
                disk.put(key, (code_key, outputs))
    return lambda first, *rest: _fill(outputs, lambda x: x is ..., compiled(_arrays(first), _arrays(rest)))


def _trace(function: Callable[..., Any], donate: bool, arguments: Any) -> tuple[Any, Any]:
    """The program on lists of arrays, and its results with `...` for each array."""
    outputs, outline = [], _fill(arguments, eqx.is_array, itertools.repeat(...))

    def program(first: list[Any], rest: list[Any]) -> list[Any]:
        results = function(*_fill(outline, lambda x: x is ..., first + rest))
        outputs.append(_fill(results, eqx.is_array, itertools.repeat(...)))
        return _arrays(results)

    program.__name__ = f"kept_{function.__name__}"
    # With all arguments kept, the program's text says which of them it reads.
    jitted = jax.jit(program, donate_argnums=(1,) if donate else (), keep_unused=True)
    return jitted.trace(_arrays(arguments[0]), _arrays(arguments[1:])), outputs.pop()


def _compile(disk: DiskCache, key: bytes, lowered: Any, options: dict[str, Any]) -> Any:
    from jax._src.config import persistent_cache_min_compile_time_secs

    # A program that JAX has read from its own cache serialises without its machine code, so none goes there.
    with persistent_cache_min_compile_time_secs(math.inf):
        compiled = lowered.compile(options)
    # One that calls back into Python cannot be kept.
    with contextlib.suppress(Exception):
        from jax._src.layout import AutoLayout

        # JAX compares this by identity, so the results of a program that held a copy could not be traced.
        copyreg.pickle(type(AutoLayout), lambda _: "AutoLayout")
        disk.put(key, serialize_executable.serialize(compiled))
    return compiled


def _restore(disk: DiskCache, key: bytes) -> Any:
    """None if the code is not there, or if XLA refuses it."""
    with contextlib.suppress(Exception):
        code, arguments, results = disk.get(key)
        if b"lapack_" in code:
            # JAX sets up LAPACK only while it lowers a call to it.
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
        return serialize_executable.deserialize_and_load(
            code, arguments, results, execution_devices=[_device()]
        )
    return None


def _device() -> Any:
    """Where JAX puts an array that is given no place."""
    return jax.device_put(np.float32(0)).device


def _arrays(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]


def _fill(tree: Any, is_replaced: Callable[[Any], bool], arrays: Iterable[Any]) -> Any:
    remaining = iter(arrays)
    return jax.tree.map(lambda leaf: next(remaining) if is_replaced(leaf) else leaf, tree)


def _signature(arguments: Any) -> tuple[Any, ...]:
    """All that tracing sees of a call: the arguments without their numbers, and JAX's settings."""

    def outline(leaf: Any) -> tuple[Any, ...]:
        if not eqx.is_array(leaf):
            return type(leaf).__name__, leaf
        place = repr(leaf.sharding) if getattr(leaf, "committed", False) else ""
        return leaf.shape, _dtype_name(leaf.dtype), getattr(leaf, "weak_type", False), place

    leaves, tree = jax.tree.flatten(arguments)
    settings = ((name, str(value)) for name, value in jax.config.values.items())
    relevant = sorted(item for item in settings if "cache" not in item[0] and "_log" not in item[0])
    return tree, tuple(map(outline, leaves)), tuple(relevant)


@functools.cache
def _dtype_name(dtype: Any) -> str:
    return str(dtype)


def _key(function: Callable[..., Any], donate: bool, arguments: Any) -> bytes:
    def is_method(node: Any) -> bool:
        return isinstance(node, eqx.Module) and hasattr(node, "__func__")

    # A bound method also carries its annotations, whose types are not among the keyed packages.
    arguments = jax.tree.map(
        lambda node: {"function": node.__func__, "self": node.__self__} if is_method(node) else node,
        arguments,
        is_leaf=is_method,
    )
    pickler = _KeyPickler(text := io.BytesIO())
    pickler.fast = True  # Without a memo, equal values give equal bytes.
    pickler.dump((_SOURCE, _VERSIONS, sys.version, _target(), function, donate, _signature(arguments)))
    return text.getvalue()


def _target() -> tuple[Any, ...]:
    """What the machine code is made for. XLA divides its loops among the cores that it finds."""
    from jaxlib.xla_client import get_topology_for_devices

    device = _device()
    # The fingerprint covers the processor's instruction sets, and is what JAX's own cache goes by.
    hardware = get_topology_for_devices([device]).fingerprint(), device.device_kind, device.id, cores()
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    return hardware, device.client.platform_version, flags


class _KeyPickler(pickle.Pickler):
    """Refuses code whose version is not in the key."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.FunctionType):
            # `functools.wraps` copies another function's `__module__` and `__qualname__`, but not these.
            name = f"{value.__globals__.get('__name__')}.{value.__code__.co_qualname}"
        else:
            code = value if isinstance(value, type | types.BuiltinFunctionType) else type(value)
            name = f"{code.__module__}.{code.__qualname__}"
        if name.partition(".")[0] not in _KEYED_PACKAGES or "<" in name:
            raise pickle.PicklingError(f"{name} may change unnoticed")
        return (str, (name,)) if isinstance(value, types.FunctionType) else NotImplemented


def code_digest() -> str:
    """Of this package's source and the libraries that compute. A version number stays through many edits."""
    # The source is read again, since a process that began before an edit may hold some of each version.
    code = (_SOURCE, _source_digest(), sorted(_VERSIONS.items()), version("jaxshed"), version("scipy"))
    return hashlib.sha256(repr(code).encode()).hexdigest()[:32]


def _source_digest() -> str:
    return source_digest(Path(__file__).parents[1])


_SOURCE = _source_digest()
