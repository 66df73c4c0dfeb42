"""The filter that smooths the noise on a lattice: the kernel's convolution root, or the user's smoother."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrf.covariance import Covariance
from torchrf.covariance.isotropy import as_radial
from torchrf.covariance.lags import decay_reach, kernel_at_lags
from torchrf.covariance.smoother import SmoothedNoise
from torchrf.covariance.wrapped import Wrapped
from torchrf.domains import Grid
from torchrf.errors import ToleranceError
from torchrf.expansions.base import Accuracy, Request
from torchrf.expansions.lattice.modes import Torus
from torchrf.expansions.lattice.probing import Target, compare
from torchrf.expansions.lattice.spectrum import (
    EmbeddedSpectrum,
    MixtureSpectrum,
    Spectrum,
    is_mixture,
    mixture_nodes,
    require_nodes,
)
from torchrf.expansions.lattice.spline import Lattice
from torchrf.expansions.lattice.split import SplitSpectrum
from torchrf.expansions.lattice.tabulated import TabulatedMatern
from torchrf.expansions.lattice.white_noise import CellBasis, node_strides
from torchrf.io import stored

# From the fewest cells along each axis that pad enough, the number that the torus gets.
Rounding = Callable[[Sequence[int]], Sequence[int]]


class Filter:
    """A torus of cells around a lattice, and the rule that gives the filter on it at any parameter values."""

    lattice: Lattice
    torus: Torus
    name: str

    @property
    def cell_volume(self) -> float:
        return math.prod(
            step for step, n in zip(self.lattice.spacing, self.torus.shape, strict=True) if n > 1
        )

    def transfer(self, covariance: Covariance) -> Tensor:
        """The filter's real FFT, divided by the number of cells."""
        raise NotImplementedError

    def basis(self, covariance: Covariance) -> CellBasis:
        return CellBasis(self.lattice, self.torus, self.transfer(covariance))

    def target(self, member: Covariance, request: Request) -> Target:
        """The covariance that the paths should have."""
        return Target(member)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        return compare(self.basis(member), self.target(member, request), request)


def make_filter(lattice: Lattice, request: Request, tightness: float, rounded: Rounding) -> Filter:
    """One attempt at a filter on this lattice; a smaller `tightness` pads and resolves more."""
    kind = SampledSmoother if has_smoother(request) else Root
    return kind(lattice, request, tightness, rounded)


def has_smoother(request: Request) -> bool:
    return isinstance(_unwrapped(request.members[0]), SmoothedNoise)


@stored("filter/spectral_root", objects="spectrum lattice torus")
class Root(Filter):
    """The root of the kernel's values on the nodes, which gives exactly those back at any resolution."""

    name = "the kernel's convolution root"

    def __init__(self, lattice: Lattice, request: Request, tightness: float, rounded: Rounding) -> None:
        members = [_plain(member, lattice.dim) for member in request.members]
        on_nodes = isinstance(request.domain, Grid) and not request.derivatives
        level = (0.5 if on_nodes else 0.25) * request.target * tightness
        error = min(level, 0.4 * request.increment_target * tightness)
        self.spectrum: Spectrum
        shape = (
            lattice.shape if lattice.periodic else rounded(_padded(lattice, _reach(members, request, level)))
        )
        require_nodes(math.prod(shape), request)
        self.lattice, self.torus = lattice, Torus(shape, request.domain.device)
        if not is_mixture(members, lattice, request):
            self.spectrum = EmbeddedSpectrum(members, lattice, request, level * tightness)
            self.spectrum.torus, self.spectrum.waves = self.torus, [self.torus]
        elif lattice.periodic:
            self.spectrum = MixtureSpectrum(members, lattice, request, level, error)
        else:
            self.spectrum = _WholeMixture(members, lattice, self.torus, request, error / 20)

    def transfer(self, covariance: Covariance) -> Tensor:
        (power,) = self.spectrum._powers(_plain(covariance, self.lattice.dim))
        # The floor keeps the gradient finite where a power underflows.
        power = power.clamp(min=torch.finfo(power.dtype).tiny ** 0.5)
        return (power / (math.prod(self.torus.shape) * self.torus.copies)).sqrt()

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        if isinstance(request.domain, Grid) and node_strides(self.lattice, request.domain) is None:
            return super().accuracy(member, request)
        return self.spectrum.accuracy(_plain(member, self.lattice.dim), request)


@stored("spectrum/periodic_mixture", numbers="[num_coefficients]")
class _WholeMixture(MixtureSpectrum):
    """A mixture of Gaussians with all its widths on one torus."""

    def __init__(
        self, members: Sequence[Covariance], lattice: Lattice, torus: Torus, request: Request, error: float
    ) -> None:
        whole = Lattice(
            lattice.origin, lattice.spacing, torus.shape, lattice.degree, False, request.domain.device
        )
        self.lattice, self.waves = lattice, [torus]
        self.nodes = mixture_nodes(members, whole, request, error)
        self.split = SplitSpectrum(lattice, self.waves, 0.0)
        self.table = TabulatedMatern.of(members, self.nodes, self.split) if request.varying else None


