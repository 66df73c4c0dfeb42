"""A field's plan as an entry of its `state_dict`."""

import hashlib
from typing import TYPE_CHECKING, Any

import gpytorch
from torch import Tensor, nn

from torchrf import _serial
from torchrf.domains import Grid, PointSet
from torchrf.errors import warn_accuracy

if TYPE_CHECKING:
    from torchrf.field import RandomField

# What planning sets on a field. Only a posterior's field has the last.
_PLANNED = ("_plan", "_anchors", "_reach", "ranges", "_planned_for")


def pack_plan(field: "RandomField") -> Tensor:
    """The plan and what it was made for, as bytes."""
    planned = {name: vars(field)[name] for name in _PLANNED if name in vars(field)}
    try:
        return _serial.pack({"job": _job(field), "planned": planned}, _own_code(field))
    except _serial.NotSavableError:
        # A checkpoint of the parameters is worth more than an error; loading it tells what is missing.
        return _serial.pack({"job": _job(field), "planned": None})


def restore_plan(field: "RandomField", packed: Tensor) -> None:
    """Give a field the plan that `pack_plan` took from one like it."""
    try:
        state = _serial.unpack(packed, _own_code(field), field.domain.device)
    except ValueError as error:
        raise ValueError(f"cannot load the field's plan from this state_dict: {error}") from None
    for key, own in _job(field).items():
        if state["job"].get(key, own) != own:
            raise ValueError(
                f"this state_dict holds the plan of another field, whose {key} is {state['job'][key]}, not {own}. "
                "To take the parameters alone, use field.kernel.load_state_dict"
            )
    if state["planned"] is None:
        warn_accuracy(
            "the plan could not be saved with this state_dict, so saved coefficients may mean other paths"
        )
    vars(field).update(state["planned"] or {}, _checked_cache=None)


def _job(field: "RandomField") -> dict[str, Any]:
    """What a plan depends on that a `state_dict` does not restore."""
    domain = field.domain
    job: dict[str, Any] = {"domain": type(domain).__name__, "derivatives": field.derivatives}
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
            job[name] = type(module).__name__
            for key, value in vars(module).items():
                if type(value) in (int, float, str):
                    job[f"{name}.{key.lstrip('_')}"] = value
    return job


def _own_code(field: "RandomField") -> dict[str, Any]:
    """The user's functions and classes that a plan may hold. The field that loads it has them too."""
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
