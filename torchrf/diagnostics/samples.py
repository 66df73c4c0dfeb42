"""Paths, or values with their points, in the one form that diagnostics and pictures work on."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchrf._core.checks import as_masked, as_real, require_finite
from torchrf.domains import FiniteDomain, Grid, as_domain
from torchrf.field import Path, RandomField


def require_drawn(samples: Any, name: str) -> None:
    """Refuse a model where its samples are meant."""
    if isinstance(samples, Kernel):
        remedy = "RandomField(kernel, domain).sample()"
    elif isinstance(samples, RandomField):
        remedy = "field.sample()"
    elif callable(getattr(samples, "variance", None)):
        remedy = "its .mean or .variance, or paths drawn from it"
    else:
        return
    raise TypeError(f"{name} is a {type(samples).__name__}, which has no values of its own; give {remedy}")


def require_scalar(samples: Any, name: str) -> None:
    """Refuse paths with several outputs."""
    if isinstance(samples, Path) and samples.num_outputs:
        raise ValueError(
            f"{name} has {samples.num_outputs} outputs, but one is needed here; give its values, such as "
            "f(grid, Component(0)), with their Grid or points. plot.arrows and plot.streamlines draw vectors"
        )


@torch.no_grad()
def tabulate(
    samples: Any, points: Any, name: str, where: str, *, finite: bool = True
) -> tuple[Tensor, FiniteDomain]:
    """Values `(count, *domain.shape)` and their Grid or point set. `name` and `where` are for messages.

    Unless they must be `finite`, masked values become NaN.
    """
    require_drawn(samples, name)
    require_scalar(samples, name)
    if points is None and isinstance(samples, Path):
        points = samples.domain
    domain = None if points is None else as_domain(points)
    if not isinstance(domain, FiniteDomain):
        raise ValueError(
            f"{where} must be the Grid or the points (n, d) at which to take {name}; got {domain}"
        )
    if not isinstance(samples, Path):
        values = (as_real(samples, name) if finite else as_masked(samples, name)[0]).detach()
    elif domain is samples.domain:
        values = samples.values()
    else:
        values = samples(domain)
    if values.shape[-len(domain.shape) :] != domain.shape and values.shape[-1:] != (domain.size,):
        raise ValueError(
            f"{name} must end in the shape {domain.shape} of {where}; got shape {tuple(values.shape)}"
        )
    if values.numel() == 0:
        raise ValueError(f"{name} is empty: it has shape {tuple(values.shape)}")
    if finite:
        require_finite(values, name)
    return values.reshape(-1, *domain.shape), domain.precise


def tabulate_on_grid(samples: Any, grid: Any) -> tuple[Tensor, Grid]:
    """Like `tabulate`, for work that needs evenly spaced nodes."""
    values, domain = tabulate(samples, grid, "samples", "grid")
    if not isinstance(domain, Grid):
        raise TypeError("grid must be a Grid; for scattered points use the variogram")
    return values, domain
