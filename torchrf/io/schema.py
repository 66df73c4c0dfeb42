"""The registry of our classes: what a file calls each, and which fields it has."""

import importlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

CONTAINERS = (list, tuple, set, frozenset, torch.Size)


@dataclass(frozen=True)
class Field:
    """One stored value of an object. `kind` is that of the value, or of all that its containers hold."""

    name: str
    attribute: str
    kind: str
    nullable: bool
    optional: bool

    @classmethod
    def parse(cls, text: str, kind: str) -> "Field":
        """From the notation of `stored`."""
        name, _, attribute = text.strip("[]").removesuffix("?").partition("=")
        return cls(name.lstrip("_"), attribute or name, kind, "?" in text, text.startswith("["))

    def accepts(self, value: Any) -> bool:
        if self.kind == "mixed":
            return True
        return all(self.nullable if leaf is None else kind_of(leaf) == self.kind for leaf in leaves(value))

    def __str__(self) -> str:
        text = f"{self.name}:{self.kind}{'?' if self.nullable else ''}"
        return f"[{text}]" if self.optional else text


class Schema:
    """A class's name in files, and its fields, with those that it inherits."""

    def __init__(
        self, name: str, kind: type, fields: list[Field], caches: list[str], defaults: Mapping[str, Any]
    ) -> None:
        self.name, self.kind = name, kind
        self.fields: dict[str, Field] = {}
        self.caches: list[str] = []
        self.defaults: dict[str, Any] = {}
        for base in reversed(ancestors(kind)):
            self._add(list(base.fields.values()), base.caches, base.defaults)
        self._add(fields, caches, defaults)
        self.names = {field.attribute: field.name for field in self.fields.values()}

    def _add(self, fields: list[Field], caches: list[str], defaults: Mapping[str, Any]) -> None:
        self.fields.update({field.name: field for field in fields})
        self.caches += [cache for cache in caches if cache not in self.caches]
        self.defaults.update(defaults)

    def split(self, attributes: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The fields among an object's attributes, under their stored names, and the other attributes."""
        fields = {self.names[key]: value for key, value in attributes.items() if key in self.names}
        return fields, {key: value for key, value in attributes.items() if key not in self.names}

    def attributes(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """The attributes that hold these fields, with defaults for the missing ones, and empty caches."""
        for name in fields.keys() - self.fields.keys():
            raise ValueError(f"{self.name} has no field {name!r}")
        missing = {name: value for name, value in self.defaults.items() if name not in fields}
        held = {self.fields[name].attribute: value for name, value in {**fields, **missing}.items()}
        return held | dict.fromkeys(self.caches)


BY_NAME: dict[str, Schema] = {}
BY_CLASS: dict[type, Schema] = {}
_DEFERRED: dict[str, str] = {}


def register(schema: Schema) -> None:
    """Enter a schema. A class that is defined again, as by a reload, takes its own place."""
    taken = BY_NAME.get(schema.name, schema).kind
    if (taken.__module__, taken.__qualname__) != (schema.kind.__module__, schema.kind.__qualname__):
        raise ValueError(f"the name {schema.name!r} is taken by {taken.__qualname__}")
    BY_NAME[schema.name] = BY_CLASS[schema.kind] = schema


def defer(family: str, module: str) -> None:
    """Say which module registers the names `family/...`, where it is not imported from the start."""
    _DEFERRED[family] = module


def find_schema(name: str) -> Schema | None:
    """The schema that is registered under a name."""
    family = name.partition("/")[0]
    if name not in BY_NAME and family in _DEFERRED:
        importlib.import_module(_DEFERRED[family])
    return BY_NAME.get(name)


def ancestors(kind: type) -> list[Schema]:
    """The schemas of a class and its bases, the nearest first."""
    return [BY_CLASS[base] for base in kind.__mro__ if base in BY_CLASS]


def schema_of(kind: type) -> Schema | None:
    """The schema of a class or, for a user's subclass, that of its nearest registered base."""
    return BY_CLASS.get(kind) or next(iter(ancestors(kind)), None)


def kind_of(leaf: Any) -> str:
    if isinstance(leaf, int | float | range | slice | np.number | np.bool_):
        return "numbers"
    if isinstance(leaf, str | torch.dtype | torch.device):
        return "text"
    return "tensors" if isinstance(leaf, torch.Tensor | np.ndarray) else "objects"


def leaves(value: Any) -> Iterator[Any]:
    """What nested containers hold. A container that is shared is opened once."""
    waiting, opened = [value], set()
    while waiting:
        item = waiting.pop()
        if type(item) not in CONTAINERS and not isinstance(item, dict):
            yield item
        elif id(item) not in opened:
            opened.add(id(item))
            waiting.extend(item.values() if isinstance(item, dict) else item)
