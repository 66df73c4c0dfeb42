"""From version 1, which names a class by its module and stores its attributes, to registered names and fields.

`version_1.txt` is the frozen table, and `upgrades.py` has the changes that are more than a renaming.
"""

import functools
from collections.abc import Mapping
from importlib import resources
from typing import Any, NamedTuple

from torchrf.io.schema import ancestors
from torchrf.io.upgrades import UPGRADES

# In place of a name: the class is met only in the caches of pickles, which are dropped.
TRANSIENT = "-"


class Released(NamedTuple):
    """A class of version 1: its registered name, and the field for each attribute, None for a cache."""

    name: str
    fields: dict[str, str | None]
    is_tuple: bool


@functools.cache
def released_classes() -> dict[str, Released]:
    """The table, by `module:Class`."""
    table = {}
    for line in resources.files(__package__).joinpath("version_1.txt").read_text("utf-8").splitlines():
        if line and not line.startswith("#"):
            path, name, *entries = line.split()
            fields = dict(map(_parse, entries))
            table[f"torchrf.{path.removesuffix('()')}"] = Released(name, fields, path.endswith("()"))
    return table


def _parse(entry: str) -> tuple[str, str | None]:
    field, _, attribute = entry.rpartition("=")
    return attribute, None if attribute.endswith("_cache") else field or attribute.lstrip("_")


@functools.cache
def _by_name() -> dict[str, Released]:
    return {released.name: released for released in released_classes().values()}


def released_as(kind: type) -> Released | None:
    """The entry of a class or, for a user's subclass, that of its nearest base in the table."""
    same_place = released_classes().get(f"{kind.__module__}:{kind.__qualname__}")
    inherited = (_by_name()[schema.name] for schema in ancestors(kind) if schema.name in _by_name())
    return same_place or next(inherited, None)


def migrate(released: Released, attributes: Mapping[str, Any]) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """Today's name of an object (or a finished object), its fields, and the attributes that the table lacks."""
    fields = {field: value for key, value in attributes.items() if (field := released.fields.get(key))}
    others = {key: value for key, value in attributes.items() if key not in released.fields}
    outcome = UPGRADES[released.name](fields) if released.name in UPGRADES else None
    return released.name if outcome is None else outcome, fields, others
