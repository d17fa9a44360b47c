"""`jit` whose traced programs can be kept on disk, so that a later process need not trace them again.

JAX's persistent cache keeps the machine code, but it is keyed by the lowered program, and tracing and
lowering a solver take seconds. Here the lowered program is kept, by `jax.export`, under a key of all that
decides it: this package's source, the libraries, JAX's settings, and the arguments without their numbers.
A call whose arguments hold anyone else's code is never kept.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import sys
import threading
import time
import types
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import lineax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxshed.runtime.disk_cache import DiskCache, source_digest
from jaxshed.runtime.sharding import cores
from jaxshed.runtime.tracing import is_transformed

LOAD_EVENT = "/jaxshed/load_program"
"""The span of `jax.monitoring` in which a program is found, loaded or made."""
_VERSIONS = {library.__name__: library.__version__ for library in (jax, jaxlib, eqx, lineax, np)}
_KEYED_PACKAGES = {"jaxshed", "builtins", "copyreg", *_VERSIONS}
_disk: DiskCache | None = None
_lock = threading.RLock()

# Called directly, a deserialised program drops the weak types of its results and commits them to a device,
# so whatever takes them would compile twice. Behind a primitive, it returns what `jit` would.
_call_p = Primitive("call_kept_program")
_call_p.multiple_results = True
_call_p.def_abstract_eval(lambda *arrays, call, kinds: kinds)
mlir.register_lowering(_call_p, mlir.lower_fun(lambda *arrays, call, kinds: call(*arrays)))


def keep_programs(folder: str | os.PathLike[str] | None) -> None:
    """Keep programs in `folder` from now on, or with None nowhere. Only its owner should write there."""
    global _disk
    _disk = None if folder is None else DiskCache(Path(folder))


@functools.cache
def cached_jit(function: Callable[..., Any], *, donate: bool = False) -> Callable[..., Any]:
    """`eqx.filter_jit(function)`. With `donate`, it may overwrite all its arguments but the first."""
    jitted = eqx.filter_jit(function, donate="all-except-first" if donate else "none")
    ready: dict[Any, Callable[..., Any]] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if _disk is None or is_transformed(arguments):
            return jitted(*arguments)
        key = (_disk, _signature(arguments))
        with _lock:
            if key not in ready:
                began, ready[key] = time.time(), jitted
                # What cannot be keyed or exported is left to plain `jit`, which raises any real error again.
                with contextlib.suppress(Exception):
                    ready[key] = _load(_disk, function, donate, arguments) or jitted
                jax.monitoring.record_event_time_span(LOAD_EVENT, began, time.time())
        return ready[key](*arguments)

    return call


def _load(
    disk: DiskCache, function: Callable[..., Any], donate: bool, arguments: Any
) -> Callable[..., Any] | None:
    """The program from the disk, or newly traced and put there. None if it spans several devices."""
    if jax.process_count() > 1 or any(len(getattr(a, "devices", set)()) > 1 for a in _arrays(arguments)):
        return None
    key = _key(function, arguments)
    if (entry := disk.get(key)) is None:
        entry = _export(function, arguments)
        # Modules are imported late, so after an edit this process may hold a mixture of two versions.
        if _source_digest() == _SOURCE:
            disk.put(key, entry)
    # A new program is deserialised too, so that JAX's cache sees the same module in every process.
    serialised, weak_types, outputs = entry
    exported = jax.export.deserialize(serialised)
    kinds = tuple(a.update(weak_type=weak) for a, weak in zip(exported.out_avals, weak_types, strict=True))

    def program(first: list[Any], rest: list[Any]) -> list[Any]:
        return _call_p.bind(*first, *rest, call=exported.call, kinds=kinds)

    # XLA divides its loops among the cores that it finds, and JAX's key has the name but not their number.
    program.__name__ = f"{function.__name__}_{cores()}_cores"
    jitted = jax.jit(program, donate_argnums=(1,) if donate else ())
    compiled = jitted.lower(_arrays(arguments[0]), _arrays(arguments[1:])).compile()
    return lambda first, *rest: _fill(outputs, lambda x: x is ..., compiled(_arrays(first), _arrays(rest)))


def _export(function: Callable[..., Any], arguments: Any) -> tuple[bytearray, list[bool], Any]:
    """The program, and what serialising it loses: weak types, and its results with `...` for each array."""
    outputs = []

    def flat(*arrays: Any) -> list[Any]:
        results = function(*_fill(arguments, eqx.is_array, arrays))
        outputs.append(jax.tree.map(lambda leaf: ... if eqx.is_array(leaf) else leaf, results))
        return _arrays(results)

    exported = jax.export.export(jax.jit(flat))(*_arrays(arguments))
    return exported.serialize(), [kind.weak_type for kind in exported.out_avals], outputs.pop()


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
        kind, place = jax.typeof(leaf), repr(leaf.sharding) if getattr(leaf, "committed", False) else ""
        return kind.shape, str(kind.dtype), kind.weak_type, place

    leaves, tree = jax.tree.flatten(arguments)
    settings = ((name, str(value)) for name, value in jax.config.values.items())
    relevant = sorted(item for item in settings if "cache" not in item[0] and "_log" not in item[0])
    return tree, tuple(map(outline, leaves)), tuple(relevant)


def _key(function: Callable[..., Any], arguments: Any) -> bytes:
    def is_method(node: Any) -> bool:
        return isinstance(node, eqx.Module) and hasattr(node, "__func__")

    # A bound method also carries its annotations, whose types are not among the keyed packages.
    arguments = jax.tree.map(
        lambda node: {"function": node.__func__, "self": node.__self__} if is_method(node) else node,
        arguments,
        is_leaf=is_method,
    )
    devices = {(device.device_kind, device.client.platform_version) for device in jax.local_devices()}
    pickler = _KeyPickler(text := io.BytesIO())
    pickler.fast = True  # Without a memo, equal values give equal bytes.
    pickler.dump((_SOURCE, _VERSIONS, sys.version, sorted(devices), function, _signature(arguments)))
    return text.getvalue()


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
