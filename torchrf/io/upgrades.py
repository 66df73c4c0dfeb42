"""What has become of the classes of version 1, where it is more than a new name for a class or an attribute.

An upgrade gets the fields of one object, named as in `version_1.txt`, with their values already built. It changes
them in place, and returns None to keep the class, the registered name of another class, or a finished object.
It serves files, state dicts and pickles alike. For example:

    @upgrade("covariance/selected")
    def _selected(fields: Fields) -> str:
        fields["matrix"] = selection_matrix(fields.pop("dims"))
        return "covariance/mapped"
"""

from collections.abc import Callable
from typing import Any

from torchrf.io.schema import find_schema

Fields = dict[str, Any]
Upgrade = Callable[[Fields], Any]

UPGRADES: dict[str, Upgrade] = {}


def upgrade(*names: str) -> Callable[[Upgrade], Upgrade]:
    """Register the upgrade of the classes that `version_1.txt` gives these names. Subclasses need listing."""

    def register(function: Upgrade) -> Upgrade:
        for name in names:
            if UPGRADES.setdefault(name, function) is not function:
                raise ValueError(f"{name} has an upgrade already")
        return function

    return register


def make(name: str, fields: Fields) -> Any:
    """An object of a registered class that is no module, from its fields. No constructor runs."""
    schema = find_schema(name)
    if schema is None:
        raise ValueError(f"no class is registered as {name}")
    kind: Any = schema.kind
    if issubclass(kind, tuple):
        return kind(**schema.attributes(fields))
    item = object.__new__(kind)
    vars(item).update(schema.attributes(fields))
    return item


@upgrade("pyro/plated_path")
def _plated_path(fields: Fields) -> None:
    # How paths lie among plates belongs to one run of a model.
    fields.pop("free", None)


@upgrade("expansion/fft")
def _fft(fields: Fields) -> None:
    fields.update(overlap=1, fixed_basis=True, by_summands=True)
