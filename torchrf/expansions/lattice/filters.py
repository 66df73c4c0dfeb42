"""The filter that smooths the noise on a lattice: the kernel's convolution root, or the user's smoother."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchrf.covariance import Covariance
from torchrf.covariance.convolution import SmoothedNoise
from torchrf.covariance.isotropy import as_radial
from torchrf.covariance.lags import kernel_at_lags
from torchrf.domains import Grid
from torchrf.expansions import budget
from torchrf.expansions.accuracy import CovarianceFunction
from torchrf.expansions.base import Accuracy, Request
from torchrf.expansions.by_terms import unwrapped
from torchrf.expansions.lattice.embedding import (
    CirculantEmbedding,
    longest_reach,
    reserve_nodes,
    truncation_errors,
)
from torchrf.expansions.lattice.measure import measure_cells
from torchrf.expansions.lattice.mixture import is_axis_aligned, is_gaussian_mixture
from torchrf.expansions.lattice.mixture_embedding import MixtureEmbedding
from torchrf.expansions.lattice.modes import Torus
from torchrf.expansions.lattice.spline import Lattice
from torchrf.expansions.lattice.synthesis import CellBasis
from torchrf.io import stored

NO_ROOT = "the kernel does not decay, so it has no convolution root; use 'fft', 'newton' or 'auto'"
NO_DECAY = "the smoother does not decay, so white noise cannot be smoothed with it; give reach= to taper it"

# From the fewest cells along each axis that pad enough, the number that the torus gets.
Rounding = Callable[[Sequence[int]], Sequence[int]]


class Filter:
    """A torus of cells around a lattice, and the rule that gives the filter on it at any parameter values."""

    lattice: Lattice
    torus: Torus
    name: str

    @property
    def cell_volume(self) -> float:
        axes = zip(self.lattice.spacing, self.torus.shape, strict=True)
        return math.prod(step for step, n in axes if n > 1)

    def transfer(self, covariance: Covariance) -> Tensor:
        """The filter's real FFT, divided by the number of cells."""
        raise NotImplementedError

    def basis(self, covariance: Covariance) -> CellBasis:
        return CellBasis(self.lattice, self.torus, self.transfer(covariance))

    def target(self, member: Covariance, request: Request) -> tuple[CovarianceFunction, float]:
        """The covariance that the paths should have, and by how much a difference from it may understate the error."""
        return member, 1.0

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        target, safety = self.target(member, request)
        return measure_cells(self.basis(member), target, request).times(safety)


def make_filter(lattice: Lattice, request: Request, tightness: float, rounded: Rounding) -> Filter:
    """One attempt at a filter on this lattice; a smaller `tightness` pads and resolves more."""
    kind = SampledSmoother if has_smoother(request) else Root
    return kind(lattice, request, tightness, rounded)


def has_smoother(request: Request) -> bool:
    return isinstance(unwrapped(request.members[0]), SmoothedNoise)


@stored("filter/spectral_root", objects="spectrum=embedding lattice torus")
class Root(Filter):
    """The root of the kernel's values on the nodes, which gives exactly those back at any resolution."""

    name = "the kernel's convolution root"

    def __init__(self, lattice: Lattice, request: Request, tightness: float, rounded: Rounding) -> None:
        members = tuple(_plain(member, lattice.dim) for member in request.members)
        shape: Sequence[int] = lattice.shape
        if not lattice.periodic:
            reach = longest_reach(members, request, truncation_errors(request, tightness)[0], NO_ROOT)
            pads = lattice.cells_in(reach)
            shape = rounded([n + pad if n > 1 else 1 for n, pad in zip(shape, pads, strict=True)])
        reserve_nodes(math.prod(shape), request)
        self.lattice, self.torus = lattice, Torus(shape, request.domain.device)
        # On one torus a mixture gains only if it is a product over the axes.
        mixture = is_axis_aligned(members[0]) and is_gaussian_mixture(members[0], request.domain)
        kind = MixtureEmbedding if mixture else CirculantEmbedding
        self.embedding = kind.on_lattice(lattice, replace(request, members=members), tightness, self.torus)

    def transfer(self, covariance: Covariance) -> Tensor:
        (power,) = self.embedding.powers(_plain(covariance, self.lattice.dim))
        # The floor keeps the gradient finite where a power underflows.
        power = power.clamp(min=torch.finfo(power.dtype).tiny ** 0.5)
        return (power / (math.prod(self.torus.shape) * self.torus.copies)).sqrt()

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        if isinstance(request.domain, Grid) and self.lattice.strides(request.domain) is None:
            return super().accuracy(member, request)
        return self.embedding.accuracy(_plain(member, self.lattice.dim), request)


