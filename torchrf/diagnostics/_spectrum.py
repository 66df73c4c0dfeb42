"""How the variance of gridded values falls toward fine scales: the radial spectrum, and smoothness."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrf._core.checks import as_count
from torchrf._core.devices import move, to_precise
from torchrf._core.memory import chunks
from torchrf.diagnostics.samples import tabulate_on_grid
from torchrf.errors import warn_accuracy
from torchrf.io import stored

HIGHEST_ORDER = 6


@stored("diagnostics/spectrum", tensors="frequency density count", numbers="dim")
@dataclass(frozen=True)
class Spectrum:
    """A spectral density averaged over directions. Empty bins are left out.

    Attributes:
        frequency: The mean angular frequency |ω| in each bin, `(k,)`.
        density: S(ω), `(k,)`, scaled like `spectral_density`: K(τ) = ∫ S(ω) exp(iω·τ) dω.
        count: The number of Fourier modes in each bin, `(k,)`.
        dim: The dimension of the grid.

    Examples:
        >>> import torch, torchrf as rf
        >>> spectrum(torch.randn(8), rf.Grid(8, periodic=True)).count.tolist()
        [2, 2, 2, 1]
    """

    frequency: Tensor
    density: Tensor
    count: Tensor
    dim: int


@torch.no_grad()
def spectrum(samples: Any, grid: Any = None, *, bins: int = 32) -> Spectrum:
    """The periodogram S(ω) = |Σ f(x) exp(−iω·x)|² hᵈ / (N (2π)ᵈ), averaged over shells of |ω|.

    Unless the grid is periodic, a Hann taper keeps its edges from drowning the high frequencies. Like any
    spectrum of gridded values it includes aliasing, which lifts it near the Nyquist frequency.

    Args:
        samples: Values `(..., *grid.shape)`, or a Path. Leading axes are averaged over.
        grid: A Grid. Default: the Path's own.
        bins: The number of shells, evenly spaced in ln |ω| up to the Nyquist frequency.

    Examples:
        >>> import torch, torchrf as rf
        >>> grid = rf.Grid(64, periodic=True)
        >>> found = spectrum(torch.sin(6 * torch.pi * grid.points[:, 0]), grid)
        >>> round(float(found.frequency[found.density.argmax()]) / torch.pi)
        6
    """
    values, grid = tabulate_on_grid(samples, grid)
    if min(grid.shape) < 4:
        raise ValueError(f"grid needs at least 4 nodes on each axis for a spectrum; it has {grid.shape}")
    device, values = values.device, to_precise(values)
    like: dict[str, Any] = {"dtype": values.dtype, "device": values.device}
    taper = torch.ones_like(values[0])
    if not grid.periodic:
        windows = [torch.hann_window(n, **like) for n in grid.shape]
        taper = torch.stack(torch.meshgrid(*windows, indexing="ij")).prod(0)
    power, level = torch.zeros_like(taper), values.mean()
    for rows in chunks(len(values), grid.size, values.device):
        power += torch.fft.fftn((values[rows] - level) * taper, grid.shape).abs().square().sum(0)
    power *= math.prod(grid.spacing) / (2 * math.pi) ** grid.dim / (len(values) * taper.square().sum())

    axes = [
        2 * math.pi * torch.fft.fftfreq(n, h, **like) for n, h in zip(grid.shape, grid.spacing, strict=True)
    ]
    radius = torch.stack(torch.meshgrid(*axes, indexing="ij")).square().sum(0).sqrt().flatten()
    ends = (
        math.log(0.999 * min(float(axis[1]) for axis in axes)),
        math.log(1.001 * math.pi / max(grid.spacing)),
    )
    edges = torch.linspace(*ends, as_count(bins, "bins") + 1, **like).exp()
    terms = torch.stack([torch.ones_like(radius), radius, power.flatten()])
    totals = values.new_zeros(3, len(edges) + 1).index_add_(1, torch.bucketize(radius, edges), terms)[:, 1:-1]
    count, frequency, density = totals[:, totals[0] > 0]
    frequency, density = move(frequency / count, device), move(density / count, device)
    return Spectrum(frequency, density, count.long().to(device), grid.dim)


@torch.no_grad()
def smoothness(samples: Any, grid: Any = None, *, lag: int = 1) -> float:
    """The number s of derivatives that paths have, fractions included: ν for Matérn, m − d/2 for Sobolev.

    Differences of an order above s have a variance proportional to h²ˢ at small steps h, so
    s = ½ log₂(V(2h) / V(h)). The order is raised until it is well above the estimate. Where the axes differ,
    the roughest decides. The step must be well below the lengthscale.

    Args:
        samples: Values `(..., *grid.shape)`, or a Path. Leading axes are averaged over.
        grid: A Grid. Default: the Path's own.
        lag: The step h, in nodes. Raise it to look past noise, rounding or a sampler's truncation.

    Warns:
        AccuracyWarning: If the paths are too smooth to measure, so that the result is only a lower bound.

    Examples:
        >>> import torch, torchrf as rf
        >>> brownian = torch.randn(100, 1000).cumsum(1)
        >>> round(smoothness(brownian, rf.Grid(1000)), 1)
        0.5
    """
    values, grid = tabulate_on_grid(samples, grid)
    lag = as_count(lag, "lag")
    axes = [axis + 1 for axis, n in enumerate(grid.shape) if n > 2 * lag * HIGHEST_ORDER]
    if not axes:
        raise ValueError(f"grid needs more than {2 * lag * HIGHEST_ORDER} nodes on an axis, for lag={lag}")
    rounding = float(torch.finfo(values.dtype).eps * values.abs().max()) ** 2
    values = to_precise(values)
    estimate, measured = min(_along_axis(values.movedim(axis, -1), lag, rounding) for axis in axes)
    if not measured:
        message = (
            f"the samples are too smooth to measure, so {estimate:.2f} is only a lower bound; "
            "if rounding or a sampler's truncation hides their finest scales, raise lag, use float64, "
            "or draw them with a lower tol"
        )
        warn_accuracy(message)
    return estimate


def _along_axis(values: Tensor, lag: int, rounding: float) -> tuple[float, bool]:
    """The estimate along the last axis, and whether it is more than a lower bound."""
    fine, coarse, estimate = values, values, math.inf
    for order in range(1, HIGHEST_ORDER + 1):
        fine, coarse = fine[..., lag:] - fine[..., :-lag], coarse[..., 2 * lag :] - coarse[..., : -2 * lag]
        variance = float(fine.square().mean())
        if variance <= 2 * math.comb(2 * order, order) * rounding:
            break
        estimate = float(torch.log2(coarse.square().mean() / variance)) / 2
        if estimate < order - 0.8:
            return estimate, True
    return estimate, False
