"""A record of the Python state that a user's function can read, to see whether it has changed.

Tracing turns that state into constants: the cells of a closure, globals, an object's attributes.
Code is followed through the names that it reads, so state that it never names may change freely.
A file, a clock and the inside of a compiled extension are out of sight.
"""

import array
import contextlib
import dis
import functools
import logging
import random
import sys
import types
import weakref
import zlib
from collections import deque
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import numpy as np
from jax.tree_util import PyTreeDef

Place: TypeAlias = tuple[int, Hashable]
"""The `id` of what holds a value, and the name or key that it is held under."""

# Their globals are taken to be constant, which keeps the search short.
_LIBRARIES = sys.stdlib_module_names | set(
    """_pytest chex diffrax equinox flax jax jaxlib jaxsolve jaxtyping lineax matplotlib ml_dtypes
    numpy optax optimistix pandas polars pyarrow pytest scipy sklearn torch tqdm xarray""".split()  # noqa: SIM905
)
_ATOMS = {type(None), bool, int, float, complex, str, bytes, range}
_ARRAYS = (np.ndarray, np.generic, bytearray, array.array)
_IMMUTABLE = (jax.Array, jax.core.Tracer, type(jax.jit(abs)))
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_SEEDING = {"default_rng", "RandomState", "Generator", "Random", "rvs", "manual_seed"}
_NEVER_READ = (logging.Logger, logging.LoggerAdapter, jax.sharding.Mesh, jax.sharding.Sharding)
_WRAPPERS = (types.MethodType, types.BuiltinMethodType, functools.partial, property)
_WRAPPED = ("__self__", "__func__", "func", "args", "keywords", "fget")
# With one of these, code can read an attribute that it does not name.
_REFLECTION = {"getattr", "vars", "__dict__", "asdict", "astuple", "attrgetter"}
# What Python calls without its being named, and what `functools.wraps` leaves.
_IMPLICIT = frozenset(
    f"__{name}__"
    for name in """call wrapped getattr getattribute get getitem iter next len bool float int index
    array jax_array enter contains init post_init neg abs add radd sub rsub mul rmul truediv
    rtruediv pow rpow matmul rmatmul lt le gt ge""".split()  # noqa: SIM905
)


