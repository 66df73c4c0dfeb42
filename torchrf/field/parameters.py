"""A kernel's parameters by name: `params=` and `ranges=`."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchrf._core.checks import as_real
from torchrf._core.execution import readable

Params = dict[str, Tensor]
Ranges = dict[str, tuple[float, float]]
Events = dict[str, torch.Size]


def resolve(names: Iterable[str], given: Any, argument: str) -> dict[str, Any]:
    """Key a mapping by full dotted names, where it may use a unique end of each."""
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must map parameter names to values, got {type(given).__name__}")
    known, resolved = list(names), {}
    for key, value in given.items():
        ending = [name for name in known if f".kernel.{name}".endswith(f".{key}")]
        matches = [key] if key in known else ending
        if len(matches) != 1:
            problem = "is ambiguous" if matches else "is not a parameter of the kernel"
            choices = ", ".join(matches or known) or "none"
            raise ValueError(f"{argument}: {key!r} {problem}; choose from {choices}")
        if matches[0] in resolved:
            raise ValueError(f"{argument} names {matches[0]!r} twice")
        resolved[matches[0]] = value
    return resolved


def laid_out(name: str, value: Any, event: torch.Size, leading: torch.Size) -> Tensor:
    """A parameter's value as `(*batch, *event)`, with the batch broadcasting against `leading`.

    Users may leave out the axes of size one that GPyTorch's layout has, so the reading that fits z is taken.
    """
    tensor = as_real(value, f"params[{name!r}]")
    shape, size = tuple(tensor.shape), math.prod(event)
    tails = [tuple(event[k:]) for k in range(len(event) + 1) if math.prod(event[k:]) == size]
    tails = [tails[-1], *tails[:-1]] if size == 1 else [*tails[::-1], ()]
    readings = [
        (shape[: len(shape) - len(tail)], tail) for tail in tails if shape[len(shape) - len(tail) :] == tail
    ]
    fitting = [reading for reading in readings if _broadcasts_to(reading[0], tuple(leading))]
    batch, tail = (fitting or sorted(readings, key=lambda reading: len(reading[0])))[0]
    if not all(1 in pair or pair[0] == pair[1] for pair in zip(batch[::-1], leading[::-1], strict=False)):
        raise ValueError(
            f"params[{name!r}] has shape {shape}, which does not broadcast against z's leading axes {tuple(leading)}"
        )
    return tensor.reshape(batch + (1,) * (len(event) - len(tail)) + tail).expand(batch + tuple(event))


def _broadcasts_to(shape: tuple[int, ...], outer: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], outer[::-1], strict=False)
    return len(shape) <= len(outer) and all(n in (1, m) for n, m in pairs)


def is_positive(kernel: torch.nn.Module, name: str) -> bool:
    """Whether the kernel constrains this parameter to be positive."""
    owner, _, leaf = name.rpartition(".")
    constraint = getattr(kernel.get_submodule(owner), f"raw_{leaf}_constraint", None)
    return constraint is not None and bool((constraint.lower_bound >= 0).all())


def require_valid(kernel: torch.nn.Module, name: str, value: Tensor) -> None:
    """Refuse a value that the kernel could not hold."""
    if readable(value) and value.numel():
        low, high = (float(end) for end in value.detach().aminmax())
        if not (math.isfinite(low) and math.isfinite(high)) or (low <= 0 and is_positive(kernel, name)):
            raise ValueError(
                f"the kernel's {name} must be finite{' and positive' if low <= 0 else ''}, got values "
                f"from {low:g} to {high:g}"
            )


def overall_scales(kernel: torch.nn.Module) -> set[str]:
    """The parameters that only multiply the whole kernel, and so leave every relative error as it is."""
    names, prefix = set(), ""
    while type(kernel) is gpytorch.kernels.ScaleKernel:
        names.add(f"{prefix}outputscale")
        kernel, prefix = kernel.get_submodule("base_kernel"), f"{prefix}base_kernel."
    return names


def checked_ranges(kernel: torch.nn.Module, names: Iterable[str], ranges: Any) -> Ranges:
    """`ranges=` by full names, as pairs of floats."""
    checked = {}
    for name, ends in resolve(names, ranges, "ranges").items():
        pair = as_real(ends, f"ranges[{name!r}]").detach()
        if pair.shape != (2,) or not pair[0] <= pair[1]:
            raise ValueError(f"ranges[{name!r}] must be a pair (lowest, highest), got {ends!r}")
        require_valid(kernel, name, pair)
        checked[name] = (float(pair[0]), float(pair[1]))
    return checked


def within(ends: tuple[float, float], value: Tensor) -> bool:
    """Whether all of a parameter's values lie in a range, up to rounding."""
    (low, high), (least, most) = ends, (float(end) for end in value.detach().aminmax())
    return low - 1e-6 * abs(low) <= least and most <= high + 1e-6 * abs(high)
