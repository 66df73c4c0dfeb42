"""Pickles of our objects, as `torch.save` and worker processes write them.

A pickle names `blank` or `record` of this module, so they stay here, with a registered name and its fields.
Pickles of the first release name modules and classes instead. Those that are gone are served from the table of
version 1, and their state passes through the same migration as a file's.
"""

import copyreg
import importlib.abc
import importlib.machinery
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from torch import nn

from torchrf.io.migration import TRANSIENT, Released, migrate, released_as, released_classes
from torchrf.io.schema import BY_CLASS, find_schema, schema_of
from torchrf.io.upgrades import UPGRADES, make


def blank(name: str) -> Any:
    """An instance of a registered class, which waits for its state."""
    schema = find_schema(name)
    if schema is None:
        raise ValueError(f"this pickle needs the class {name}; upgrade to a newer torchrf")
    return object.__new__(schema.kind)


def record(name: str, fields: dict[str, Any]) -> Any:
    """A named tuple of a registered class."""
    return make(name, fields)


def equip(kind: Any) -> None:
    """Make a class pickle under its registered name, and take the state of the first release's pickles."""
    if issubclass(kind, tuple):
        kind.__reduce_ex__ = _reduce_record
    elif kind.__reduce_ex__ is not _reduce:
        kind.__reduce_ex__, kind.__setstate__ = _reduce, _state_setter(getattr(kind, "__setstate__", None))
        if not issubclass(kind, nn.Module) and not hasattr(kind, "__copy__"):
            kind.__copy__ = _copy


def _copy(self: Any) -> Any:
    # Shallow copies are made at every step of a training loop, so they skip the renaming.
    clone = object.__new__(type(self))
    clone.__dict__.update(self.__dict__)
    return clone


def _reduce_record(self: Any, protocol: int) -> Any:
    schema = BY_CLASS.get(type(self))
    if schema is None:
        return object.__reduce_ex__(self, protocol)
    return record, (schema.name, schema.split(self._asdict())[0])


def _reduce(self: Any, protocol: int) -> Any:
    kind = type(self)
    schema = schema_of(kind)
    # A user's subclass may pickle in its own way.
    if (
        schema is None
        or not hasattr(kind.__setstate__, "takes_fields")
        or kind.__reduce__ is not object.__reduce__
    ):
        return object.__reduce_ex__(self, protocol)
    state = schema.split(self.__getstate__() or {})
    if kind is schema.kind:
        return blank, (schema.name,), state
    return copyreg.__newobj__, (kind,), state  # type: ignore[attr-defined]


def _state_setter(inherited: Callable | None) -> Callable:
    def __setstate__(self: Any, state: Any) -> None:
        schema = schema_of(type(self))
        if isinstance(state, tuple) and schema is not None:
            state = schema.attributes(state[0]) | state[1]
        elif released := released_as(type(self)):
            state = _become(self, released, state)
        if inherited is None:
            vars(self).update(state)
        else:
            inherited(self, state)

    __setstate__.takes_fields = True  # type: ignore[attr-defined]
    return __setstate__


def _become(item: Any, released: Released, state: dict[str, Any]) -> dict[str, Any]:
    """Give an object of the first release today's class, unless it is a user's. Returns today's attributes."""
    outcome, fields, others = migrate(released, state)
    if not isinstance(outcome, str):
        object.__setattr__(item, "__class__", type(outcome))
        return dict(vars(outcome))
    if type(item) in BY_CLASS or isinstance(item, _Retired):
        object.__setattr__(item, "__class__", type(blank(outcome)))
    schema = schema_of(type(item))
    return (schema.attributes(fields) if schema else fields) | others


class _Retired:
    """Stands for a class of the first release until its state arrives, and then turns into today's class."""

    released: Released

    def __new__(cls, *values: Any) -> Any:
        released = cls.released
        if released.name != TRANSIENT and (released.is_tuple or not released.fields):
            # Pickle sends no state for these.
            outcome, fields, _ = migrate(released, dict(zip(released.fields, values, strict=True)))
            return make(outcome, fields) if isinstance(outcome, str) else outcome
        return super().__new__(cls)

    def __init__(self, *_: Any, **__: Any) -> None:
        raise TypeError(f"{type(self).__name__} exists only to read old pickles")

    def __setstate__(self, state: Any) -> None:
        if self.released.name != TRANSIENT:
            state = _become(self, self.released, state)
            vars(self).update(state)


def _serve(module: ModuleType) -> None:
    """Let a module answer for the classes that it had in the first release."""
    own = vars(module).get("__getattr__")

    def __getattr__(name: str) -> Any:
        released = released_classes().get(f"{module.__name__}:{name}")
        if released is None:
            if own is not None:
                return own(name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        schema = find_schema(released.name)
        if schema is not None and not released.is_tuple and released.name not in UPGRADES:
            return schema.kind
        return type(name, (_Retired,), {"released": released})

    vars(module)["__getattr__"] = __getattr__


class _Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Makes up the modules of the first release that have no file. It knows no other names."""

    def find_spec(
        self, name: str, path: Any = None, target: Any = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name.startswith("torchrf.") and any(
            released.startswith((f"{name}:", f"{name}.")) for released in released_classes()
        ):
            return importlib.machinery.ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        _serve(module)


def serve_released_names() -> None:
    """Let pickle find every class of the first release. To be called once the package is imported."""
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        # After the search of the package's folder, but before an editable install, which may be another checkout.
        finders: list[Any] = sys.meta_path
        search = importlib.machinery.PathFinder
        finders.insert(finders.index(search) + 1 if search in finders else len(finders), _Finder())
    places = [path.split(":") for path in released_classes()]
    imported = [(sys.modules[module], name) for module, name in places if module in sys.modules]
    for module in {module for module, name in imported if name not in vars(module)}:
        _serve(module)