class Snapshot:
    """The state that can be reached from `roots`, less what lies at or below an `ignored` place.

    It keeps none of the user's arrays alive.

    Attributes:
        values: The type and a summary of each value found. Equal lists mean equal states.
        counts: The integers among them, and the lengths of the lists.
        generators: The random generators found, whose states are not among `values`.
    """

    def __init__(self, roots: Iterable[object], ignored: Collection[Place] = ()) -> None:
        self.values: list[tuple[type, object]] = []
        self.counts: dict[Place, int] = {}
        self.generators: list[Any] = []
        self._queue: deque[tuple[Place, Any]] = deque(((0, i), r) for i, r in enumerate(roots))
        self._names = set(_IMPLICIT)
        self._unnamed: list[tuple[object, dict[str, object]]] = []
        seen: dict[
            int, tuple[object, object]
        ] = {}  # with the value, so that its `id` stays its own
        while self._queue:
            place, value = self._queue.popleft()
            if place not in ignored:
                kind = type(value)
                if kind in (int, list, deque):
                    self.counts[place] = value if kind is int else len(value)
                if kind not in _ATOMS and id(value) not in seen:
                    seen[id(value)] = self._summarize(value), value
                self.values.append((kind, value if kind in _ATOMS else seen[id(value)][0]))
            if not self._queue:
                self._follow_names()
        self._unnamed.clear()

    def grown_since(self, earlier: "Snapshot") -> set[Place]:
        """Where a counter has risen or a list has grown."""
        return {at for at, count in self.counts.items() if count > earlier.counts.get(at, count)}

    def may_draw(self) -> bool:
        """Whether the code reaches a random generator, or names a way to make one."""
        return bool(self.generators) or not self._names.isdisjoint(_SEEDING)

    def _summarize(self, value: Any) -> object:
        """What there is to `value` apart from its parts, which are put in the queue."""
        if isinstance(value, types.FunctionType):
            return self._of_function(value)
        if isinstance(value, types.ModuleType):
            return self._of_module(value)
        if isinstance(value, type):
            return self._of_class(value)
        if isinstance(value, _IMMUTABLE):
            return Weak(value)
        if isinstance(value, _ARRAYS):
            return self._of_array(value)
        if isinstance(value, _GENERATORS):
            self.generators.append(value)
        elif not isinstance(value, _NEVER_READ):
            self._add_attributes(value)
            return self._of_contents(value)
        return None

    def _add(self, owner: object, parts: Iterable[tuple[Hashable, object]]) -> None:
        for key, part in parts:
            self._queue.append(((id(owner), key), part))

    def _add_once_named(self, owner: object, attributes: Mapping[str, object]) -> None:
        self._unnamed.append((owner, dict(attributes)))

    def _follow_names(self) -> None:
        reflects = not self._names.isdisjoint(_REFLECTION)
        for owner, attributes in self._unnamed:
            named = attributes.keys() & self._names
            if reflects and not isinstance(owner, types.ModuleType):
                named |= {name for name in attributes if not name.startswith("__")}
            self._add(owner, [(name, attributes.pop(name)) for name in sorted(named)])

    def _of_function(self, function: types.FunctionType) -> object:
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # not yet assigned
                self._add(cell, [("", cell.cell_contents)])
        scope = function.__globals__
        if not _is_library(scope.get("__name__")):
            reads = _reads_of(function.__code__)
            self._names |= reads.names
            self._add(scope, [(name, scope[name]) for name in reads.globals if name in scope])
            if reads.imports or function.__defaults__ or function.__kwdefaults__:
                self._add(sys, [(name, sys.modules.get(name)) for name in reads.imports])
                self._add(function, enumerate(function.__defaults__ or ()))
                self._add(function, (function.__kwdefaults__ or {}).items())
        if function.__dict__:
            self._add_once_named(function, function.__dict__)
        return function.__code__

    def _of_module(self, module: types.ModuleType) -> object:
        if module.__name__ == "os":
            self._add_once_named(module, dict.fromkeys(("environ", "getenv"), module.environ))
        elif module is np:
            self._add_once_named(module, {"random": np.random})
        elif module in (random, np.random) or not _is_library(module.__name__):
            self._add_once_named(module, vars(module))
        return module.__name__

    def _of_class(self, kind: type) -> object:
        if not _is_library(kind.__module__):
            self._add(kind, enumerate(kind.__bases__))
            if _extends_library(kind):  # whose code may call any of its methods
                self._names.update(name for name in vars(kind) if not name.startswith("_"))
            self._add_once_named(kind, vars(kind))
        return kind.__module__, kind.__qualname__

    def _of_array(self, value: Any) -> object:
        if isinstance(value, np.ma.MaskedArray):
            self._add(value, [("mask", value.mask)])
        entries = np.asarray(value)
        if entries.dtype.kind in "OT":
            return entries.shape, self._of_items(value, tuple(entries.flat))
        data = np.ascontiguousarray(entries).reshape(-1).view(np.uint8).data
        return entries.shape, entries.dtype, zlib.crc32(data)

    def _of_items(self, owner: object, items: tuple) -> object:
        if _ATOMS.issuperset(map(type, items)) and len(items) > 16:
            return items  # a long list of numbers, at once
        self._add(owner, enumerate(items))
        return len(items)

    def _of_contents(self, value: Any) -> object:
        """What an object holds other than in attributes."""
        if isinstance(value, dict | types.MappingProxyType):
            self._add(value, [(k if type(k) in _ATOMS else id(k), v) for k, v in value.items()])
            return self._of_items(value.keys(), tuple(value))
        if isinstance(value, list | tuple | deque | set | frozenset):
            return self._of_items(value, tuple(value))
        if isinstance(value, PyTreeDef):
            return self._of_items(value, tuple(static_parts(value)))
        if isinstance(value, (*_WRAPPERS, staticmethod, classmethod)):
            self._add(value, [(name, getattr(value, name, None)) for name in _WRAPPED])
            return getattr(value, "__name__", None)
        if _is_table(value):
            has_columns = hasattr(value, "columns") and hasattr(value, "items")
            columns = [column for _, column in value.items()] if has_columns else [value]
            with contextlib.suppress(TypeError, ValueError, RuntimeError):
                parts = map(np.asarray, [*columns, *getattr(value, "axes", ())])
                return self._of_items(value, tuple(parts))
        if hasattr(value, "__dict__") or hasattr(value, "__slots__"):
            return None
        return id(value) if type(value).__hash__ in (None, object.__hash__) else value

    def _add_attributes(self, value: Any) -> None:
        kind = type(value)
        if _is_table(value):
            return
        attributes = dict(getattr(value, "__dict__", ()))
        for name, slot in _slots_of(kind):
            with contextlib.suppress(AttributeError):
                attributes[name] = slot.__get__(value)
        if not _is_library(kind.__module__):
            self._add(value, [("__class__", kind)])
        if _extends_library(kind) or not jax.tree_util.all_leaves([value]):
            self._add(value, attributes.items())
        else:
            self._add_once_named(value, attributes)


