"""A field's plan as an entry of its `state_dict`."""

import hashlib
import re
from typing import TYPE_CHECKING, Any

import gpytorch
from torch import Tensor, nn

from torchrf import io
from torchrf.domains import Grid, PointSet
from torchrf.errors import warn_accuracy

if TYPE_CHECKING:
    from torchrf.field.random_field import RandomField

# The stored fields that planning sets. Only a posterior's field has the last.
_PLANNED = ("plan", "anchors", "reach", "ranges", "planned_for")


def pack_plan(field: "RandomField") -> Tensor:
    """The plan and what it was made for, as bytes."""
    planned = {
        name: vars(field)[key] for name, key in _planned_attributes(field).items() if key in vars(field)
    }
    try:
        return io.pack({"job": _job(field), "planned": planned}, _own_code(field))
    except io.NotSavableError:
        # A checkpoint of the parameters is worth more than an error; loading it tells what is missing.
        return io.pack({"job": _job(field), "planned": None})


def restore_plan(field: "RandomField", packed: Tensor) -> None:
    """Give a field the plan that `pack_plan` took from one like it."""
    try:
        state = io.unpack(packed, _held_code(field) | _own_code(field), field.domain.device)
    except ValueError as error:
        raise ValueError(f"cannot load the field's plan from this state_dict: {error}") from None
    job = {
        key: _todays_label(value) if _is_class_key(key, field) else value
        for key, value in state["job"].items()
    }
    for key, own in _job(field).items():
        if job.get(key, own) != own:
            raise ValueError(
                f"this state_dict holds the plan of another field, whose {key} is {job[key]}, not {own}. "
                "To take the parameters alone, use field.kernel.load_state_dict"
            )
    if state["planned"] is None:
        warn_accuracy(
            "the plan could not be saved with this state_dict, so saved coefficients may mean other paths"
        )
    # Version 1 has these names with a leading underscore.
    planned = {name.lstrip("_"): value for name, value in (state["planned"] or {}).items()}
    restored = {key: planned[name] for name, key in _planned_attributes(field).items() if name in planned}
    vars(field).update(restored, _checked_cache=None)


def _planned_attributes(field: "RandomField") -> dict[str, str]:
    schema = io.schema_of(type(field))
    assert schema is not None
    return {name: schema.fields[name].attribute for name in _PLANNED if name in schema.fields}


def _label(name: str) -> str:
    """The kind of a domain or kernel, from its stored name. Our Matérn kernel and GPyTorch's are one kind."""
    return re.split("[/.]", name)[-1].removesuffix("Kernel").replace("_", "").lower()


def _class_label(item: Any) -> str:
    return _label(io.stored_name(type(item)) or type(item).__name__)


def _is_class_key(key: str, field: "RandomField") -> bool:
    return key == "domain" or key in dict(field.kernel.named_modules(prefix="kernel"))


def _todays_label(label: str) -> str:
    """Version 1 has the names of classes in place of labels."""
    for path, released in io.released_classes().items():
        if path.endswith(f":{label}") and released.name.startswith(("kernel/", "domain/")):
            return _label(released.name)
    return _label(label)


def _job(field: "RandomField") -> dict[str, Any]:
    """What a plan depends on that a `state_dict` does not restore."""
    domain = field.domain
    job: dict[str, Any] = {"domain": _class_label(domain), "derivatives": field.derivatives}
    if isinstance(domain, PointSet):
        # Rounded, so that the same points in the other dtype pass.
        job["points' checksum"] = hashlib.sha256(domain.points.cpu().float().numpy().tobytes()).hexdigest()[
            :16
        ]
    else:
        job["bounds"] = [[float(f"{end:.12g}") for end in axis] for axis in domain.bounds]
    if isinstance(domain, Grid):
        job["shape"], job["periodic"] = domain.shape, domain.periodic
    for name, module in field.kernel.named_modules(prefix="kernel"):
        if isinstance(module, gpytorch.kernels.Kernel):
            job[name] = _class_label(module)
            schema = io.schema_of(type(module))
            for key, value in vars(module).items():
                if type(value) in (int, float, str):
                    stored = schema.names.get(key, key) if schema else key
                    job[f"{name}.{stored.lstrip('_')}"] = value
    return job


def _own_code(field: "RandomField") -> dict[str, Any]:
    """The user's functions and classes that a plan may hold. The field that loads it has them too."""
    return {
        name.replace("._", "."): code
        for name, code in _held_code(field).items()
        if not (io.stored_name(code) if isinstance(code, type) else io.function_name(code))
    }


def _held_code(field: "RandomField") -> dict[str, Any]:
    """All the functions and classes of a field, under the names that version 1 gave them."""
    code: dict[str, Any] = {"domain": field.domain, "law": field.law}
    roots = {"field": field, **{key: value for key, value in field._options.items() if callable(value)}}
    for root, value in roots.items():
        if not isinstance(value, nn.Module):
            code[root] = value
            continue
        for name, module in value.named_modules(prefix=root):
            code[f"class of {name}"] = type(module)
            code.update({f"{name}.{key}": held for key, held in vars(module).items() if callable(held)})
    return code
