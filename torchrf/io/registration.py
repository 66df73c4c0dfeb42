"""The decorator that makes a class savable."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from torchrf.io import pickling
from torchrf.io.schema import Field, Schema, register

C = TypeVar("C", bound=type)


def stored(
    name: str,
    *,
    objects: str = "",
    tensors: str = "",
    numbers: str = "",
    text: str = "",
    mixed: str = "",
    caches: str = "",
    defaults: Mapping[str, Any] | None = None,
) -> Callable[[C], C]:
    """Register a class under the name that files know it by. It inherits the fields of its registered bases.

    Fields are listed by kind, with spaces between them. A field may also hold lists, tuples and dicts of its kind.

    | notation | meaning |
    |---|---|
    | `size`, `_size` | the field `size`, in that attribute |
    | `size=count` | the field `size`, in the attribute `count` |
    | `size?` | it may be None |
    | `[size]` | it may be absent |

    Args:
        name: `family/name`, in the standard terms. Once released, it never changes.
        objects: Instances, functions and classes.
        tensors: Tensors and NumPy arrays.
        numbers: Booleans, numbers, slices and ranges.
        text: Strings, dtypes and devices.
        mixed: Fields that may hold anything.
        caches: Attributes that are not stored, and are None after loading.
        defaults: Immutable values of the fields that older files lack. A class attribute does as well.
    """
    kinds = {"objects": objects, "tensors": tensors, "numbers": numbers, "text": text, "mixed": mixed}
    fields = [Field.parse(entry, kind) for kind, listed in kinds.items() for entry in listed.split()]

    def decorate(kind: C) -> C:
        register(Schema(name, kind, fields, caches.split(), defaults or {}))
        pickling.equip(kind)
        return kind

    return decorate
