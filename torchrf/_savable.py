"""Which classes and functions a file may name, and the data that stand for a module."""

import importlib
from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from gpytorch.utils import transforms
from torch import Tensor, nn
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint

# The packages whose classes may be saved, and what such a class must derive from.
_PACKAGES: dict[str, tuple[type, ...]] = {
    "torchrf": (object,),
    "gpytorch.constraints": (nn.Module,),
    "gpytorch.kernels": (nn.Module,),
    "gpytorch.means": (nn.Module,),
    "gpytorch.priors": (nn.Module,),
    "botorch.models.kernels": (nn.Module,),
    "botorch.models.transforms": (nn.Module,),
    "botorch.utils.constraints": (nn.Module,),
    "torch.nn.modules": (nn.Module,),
    "torch.distributions": (Distribution, Transform, Constraint),
    "pyro.distributions": (Distribution, Transform, Constraint),
}
_POINTWISE = ("abs", "cos", "exp", "expm1", "log", "log1p", "sigmoid", "sin", "sqrt", "square", "tanh")
FUNCTIONS: dict[str, Callable] = {
    **{f"torch.{name}": getattr(torch, name) for name in _POINTWISE},
    "torch.softplus": nn.functional.softplus,
    "gpytorch.inv_softplus": transforms.inv_softplus,
    "gpytorch.inv_sigmoid": transforms.inv_sigmoid,
}
# Hooks and the like, which differ between releases of torch. A loaded module gets its own.
_MACHINERY = set(vars(nn.Module())) - {
    "training",
    "_parameters",
    "_buffers",
    "_modules",
    "_non_persistent_buffers_set",
}


def _bases(module: str) -> tuple[type, ...]:
    return next((bases for name, bases in _PACKAGES.items() if f"{module}.".startswith(f"{name}.")), ())


def class_name(kind: type) -> str | None:
    """What a file calls this class; None if it may not be saved."""
    allowed = issubclass(kind, _bases(kind.__module__)) and "." not in kind.__qualname__
    return f"{kind.__module__}:{kind.__qualname__}" if allowed else None


def find_class(name: str) -> type:
    """The inverse of `class_name`. Nothing outside the listed packages is imported."""
    module, _, attribute = name.partition(":")
    if not _bases(module):
        raise ValueError(f"it names the class {name}, which torchrf does not load")
    try:
        kind = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError):
        raise ValueError(f"it needs the class {name}, which is not installed") from None
    if not isinstance(kind, type) or class_name(kind) is None:
        raise ValueError(f"it names {name}, which torchrf does not load")
    return kind


def attributes(item: Any) -> dict[str, Any]:
    """The state of an object, without its caches."""
    state = {key: None if key.endswith("_cache") else value for key, value in vars(item).items()}
    if isinstance(item, Transform):
        state["_inv"] = state["_inv"] if isinstance(state["_inv"], Transform) else None
    if isinstance(item, nn.Module):
        # Hooks would change the values, so they stay in, to be refused.
        state = {
            key: value
            for key, value in state.items()
            if key not in _MACHINERY or (value and key.startswith("_forward"))
        }
    if isinstance(item, gpytorch.Module):
        state["_priors"] = {
            name: (prior, *_closures(item, name, getter, setter))
            for name, (prior, getter, setter) in item._priors.items()
        }
    return state


def blank(kind: type) -> Any:
    """An instance that is ready for its attributes. The class's own constructor does not run."""
    item: Any = object.__new__(kind)
    if isinstance(item, gpytorch.Module):
        gpytorch.Module.__init__(item)
    elif isinstance(item, nn.Module):
        nn.Module.__init__(item)
    return item


class Getter:
    """A prior's closure that reads one parameter, and can be saved."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, module: nn.Module) -> Tensor:
        return getattr(module, self.name)


class Setter:
    """A prior's closure that sets one parameter, and can be saved."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, module: gpytorch.Module, value: Tensor) -> None:
        if self.name in module._parameters:
            module.initialize(**{self.name: value})
        else:
            setattr(module, self.name, value)


def _closures(module: gpytorch.Module, prior: str, getter: Any, setter: Any) -> tuple[Any, Any]:
    """GPyTorch registers priors with lambdas and bound methods; most only read and set one parameter."""
    if class_name(type(getter)):
        return getter, setter
    value = getter(module)
    names = {name for raw in module._parameters for name in (raw, raw.removeprefix("raw_"))}
    held = {name: getattr(module, name, None) for name in names}
    same = [name for name, own in held.items() if isinstance(own, Tensor) and torch.equal(own, value)]
    if prior.removesuffix("_prior") in same:
        same = [prior.removesuffix("_prior")]
    elif getattr(getter, "__module__", "").startswith("gpytorch."):
        same = [name for name in same if name.removeprefix("raw_") == name] or same
    if len(same) != 1:
        return getter, setter
    return Getter(same[0]), setter and Setter(same[0])
