"""A field's plan as an entry of its `state_dict`."""

import hashlib
import re
from typing import Any

import gpytorch
from torch import Tensor, nn

from torchrf import io
from torchrf.domains import Grid, LonLatGrid, PointSet
from torchrf.errors import warn_accuracy
from torchrf.field.cache import PlanCache
from torchrf.field.job import Job, Plan
from torchrf.field.parameters import Ranges


def pack_plan(field: nn.Module, job: Job, plan: Plan) -> Tensor:
    """The plan and what it was made for, as bytes."""
    settled = {name: getattr(job.target, name) for name in job.target.settled}
    planned = {"plan": plan, "ranges": job.ranges, **settled}
    try:
        return io.pack({"job": _summary(job), "planned": planned}, _own_code(field, job))
    except io.NotSavableError:
        # A checkpoint of the parameters is worth more than an error; loading it tells what is missing.
        return io.pack({"job": _summary(job), "planned": None})


def restore_plan(field: nn.Module, job: Job, cache: PlanCache, packed: Tensor) -> Ranges:
    """Give the cache and the target what `pack_plan` took from a like field. Returns that plan's ranges."""
    try:
        state = io.unpack(packed, _held_code(field, job) | _own_code(field, job), job.domain.precise.device)
    except ValueError as error:
        raise ValueError(f"cannot load the field's plan from this state_dict: {error}") from None
    class_keys = {"domain", *dict(job.kernel.named_modules(prefix="kernel"))}
    for key, own in _summary(job).items():
        theirs = state["job"].get(key, own)
        if key in class_keys and theirs != own:
            theirs = _todays_label(theirs)
        if theirs != own:
            raise ValueError(
                f"this state_dict holds the plan of another field, whose {key} is {theirs}, not {own}. "
                "To take the parameters alone, use field.kernel.load_state_dict"
            )
    if state["planned"] is None:
        warn_accuracy(
            "the plan could not be saved with this state_dict, so saved coefficients may mean other paths"
        )
    # Version 1 has these names with a leading underscore.
    planned = {name.lstrip("_"): value for name, value in (state["planned"] or {}).items()}
    vars(job.target).update({name: planned[name] for name in job.target.settled if name in planned})
    cache.plan, cache.measured = planned.get("plan", cache.plan), None
    return planned.get("ranges", job.ranges)


def _label(name: str) -> str:
    """The kind of a domain or kernel, from its stored name. Our Matérn kernel and GPyTorch's are one kind."""
    return re.split("[/.]", name)[-1].removesuffix("Kernel").replace("_", "").lower()


def _class_label(item: Any) -> str:
    return _label(io.stored_name(type(item)) or type(item).__name__)


def _todays_label(label: str) -> str:
    """Version 1 has the names of classes in place of labels."""
    for path, released in io.released_classes().items():
        if path.endswith(f":{label}") and released.name.startswith(("kernel/", "domain/")):
            return _label(released.name)
    return _label(label)


def _summary(job: Job) -> dict[str, Any]:
    """What a plan depends on that a `state_dict` does not restore."""
    domain = job.domain
    summary: dict[str, Any] = {"domain": _class_label(domain), "derivatives": job.derivatives}
    if isinstance(domain, PointSet):
        # Rounded, so that the same points in the other dtype pass.
        digest = hashlib.sha256(domain.points.cpu().float().numpy().tobytes())
        summary["points' checksum"] = digest.hexdigest()[:16]
    else:
        summary["bounds"] = [[float(f"{end:.12g}") for end in axis] for axis in domain.bounds]
    if isinstance(domain, Grid | LonLatGrid):
        summary["shape"], summary["periodic"] = domain.shape, domain.periodic
    for name, module in job.kernel.named_modules(prefix="kernel"):
        if isinstance(module, gpytorch.kernels.Kernel):
            summary[name] = _class_label(module)
            schema = io.schema_of(type(module))
            for key, value in vars(module).items():
                if type(value) in (int, float, str):
                    stored = schema.names.get(key, key) if schema else key
                    summary[f"{name}.{stored.lstrip('_')}"] = value
    return summary


def _own_code(field: nn.Module, job: Job) -> dict[str, Any]:
    """The user's functions and classes that a plan may hold. The field that loads it has them too."""
    return {
        name.replace("._", "."): code
        for name, code in _held_code(field, job).items()
        if not (io.stored_name(code) if isinstance(code, type) else io.function_name(code))
    }


def _held_code(field: nn.Module, job: Job) -> dict[str, Any]:
    """All the functions and classes of a field, under the names that version 1 gave them."""
    code: dict[str, Any] = {"domain": job.domain, "law": job.law}
    roots = {"field": field, **{key: value for key, value in job.options.items() if callable(value)}}
    for root, value in roots.items():
        if not isinstance(value, nn.Module):
            code[root] = value
            continue
        for name, module in value.named_modules(prefix=root):
            code[f"class of {name}"] = type(module)
            code.update({f"{name}.{key}": held for key, held in vars(module).items() if callable(held)})
    return code
