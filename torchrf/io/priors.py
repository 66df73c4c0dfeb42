"""The closures of GPyTorch's priors, in a form that holds no code."""

from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from torchrf.io.registration import stored


@stored("prior/closure", text="parameter=name")
class Closure:
    """Reaches one parameter of a module, and nothing else."""

    def __init__(self, name: str) -> None:
        self.name = name

    def require_parameter(self, module: Any) -> None:
        held = module._parameters if isinstance(module, nn.Module) else {}
        if self.name not in held and f"raw_{self.name}" not in held:
            raise ValueError(f"a prior is on {self.name!r}, which is no parameter of its module")


@stored("prior/get")
class Getter(Closure):
    """A prior's closure that reads one parameter, and can be saved."""

    def __call__(self, module: nn.Module) -> Tensor:
        self.require_parameter(module)
        return getattr(module, self.name)


@stored("prior/set")
class Setter(Closure):
    """A prior's closure that sets one parameter, and can be saved."""

    def __call__(self, module: gpytorch.Module, value: Tensor) -> None:
        self.require_parameter(module)
        if self.name in module._parameters:
            module.initialize(**{self.name: value})
        else:
            setattr(module, self.name, value)


def savable_closures(module: gpytorch.Module, prior: str, getter: Any, setter: Any) -> tuple[Any, Any]:
    """GPyTorch registers priors with lambdas and bound methods; most only read and set one parameter."""
    if isinstance(getter, Getter):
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
