"""Drawing the frequencies of a radial profile.

The log-radius t = ln |ω| is drawn from a table q(t) that gives every scale its share of frequencies, however little
variance it carries. Each is then weighted by mass(t)/q(t), which keeps the covariance exact. Increments at
small lags and derivatives thus come from many frequencies rather than from a rare huge one, and parameters such as ν
act through smooth weights.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrf.covariance import GaussianProfile, MaternProfile, PolyharmonicProfile, Profile
from torchrf.covariance.radial_convolution import ConvolvedProfile
from torchrf.covariance.thin_plate import ThinPlateProfile
from torchrf.expansions import budget
from torchrf.expansions.base import Accuracy
from torchrf.expansions.random_features.sources import (
    FrequencySource,
    SpectralFactor,
    lowest_frequency,
    uniform,
    unit_vectors,
)
from torchrf.io import stored

# Tables cover |t| up to this, beyond which |ω|² overflows.
LOG_REACH = 300.0
# Float64 resolves phases of up to this many radians across the domain. Higher frequencies are lowered to it.
FASTEST = 1e12
# Log-frequencies are spread evenly up to this many radians across a continuous domain.
FINE = 2e4
# The steps of the most evenly spread sequences of points in one and two dimensions.
SPREADS = {2: [0.6180339887498949], 3: [0.7548776662466927, 0.5698402909980532]}


@stored("frequencies/resolution", tensors="extent spacing? smoothing_length=blur?", numbers="tol derivatives")
class Scales(NamedTuple):
    """What the frequencies must serve. Lengths are per axis, `(d,)`.

    Attributes:
        extent: The sides of a box around the domain and any anchors.
        spacing: That of a Grid.
        blur: The width of the Gaussian whose transform is the share of each frequency that a lattice draws.
    """

    extent: Tensor
    spacing: Tensor | None
    blur: Tensor | None
    tol: float
    derivatives: int


def log_mass(profile: Profile, t: Tensor, dim: int) -> Tensor:
    """The log of the variance per unit of t = ln |ω|, at t `(..., *batch, n)`."""
    half = dim / 2
    shell = math.log(2) + half * math.log(math.pi) - math.lgamma(half) + dim * t
    if isinstance(profile, MaternProfile):
        nu = profile.nu[..., None] if isinstance(profile.nu, Tensor) else t.new_full((), profile.nu)
        peak = (nu + half).lgamma() - nu.lgamma() - half * (2 * math.pi * nu).log()
        return shell + peak - (nu + half) * torch.logaddexp(2 * t - (2 * nu).log(), t.new_zeros(()))
    if isinstance(profile, GaussianProfile):
        return shell - half * math.log(2 * math.pi) - (2 * t).exp() / 2
    if isinstance(profile, ThinPlateProfile):
        return torch.where(t > math.log(lowest_frequency(profile, dim)), math.log(2 * dim) - 2 * t, -1e4)
    if isinstance(profile, PolyharmonicProfile):
        return shell + profile.density(t.new_ones(1), dim).log() - (dim + profile.exponent) * t
    if isinstance(profile, ConvolvedProfile):
        halving = math.log(2) * profile.compact
        return 2 * log_mass(profile.base, t - halving, dim) - shell + dim * (math.log(2 * math.pi) + halving)
    if type(profile).density is Profile.density:
        raise ValueError(f"the spectrum of its {type(profile).__name__} part is not known")
    density, tiny = profile.density((2 * t).exp(), dim), torch.finfo(t.dtype).tiny
    return torch.where((density > tiny) & density.isfinite(), shell + density.clamp(min=tiny).log(), -1e4)


@stored(
    "frequencies/radial",
    objects="scales",
    tensors="edges log_density reference?",
    numbers="dim step smoothness order slow_from floor low_frequency_mass=lump first last held",
)
class RadialFrequencies(FrequencySource):
    """The table q(t) for one factor of every member of a plan.

    Args:
        factors: Unbatched.
        alone: Whether the factor is a whole term. The weights of a product multiply, so they are kept even.
    """

    def __init__(self, factors: Sequence[SpectralFactor], scales: Scales, alone: bool) -> None:
        profile, matrix = _profile(factors[0]), factors[0].matrix
        self.dim, self.scales = matrix.shape[0], scales
        self.step = min(1 / 16, 0.5 / math.sqrt(self.dim))
        self.smoothness = min(_profile(factor).smoothness for factor in factors)
        self.order = math.ceil(min(self.smoothness, max(2, scales.derivatives) + 1)) - 1
        span = max(_length(factor, scales.extent) for factor in factors)
        self.slow_from = math.log(FASTEST / span)
        self.floor, self.lump = -LOG_REACH, 0.0
        if isinstance(profile, ThinPlateProfile):
            self.floor = math.log(lowest_frequency(profile, self.dim))
        elif isinstance(profile, PolyharmonicProfile):
            # Once anchored, all lower frequencies give the same polynomials, so the first cell stands for them.
            gap = 2 * profile.drift_degree + 2 - profile.exponent
            lumped = budget.LOWEST_FREQUENCIES * min(scales.tol, 1e-3)
            self.floor = math.log(lumped) / (2 + gap) - math.log(span)
            self.lump = -math.log(-math.expm1(-gap * self.step))

        t = self._midpoints(matrix)
        chosen = factors if len(factors) <= 8 else [factors[k * (len(factors) - 1) // 7] for k in range(8)]
        needs = torch.stack([self._needs(factor, t) for factor in chosen]).mean(0)
        level = budget.SPECTRAL_TAILS * min(scales.tol, 1e-3) / len(chosen)
        kept = ((needs.cumsum(1) > level) & (needs.flip(1).cumsum(1).flip(1) > level)).any(0).nonzero()
        self.first, self.last = (0 if self.floor > -LOG_REACH else int(kept[0])), int(kept[-1]) + 1
        chances = sum(self._chances(factor, t, needs, alone) for factor in chosen)
        assert isinstance(chances, Tensor)
        chances = chances[self.first : self.last] + 1e-12
        self.edges = torch.nn.functional.pad(chances.cumsum(0) / chances.sum(), (1, 0))
        self.log_density = (self.edges.diff() / self.step).log()
        self.log_density[0] -= self.lump

        # Moving the frequencies of a rough field with its lengthscale would give gradients of infinite variance.
        self.held = (
            self.smoothness <= 2
            and not isinstance(profile, ThinPlateProfile)
            and all(int(torch.linalg.matrix_rank(factor.matrix)) == self.dim for factor in factors)
        )
        self.reference = _common_matrix(factors) if self.held else None

    def noise(
        self, shape: tuple[int, ...], lines: int, stratified: bool, generator: torch.Generator | None
    ) -> Tensor:
        """For features of shape `(..., n)` on that many lines, a quantile and a unit vector: `(..., n, 1 + k)`."""
        *paths, count = shape
        quantiles = uniform(shape, self.edges, generator)
        steps = torch.arange(count, device=self.edges.device)
        if stratified:
            quantiles = (steps + quantiles) / count
        if stratified and self.dim in SPREADS:
            # A random shift makes each direction uniform, and leaves those of similar radius well spread.
            turns = [
                (step * steps[:lines].to(quantiles) + uniform((*paths, 1), quantiles, generator)).frac()
                for step in SPREADS[self.dim]
            ]
            columns = [(2 * math.pi * turns[0]).cos(), (2 * math.pi * turns[0]).sin()]
            if self.dim == 3:
                height = 2 * turns[1] - 1
                columns = [*[column * (1 - height**2).sqrt() for column in columns], height]
            directions = torch.stack(columns, -1)
        else:
            directions = unit_vectors((*paths, lines, self.dim), quantiles, generator)
        directions = directions if lines == count else directions[..., steps % lines, :]
        return torch.cat([quantiles[..., None], directions], -1)

    def frequencies(self, factor: SpectralFactor, noise: Tensor, frozen: bool) -> tuple[Tensor, Tensor]:
        quantiles, directions, matrix = noise[..., 0].contiguous(), noise[..., 1:], factor.matrix
        cell = (torch.searchsorted(self.edges, quantiles, right=True) - 1).clamp(0, len(self.edges) - 2)
        low, high = self.edges[cell], self.edges[cell + 1]
        t = self.floor + self.step * (self.first + cell + (quantiles - low) / (high - low))
        # Lowering a frequency keeps its share of the highest derivative that exists; lower ones do not notice.
        slowing = (t - self.slow_from).clamp(min=0).floor()
        radius, log_weight = (t - slowing).exp(), 2 * self.order * slowing - self.log_density[cell]
        present = matrix.detach() if self.held and matrix.requires_grad else None
        reference = self.reference if frozen else present
        if reference is not None:
            stretch = torch.linalg.solve_ex(matrix @ matrix.mT, matrix @ reference.mT)[0].mT
            log_stretch = (directions @ stretch).square().sum(-1).log() / 2
            t = t + log_stretch
            log_weight = log_weight + torch.linalg.slogdet(stretch)[1][..., None] - self.dim * log_stretch
            matrix = reference if self.dim == matrix.shape[-1] else stretch @ matrix
        return radius[..., None] * (directions @ matrix), log_weight + log_mass(_profile(factor), t, self.dim)

    def accuracy(self, factor: SpectralFactor) -> Accuracy:
        """The share of the spectrum that lies outside the table, and what its lower end changes."""
        profile, t = _profile(factor), self._midpoints(factor.matrix)
        needs, span = self._needs(factor, t), _length(factor, self.scales.extent)
        missed = needs[:, : self.first].sum(1) + needs[:, self.last :].sum(1)
        orders = t.new_tensor([0, 0, *range(1, self.order + 1)])
        missed += needs[:, -1] / (2 * (profile.smoothness - orders).clamp(min=1e-9) * self.step)
        error = float(max([missed[0], *missed[2 : 2 + self.scales.derivatives]]))
        slowest = math.exp(self.floor) * span
        if isinstance(profile, PolyharmonicProfile):
            error += slowest ** (2 * profile.drift_degree + 4 - profile.exponent)
            error += 1e-14 * slowest ** (-profile.exponent / 2)
        elif isinstance(profile, ThinPlateProfile):
            error += 0 if profile.exact else (slowest * profile.omega0 * span) ** 2 / (8 * self.dim + 16)
        elif not profile.compact:
            total = log_mass(profile, t, self.dim).exp().sum() * self.step
            error = max(error, abs(float(total / profile(t.new_zeros(1, 1))[0]) - 1))
        return Accuracy(error, False, 0.0 if self.scales.spacing is None else float(missed[1]))

    def unresolved(self) -> float:
        """The chance that a frequency is lowered."""
        cell = math.floor((self.slow_from + 1 - self.floor) / self.step) - self.first
        return 1 - float(self.edges[min(max(cell, 0), len(self.edges) - 1)])

    def _midpoints(self, like: Tensor) -> Tensor:
        count = math.floor((LOG_REACH - self.floor) / self.step)
        return self.floor + self.step * (torch.arange(count, dtype=like.dtype, device=like.device) + 0.5)

    def _needs(self, factor: SpectralFactor, t: Tensor) -> Tensor:
        """Each cell's share of the variance of values, of increments at a small lag, and of each derivative."""
        profile, scales = _profile(factor), self.scales
        mass = log_mass(profile, t, self.dim)
        mass[0] += self.lump
        slow = (t + math.log(_length(factor, scales.extent))).clamp(max=0)
        lag = _length(factor, 1e-6 * scales.extent if scales.spacing is None else scales.spacing)
        # Anchoring leaves little of a low frequency, in values and in derivatives up to the drift's degree.
        orders = range(self.order + 1)
        rows = [mass + 2 * k * t + 2 * max(profile.drift_degree + 1 - k, 0) * slow for k in orders]
        increments = mass + 2 * (t + math.log(lag)).clamp(max=0) + 2 * max(profile.drift_degree, 0) * slow
        return torch.stack([rows[0], increments, *rows[1:]]).softmax(1)

    def _chances(self, factor: SpectralFactor, t: Tensor, needs: Tensor, alone: bool) -> Tensor:
        scales, values = self.scales, needs[0]
        if scales.blur is not None and alone:
            width = _length(factor, scales.blur) / math.sqrt(self.dim)
            values = values * -torch.expm1(-((t.exp() * width) ** 2) / 2)
            values = values / values.sum()
        middle = float(t[(values.cumsum(0) < 0.5).sum()])
        if scales.spacing is None:
            finest = max(math.log(FINE / _length(factor, scales.extent)), middle + 4)
        else:
            finest = max(math.log(8 / _length(factor, scales.spacing)), middle + 1)
        # Past the finest scale the chances fall no faster than the variance, so no weight is an outlier.
        even = (t >= middle) * torch.exp(-min(2 * self.smoothness, 1.0) * (t - finest).clamp(min=0))
        roughness = self.smoothness - scales.derivatives
        extras = [(0.2, values.sqrt()), (0.8 if roughness <= 1 else 0.2 if roughness <= 3 else 0.0, even)]
        extras += [(0.5 / self.order, row) for row in needs[2:]]
        extras += [(0.2, needs[1])] if scales.spacing is not None else []
        return values + (1.0 if alone else 0.15) * sum(share * row / row.sum() for share, row in extras)


def _profile(factor: SpectralFactor) -> Profile:
    assert isinstance(factor.shape, Profile)
    return factor.shape


def _length(factor: SpectralFactor, sides: Tensor) -> float:
    """The diagonal of a box, in the units of a factor's profile."""
    return float((factor.matrix * sides).norm()) or 1.0


def _common_matrix(factors: Sequence[SpectralFactor]) -> Tensor | None:
    """A matrix whose frequencies serve all members by weights alone, if they are alike enough for that."""
    matrices = torch.stack([factor.matrix for factor in factors])
    reference = matrices[matrices.flatten(1).norm(dim=1).median(0).indices]
    logs = torch.linalg.svdvals(reference @ torch.linalg.pinv(matrices)).log()
    alike = logs.mean(1).abs().max() < 2.5 and (logs - logs.mean(1, keepdim=True)).norm(dim=1).max() < 1.5
    return reference if alike else None
