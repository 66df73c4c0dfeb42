"""Taking an instance apart into what is stored, and building one from that without its constructor."""

from dataclasses import dataclass
from typing import Any

from torch import nn
from torch.distributions.transforms import Transform, _InverseTransform

from torchrf.io import modules
from torchrf.io.foreign import find_foreign, foreign_name
from torchrf.io.priors import Closure
from torchrf.io.schema import BY_CLASS, Field, Schema, find_schema, schema_of


class NotSavableError(TypeError):
    """An object holds code, which a file may not."""


@dataclass
class Contents:
    """What is stored of an instance.

    Attributes:
        fields: Those of its schema, if its class or a base is ours.
        module: What `modules.take_parts` gives, if it is a module.
        others: The attributes that are not ours to name: a foreign class's or a user's.
    """

    fields: dict[str, Any]
    module: dict[str, Any]
    others: dict[str, Any]


def stored_name(kind: type) -> str | None:
    """What a file calls this class; None if it is not registered."""
    return BY_CLASS[kind].name if kind in BY_CLASS else foreign_name(kind)


def find_class(name: str) -> type:
    """The inverse of `stored_name`."""
    schema = find_schema(name)
    kind = schema.kind if schema else find_foreign(name)
    if kind is None:
        raise ValueError(f"it names the class {name}, which torchrf does not load, or which is not installed")
    return kind


def take_apart(item: Any) -> Contents:
    """The contents of an instance, without its caches. A ValueError if they could not be loaded."""
    schema, module = schema_of(type(item)), {}
    if isinstance(item, nn.Module):
        state = modules.module_attributes(item)
        module = modules.take_parts(state)
    else:
        state = item._asdict() if hasattr(type(item), "_asdict") else dict(vars(item))
        if schema is not None and "__getstate__" in vars(schema.kind):
            # One of ours that works something out before it is copied.
            state = dict(vars(schema.kind)["__getstate__"](item))
    if isinstance(item, Transform) and not isinstance(item, _InverseTransform):
        # The inverse points back here, and is made again on demand.
        state["_inv"] = None
    fields, others = schema.split(state) if schema else ({}, state)
    others = {
        key: None if key.endswith("_cache") else value
        for key, value in others.items()
        if not (schema and key in schema.caches)
    }
    contents = Contents(fields, module, others)
    _check(item, contents)
    return contents


def build(kind: type, contents: Contents) -> tuple[Any, list[Closure]]:
    """An instance with these contents, and the closures that its priors hold."""
    schema, closures = schema_of(kind), []
    state = schema.attributes(contents.fields) if schema else {}
    if contents.module and not issubclass(kind, nn.Module):
        raise ValueError(f"{_label(kind)} is no module")
    if issubclass(kind, tuple):
        record: Any = kind
        item = record._make((state or contents.others)[name] for name in record._fields)
    else:
        item = object.__new__(kind)
        if isinstance(item, nn.Module):
            closures = modules.fill_module(item, contents.module)
    _check(item, contents)
    if not isinstance(item, tuple):
        vars(item).update(state | contents.others)
    if isinstance(item, Transform) and not isinstance(item, _InverseTransform):
        # Versions of torch keep the inverse in different ways, and each makes it again on demand.
        item._inv = None
    return item, closures


def _check(item: Any, contents: Contents) -> None:
    kind = type(item)
    schema = schema_of(kind)
    if schema is None and contents.fields:
        raise ValueError(f"{_label(kind)} has no field {next(iter(contents.fields))!r}")
    if schema is not None:
        _check_fields(item, schema, contents.fields)
    for name in contents.others:
        if not _may_hold(kind, name) or (schema is not None and name in schema.names):
            raise ValueError(f"the schema of {_label(kind)} has no field for the attribute {name!r}")


def _check_fields(item: Any, schema: Schema, fields: dict[str, Any]) -> None:
    kind = type(item)
    if kind is not schema.kind:
        # A user's subclass may hold other values, and need not have run our constructor.
        return
    for name, field in schema.fields.items():
        if name in fields:
            if not field.accepts(fields[name]):
                found = type(fields[name]).__name__
                raise ValueError(f"the field {name!r} of {schema.name} holds {field.kind}, not this {found}")
        elif not (
            field.optional
            or name in schema.defaults
            or _has_class_default(kind, field)
            or modules.has_member(item, field.attribute)
        ):
            raise ValueError(f"{schema.name} lacks its field {name!r}")


def _has_class_default(kind: type, field: Field) -> bool:
    """The attribute of a registered base that lacks the field speaks for that base alone."""
    bases = [base for base in kind.__mro__ if base not in BY_CLASS or field.name in BY_CLASS[base].fields]
    return any(field.attribute in vars(base) for base in bases)


def _may_hold(kind: type, name: str) -> bool:
    """Whether an attribute outside any schema may be stored. It never hides a method."""
    is_module = issubclass(kind, nn.Module)
    if name.startswith("__") or (is_module and modules.is_reserved(name)):
        return False
    if issubclass(kind, tuple):
        return kind not in BY_CLASS
    if kind not in BY_CLASS:
        return not callable(getattr(kind, name, None))
    # Our modules carry what their foreign bases set, and the notes that users attach to modules.
    return is_module and (name in modules.INHERITED or not (name.startswith("_") or hasattr(kind, name)))


def _label(kind: type) -> str:
    return stored_name(kind) or kind.__qualname__