class Weak:
    """A weak reference that compares by identity, whatever its object's own `==` does."""

    __slots__ = ("_hash", "get")

    def __init__(self, value: object) -> None:
        self.get, self._hash = weakref.ref(value), id(value)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return type(other) is Weak and self.get() is other.get() is not None


def static_parts(structure: Any) -> Iterator[object]:
    """The classes and static fields in a `PyTreeDef`."""
    kind, static = structure.node_data() or (None, None)
    if kind not in (None, type(None), tuple, list, dict):
        yield from (kind, static)
    for child in structure.children():
        yield from static_parts(child)


def may_change(value: object) -> bool:
    """Whether `value` reaches a function, an array, a mutable container or a user's class."""
    mutable = (types.FunctionType, types.SimpleNamespace, list, dict, set, deque, np.ndarray)
    return any(
        issubclass(kind, mutable)
        or (issubclass(kind, type) and not _is_library(cast(tuple, summary)[0]))
        for kind, summary in Snapshot([value]).values
    )


class _Reads(NamedTuple):
    globals: tuple[str, ...]
    imports: tuple[str, ...]
    names: frozenset[str]
    """All that it loads, and its strings, which may be passed to `getattr`."""


@functools.lru_cache(maxsize=4096)
def _reads_of(code: types.CodeType) -> _Reads:
    def instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
        yield from dis.get_instructions(code)
        for constant in code.co_consts:
            if isinstance(constant, types.CodeType):
                yield from instructions(constant)

    found = [(i.opname, i.argval) for i in instructions(code) if isinstance(i.argval, str)]

    def named_by(*operations: str) -> tuple[str, ...]:
        return tuple(sorted({name for operation, name in found if operation in operations}))

    scoped = named_by("LOAD_GLOBAL", "LOAD_NAME")
    others = named_by("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "LOAD_CONST", "IMPORT_FROM")
    return _Reads(scoped, named_by("IMPORT_NAME"), frozenset(scoped + others))


def _is_library(module: object) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _LIBRARIES


def _extends_library(kind: type) -> bool:
    bases = (base for base in kind.__mro__ if base.__module__ not in ("abc", "typing"))
    return any(base is not object and _is_library(base.__module__) for base in bases)


def _is_table(value: object) -> bool:
    """Whether it is an array of another library, whose attributes are that library's caches."""
    return hasattr(type(value), "__array__") and _is_library(type(value).__module__)


def _slots_of(kind: type) -> Iterator[tuple[str, Any]]:
    for base in kind.__mro__:
        if "__slots__" in vars(base):
            members = vars(base).items()
            yield from (item for item in members if type(item[1]) is types.MemberDescriptorType)