@stored("filter/sampled_smoother", objects="lattice torus", numbers="level taps")
class SampledSmoother(Filter):
    """wⱼ(x) = √volume · h(x − cⱼ) for the cells' centres cⱼ, with h cut off where it is negligible."""

    name = "the given smoother"

    def __init__(self, lattice: Lattice, request: Request, tightness: float, rounded: Rounding) -> None:
        self.level = budget.SMOOTHER_TAIL * request.target * tightness
        reach = smoother_reach(request, self.level)
        self.lattice, self.taps = lattice, lattice.cells_in(reach)
        shape: Sequence[int] = lattice.shape
        if not lattice.periodic:
            smoothers = [_smoother(member) for member in request.members]
            spans = [_correlated_span(smoother, reach, 2 * self.level, request) for smoother in smoothers]
            pads = lattice.cells_in([max(lengths) for lengths in zip(*spans, strict=True)])
            shape = rounded([n + pad for n, pad in zip(lattice.shape, pads, strict=True)])
        reserve_nodes(max(math.prod(shape), math.prod(2 * n + 1 for n in self.taps) / 2), request)
        self.torus = Torus(shape, request.domain.device)

    @property
    def cell_volume(self) -> float:
        return math.prod(self.lattice.spacing)

    def transfer(self, covariance: Covariance) -> Tensor:
        return _sampled_transfer(_smoother(covariance), self.lattice, self.torus, self.taps)

    def target(self, member: Covariance, request: Request) -> tuple[CovarianceFunction, float]:
        smoother, own = _smoother(member), self.lattice
        if as_radial(smoother.in_dimension(own.dim)) is not None:
            return member, 1.0
        # With no formula for h * h, cells of half the size or less, and no padding spared, stand in for it.
        reach = longest_reach([smoother], request, self.level / 4, NO_DECAY)
        factors = [
            max(2, math.ceil((256, 24, 8)[own.dim - 1] * step / far))
            for step, far in zip(own.spacing, reach, strict=True)
        ]
        spacing = [step / k for step, k in zip(own.spacing, factors, strict=True)]
        shape = [n * k for n, k in zip(own.shape, factors, strict=True)]
        fine = Lattice(own.origin, spacing, shape, own.degree, own.periodic, request.domain.device)
        taps = fine.cells_in(reach)
        if not own.periodic:
            shape = [n + 2 * far for n, far in zip(shape, taps, strict=True)]
        reserve_nodes(math.prod(shape) / 2, request)
        torus = Torus(shape, request.domain.device)
        reference = CellBasis(fine, torus, _sampled_transfer(smoother, fine, torus, taps))
        # At worst, as for a smoother with jumps, the reference has half the error itself.
        return reference.covariance, 2.0


def smoother_reach(request: Request, level: float) -> list[float]:
    """Per axis, the lag past which every member's smoother stays below `level` times its peak."""
    return longest_reach([_smoother(member) for member in request.members], request, level, NO_DECAY)


def _correlated_span(
    smoother: Covariance, reach: Sequence[float], level: float, request: Request
) -> list[float]:
    """Per axis, the lag past which h * h stays below `level` times its peak."""
    dim = len(reach)
    count = (512, 48, 16)[dim - 1]
    steps = torch.arange(-count, count + 1, dtype=torch.float64, device=request.domain.device) / count
    samples = kernel_at_lags(smoother, [steps * far for far in reach])
    if not (samples.isfinite().all() and samples.any()):
        raise ValueError("smoother must be finite at every lag, zero included, and not zero everywhere")
    size = [4 * count + 2] * dim
    correlation = torch.fft.irfftn(torch.fft.rfftn(samples, size).abs().square(), size).abs()
    above = (correlation > level * correlation.max()).nonzero()
    lags = torch.minimum(above, size[0] - above).amax(0).tolist()
    return [(lag + 1) / count * far for lag, far in zip(lags, reach, strict=True)]


def _sampled_transfer(smoother: Covariance, lattice: Lattice, torus: Torus, taps: Sequence[int]) -> Tensor:
    steps = [torch.arange(-n, n + 1, device=lattice.pieces.device) for n in taps]
    # A covariance between the origin and −τ is h(τ).
    table = kernel_at_lags(smoother, lattice.lags([-step for step in steps]))
    return torus.transform(table * math.sqrt(math.prod(lattice.spacing)), steps)


def _plain(covariance: Covariance, dim: int) -> Covariance:
    return unwrapped(covariance).in_dimension(dim)


def _smoother(covariance: Covariance) -> Covariance:
    smoothed = unwrapped(covariance)
    assert isinstance(smoothed, SmoothedNoise)
    return smoothed.base
