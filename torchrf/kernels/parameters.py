"""The parameters of any GPyTorch kernel, by name and in natural units."""

import copy
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor, nn

from torchrf._core.checks import as_constant
from torchrf._core.devices import has_float64, move, move_like, precise_device


def require_kernel(kernel: Any, name: str = "kernel") -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"{name} must be a gpytorch.kernels.Kernel, such as MaternKernel(); got {kernel!r}")


def require_function(function: Any, name: str, shapes: str) -> None:
    """Refuse what cannot be called, and a module with a trainable tensor that a frozen copy would cut off."""
    if not callable(function):
        raise TypeError(f"{name} must be a callable {shapes}, got {function!r}")
    for module in function.modules() if isinstance(function, nn.Module) else ():
        for key, value in vars(module).items():
            # One with a history is a cache, such as that of `weight_norm`.
            if isinstance(value, Tensor) and value.is_leaf:
                remedy = "As an nn.Parameter it trains, and params= can stand in for it"
                as_constant(value, f"the {name}'s attribute {key!r}", remedy)


def own_parameters(module: nn.Module) -> dict[str, str]:
    """The attribute that holds each parameter of one module, by the parameter's natural name."""
    # GPyTorch's random modules replace a parameter with a plain tensor, but keep its constraint.
    constrained = [name.removesuffix("_constraint") for name in getattr(module, "_constraints", ())]
    held = [name for name, value in module._parameters.items() if value is not None]
    return {name.removeprefix("raw_"): name for name in held + constrained}


def parameter_owners(kernel: nn.Module, prefix: str = "") -> dict[str, tuple[nn.Module, str]]:
    """The module and attribute of each parameter, by dotted natural name. A shared one has its first name."""
    owners: dict[str, tuple[nn.Module, str]] = {}
    for name, attribute in own_parameters(kernel).items():
        owners[prefix + name] = (kernel, attribute)
    for name, child in kernel._modules.items():
        if child is not None and not isinstance(child, Interval | Prior) and "." not in name:
            for key, (module, attribute) in parameter_owners(child, f"{prefix}{name}.").items():
                if not any(module is other and attribute == taken for other, taken in owners.values()):
                    owners[key] = (module, attribute)
    return owners


def constraint_of(module: nn.Module, attribute: str) -> Any:
    return module._modules.get(attribute + "_constraint")


def natural_value(module: nn.Module, attribute: str) -> Tensor:
    raw, constraint = getattr(module, attribute), constraint_of(module, attribute)
    return raw if constraint is None else constraint.transform(raw)


def event_shape(module: nn.Module, attribute: str) -> torch.Size:
    shape = getattr(module, attribute).shape
    batch = module.batch_shape if isinstance(module, Kernel) else ()
    return shape[len(batch) :] if shape[: len(batch)] == batch else shape


def natural_parameters(kernel: Kernel) -> dict[str, Tensor]:
    """A kernel's parameters by dotted name, in natural units and GPyTorch's layout. They are differentiable.

    Examples:
        >>> from torchrf.kernels import MaternKernel, scaled
        >>> list(natural_parameters(scaled(MaternKernel(), 2.0)))
        ['outputscale', 'base_kernel.lengthscale']
    """
    require_kernel(kernel)
    return {name: natural_value(*owner) for name, owner in parameter_owners(kernel).items()}


def parameter_event_shapes(kernel: Kernel) -> dict[str, torch.Size]:
    """The shape of each of `natural_parameters` without its batch axes.

    Examples:
        >>> from torchrf.kernels import RBFKernel
        >>> parameter_event_shapes(RBFKernel([0.1, 0.2]))
        {'lengthscale': torch.Size([1, 2])}
    """
    require_kernel(kernel)
    return {name: event_shape(*owner) for name, owner in parameter_owners(kernel).items()}


class _OutOfBounds(ValueError, RuntimeError):
    """BoTorch draws from a prior again when it meets GPyTorch's RuntimeError, which it knows by its words."""


def positive_tensor(value: Any, name: str) -> Tensor:
    tensor = as_constant(value, name)
    if tensor.numel() == 0 or not bool(((tensor > 0) & tensor.isfinite()).all()):
        raise ValueError(f"{name} must be positive and finite, got {tensor.tolist()}")
    return tensor


def assign(module: nn.Module, name: str, value: Tensor) -> None:
    """Set a parameter from its natural value, which is rounded only once."""
    raw, constraint = getattr(module, f"raw_{name}"), constraint_of(module, f"raw_{name}")
    value = move(value, precise_device(raw.device))
    if constraint is not None and not has_float64(raw.device):
        constraint = copy.deepcopy(constraint).to(value.device)
    if value.numel() == raw.numel():
        value = value.reshape(raw.shape)
    # GPyTorch relaxes `_strict_init` while it loads a batch of samples into a kernel.
    elif module._strict_init:
        try:
            value = value.expand(raw.shape)
        except RuntimeError:
            shapes = f"{tuple(raw.shape)}; got shape {tuple(value.shape)}"
            raise ValueError(f"{name} must broadcast to {shapes}") from None
    if constraint is not None:
        natural, value = value, constraint.inverse_transform(value)
        if not bool(value.isfinite().all()) or not constraint.check(natural):
            raise _OutOfBounds(
                f"{name} = {natural.tolist()} is out of bounds of its current constraints, {constraint}"
            )
        # Torch's softplus is the identity above 20, and its inverse is not quite.
        value = torch.where(constraint.transform(natural) == natural, natural, value)
    module.initialize(**{f"raw_{name}": move_like(value, raw)})  # type: ignore[operator]