@stored("filter/sampled_smoother", objects="lattice torus", numbers="level taps")
class SampledSmoother(Filter):
    """wⱼ(x) = √volume · h(x − cⱼ) for the cells' centres cⱼ, with h cut off where it is negligible."""

    name = "the given smoother"

    def __init__(self, lattice: Lattice, request: Request, tightness: float, rounded: Rounding) -> None:
        self.level = request.target * tightness / 8
        reach = smoother_reach(request, self.level)
        self.lattice, self.taps = lattice, _in_cells(reach, lattice)
        shape: Sequence[int] = lattice.shape
        if not lattice.periodic:
            smoothers = [_smoother(member) for member in request.members]
            spans = [_correlated_span(smoother, reach, 2 * self.level, request) for smoother in smoothers]
            pads = _in_cells([max(lengths) for lengths in zip(*spans, strict=True)], lattice)
            shape = rounded([n + pad for n, pad in zip(lattice.shape, pads, strict=True)])
        require_nodes(max(math.prod(shape), math.prod(2 * n + 1 for n in self.taps) / 2), request)
        self.torus = Torus(shape, request.domain.device)

    @property
    def cell_volume(self) -> float:
        return math.prod(self.lattice.spacing)

    def transfer(self, covariance: Covariance) -> Tensor:
        return _sampled_transfer(_smoother(covariance), self.lattice, self.torus, self.taps)

    def target(self, member: Covariance, request: Request) -> Target:
        smoother, own = _smoother(member), self.lattice
        if as_radial(smoother.in_dimension(own.dim)) is not None:
            return Target(member)
        # With no formula for h * h, cells of half the size or less, and no padding spared, stand in for it.
        reach = _reach([smoother], request, self.level / 4)
        factors = [
            max(2, math.ceil((256, 24, 8)[own.dim - 1] * step / far))
            for step, far in zip(own.spacing, reach, strict=True)
        ]
        spacing = [step / k for step, k in zip(own.spacing, factors, strict=True)]
        shape = [n * k for n, k in zip(own.shape, factors, strict=True)]
        fine = Lattice(own.origin, spacing, shape, own.degree, own.periodic, request.domain.device)
        taps = _in_cells(reach, fine)
        if not own.periodic:
            shape = [n + 2 * far for n, far in zip(shape, taps, strict=True)]
        require_nodes(math.prod(shape) / 2, request)
        torus = Torus(shape, request.domain.device)
        reference = CellBasis(fine, torus, _sampled_transfer(smoother, fine, torus, taps))
        # At worst, as for a smoother with jumps, the reference has half the error itself.
        return Target(reference.covariance, 2.0)


def smoother_reach(request: Request, level: float) -> list[float]:
    """Per axis, the lag past which every member's smoother stays below `level` times its peak."""
    return _reach([_smoother(member) for member in request.members], request, level)


def _reach(functions: Sequence[Covariance], request: Request, level: float) -> list[float]:
    domain, found = request.domain, []
    extent = [length or max(domain.extent) or 1.0 for length in domain.extent]
    for function in functions:
        support = function.support(domain.dim)
        reach = decay_reach(function, extent, level, domain.device) if support is None else support.tolist()
        if reach is None:
            raise ToleranceError(
                "the smoother does not decay, so white noise cannot be smoothed with it; give reach= to taper it"
                if has_smoother(request)
                else "the kernel does not decay, so it has no convolution root; use 'fft', 'newton' or 'auto'"
            )
        found.append(reach)
    return [max(lengths) for lengths in zip(*found, strict=True)]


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
    lags = [step.to(lattice.pieces.dtype) * -size for step, size in zip(steps, lattice.spacing, strict=True)]
    table = kernel_at_lags(smoother, lags)
    for axis, (step, n) in enumerate(zip(steps, torus.shape, strict=True), table.dim() - lattice.dim):
        table = table.new_zeros(*table.shape[:axis], n, *table.shape[axis + 1 :]).index_add(
            axis, step % n, table
        )
    axes = tuple(range(-lattice.dim, 0))
    return torch.fft.rfftn(table * math.sqrt(math.prod(lattice.spacing)), dim=axes, norm="forward")


def _in_cells(lengths: Sequence[float], lattice: Lattice) -> list[int]:
    return [math.ceil(length / step) for length, step in zip(lengths, lattice.spacing, strict=True)]


def _padded(lattice: Lattice, reach: Sequence[float]) -> list[int]:
    return [n + pad if n > 1 else 1 for n, pad in zip(lattice.shape, _in_cells(reach, lattice), strict=True)]


def _unwrapped(covariance: Covariance) -> Covariance:
    return covariance.base if isinstance(covariance, Wrapped) else covariance


def _plain(covariance: Covariance, dim: int) -> Covariance:
    return _unwrapped(covariance).in_dimension(dim)


def _smoother(covariance: Covariance) -> Covariance:
    smoothed = _unwrapped(covariance)
    assert isinstance(smoothed, SmoothedNoise)
    return smoothed.base
