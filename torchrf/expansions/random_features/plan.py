"""The plan of a sum of random Fourier features (Rahimi and Recht 2007), with importance sampling."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchrf._core.devices import precise_generator
from torchrf._core.memory import chunks, require_memory
from torchrf._core.work import spend
from torchrf.coefficients import Law
from torchrf.covariance import Anchored, Covariance, Profile
from torchrf.covariance.normal_form import Term
from torchrf.covariance.opaque import Opaque
from torchrf.covariance.thin_plate import ThinPlateProfile
from torchrf.domains import Domain, Grid
from torchrf.expansions import costs
from torchrf.expansions.base import Accuracy, Basis, Expansion, Request
from torchrf.expansions.lattice.mixture_embedding import MixtureEmbedding
from torchrf.expansions.lattice.synthesis import LatticeBasis
from torchrf.expansions.random_features.cosines import SHORT_LINE, FourierBasis
from torchrf.expansions.random_features.ensemble import AnchoredBasis, EnsembleBasis
from torchrf.expansions.random_features.fitted import FittedFrequencies
from torchrf.expansions.random_features.long_range import long_range_error
from torchrf.expansions.random_features.radial import FASTEST, RadialFrequencies, Scales, log_mass
from torchrf.expansions.random_features.separable import SeparableFrequencies
from torchrf.expansions.random_features.sources import (
    FrequencySource,
    SpectralFactor,
    pieces,
    spectral_factor,
)
from torchrf.io import stored


@stored("frequencies/term", objects="sources scales", tensors="frozen", numbers="count lines precise")
class TermFeatures:
    """The features of one term. The frequencies of a product's factors add up, and their weights multiply.

    Args:
        same: The term in each member of the plan.
        count: The number of frequencies.
        lines: How many directions they share.
    """

    def __init__(self, same: Sequence[Term], scales: Scales, count: int, lines: int) -> None:
        self.scales, self.precise = scales, False
        self.sources: list[FrequencySource] = []
        for factors in zip(*map(self._factors, same), strict=True):
            spend(len(same) * costs.FREQUENCY_PLAN, "a table of frequencies")
            self.sources.append(_source(factors, scales, alone=len(same[0].factors) == 1))
            self.precise |= isinstance(factors[0].shape, ThinPlateProfile)
        self.count, self.lines = (count, lines) if self.sources else (1, 1)
        self.frozen: list[Tensor] = []

    def noise(self, shape: tuple[int, ...], generator: torch.Generator | None) -> list[Tensor]:
        """The random numbers for paths of a shape. Factors must be independent, so only one is stratified."""
        size = (*shape, self.count)
        return [source.noise(size, self.lines, k == 0, generator) for k, source in enumerate(self.sources)]

    def features(self, term: Term, noise: list[Tensor], frozen: bool) -> tuple[Tensor, Tensor]:
        """ω/2π `(..., count, d)`, and the amplitudes `(..., count)`."""
        omega = torch.zeros_like(self.scales.extent)[None]
        variance = term.variance * omega.new_full((), 1 / self.count)
        log_weight = variance[..., None].clamp(min=torch.finfo(omega.dtype).tiny).log()
        for source, factor, numbers in zip(self.sources, self._factors(term), noise, strict=True):
            own_omega, own_weight = source.frequencies(factor, numbers, frozen)
            omega, log_weight = omega + own_omega, log_weight + own_weight
        if self.scales.blur is not None:
            left_over = -torch.expm1(-0.5 * (omega.square() @ self.scales.blur.square()))
            log_weight = log_weight + left_over.clamp(min=1e-30).log()
        return omega / (2 * math.pi), (log_weight / 2).exp()

    def accuracy(self, term: Term) -> Accuracy:
        pairs = zip(self.sources, self._factors(term), strict=True)
        found = [source.accuracy(factor) for source, factor in pairs]
        return Accuracy(sum(a.error for a in found), False, sum(a.increments for a in found))

    def _factors(self, term: Term) -> list[SpectralFactor]:
        identity = torch.diag(torch.ones_like(self.scales.extent))
        return [spectral_factor(factor, identity) for factor in term.factors]


@stored(
    "expansion/random_features",
    objects="long_range? groups",
    tensors="origin",
    numbers="memory_limit count lines tol num_features=num_frequencies num_coefficients",
)
class RandomFeatures(Expansion):
    """f = Σⱼ aⱼ (zⱼ cos ωⱼ·x + z′ⱼ sin ωⱼ·x), where Σⱼ aⱼ² δ(ω − ωⱼ) has the kernel's spectrum as its mean."""

    fixed_basis = False

    def __init__(
        self, request: Request, count: int, lines: int, long_range: MixtureEmbedding | None = None
    ) -> None:
        domain = request.domain
        self.long_range, self.count, self.lines = long_range, count, lines
        self.memory_limit = request.memory_limit
        self.origin, self.tol = (domain.lower + domain.upper) / 2, request.tol
        self._require_memory(len(request.members) * count)
        # The host's numbers give every device the same frozen features.
        generator = torch.Generator().manual_seed(0)
        self.groups: list[list[TermFeatures]] = []
        for same in zip(*(pieces(member, domain.dim) for member in request.members), strict=True):
            scales = _scales(same[0][0], request, long_range.blur if long_range else None)
            by_term = zip(*(found for _, found in same), strict=True)
            self.groups.append([TermFeatures(term, scales, count, lines) for term in by_term])
        every = [plan for group in self.groups for plan in group]
        for plan in every:
            plan.frozen = plan.noise((), generator)
        self.num_frequencies = sum(plan.count for plan in every)
        self.num_coefficients = 2 * self.num_frequencies + (long_range.num_coefficients if long_range else 0)

    @classmethod
    def obstacle(cls, request: Request) -> str | None:
        domain = request.domain
        if domain.periodic:
            return "does not serve a periodic Grid; use 'fft' or 'auto'"
        identity = torch.diag(torch.ones_like(domain.lower))
        try:
            for factor in (factor for term in _all_terms(request) for factor in term.factors):
                shape, matrix = spectral_factor(factor, identity)
                if isinstance(shape, Profile):
                    log_mass(shape, matrix.new_zeros(1), len(matrix))
        except ValueError as reason:
            return (
                f"needs a stationary or polyharmonic kernel with a known spectrum, but {reason}; "
                "use 'newton' or 'auto'"
            )
        return None

    @classmethod
    def features_cost(cls, request: Request, count: int) -> float:
        """The part of `cost` for that many frequencies per term."""
        domain, parts = request.domain, sum(bool(term.factors) for term in _all_terms(request))
        per_phase = costs.COSINE[domain.dtype.itemsize] + 0.4 * costs.MULTIPLY_ADD * domain.dim
        per_feature = costs.typical_points(domain) * per_phase
        if isinstance(domain, Grid) and domain.size > SHORT_LINE:
            per_feature = costs.MULTIPLY_ADD * domain.size + 4 * math.sqrt(domain.size) * per_phase
        drawing = costs.TYPICAL_PATHS * count * (costs.FREQUENCY + per_feature)
        return parts * len(request.members) * (costs.FREQUENCY_PLAN + drawing)

    def measured(self, request: Request) -> tuple[Self, Accuracy]:
        """Nothing can be tightened, so a plan that misses `tol` is a `ToleranceError`."""
        accuracy = super().measured(request)[1]
        if request.excess(accuracy) > 1:
            remedy = (
                "the far ends of this spectrum are out of reach, or a kernel of unknown formula is not isotropic or "
                "has derivatives=. Raise tol, lower a ThinPlateKernel's omega0, or use 'cholesky' or 'newton'"
            )
            raise request.out_of_reach(self.method, request.with_margin(accuracy), remedy)
        return self, accuracy

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        # Each term's error is relative to its own variance, so the worst of them holds for the sum.
        worst = Accuracy.worst(
            plan.accuracy(term)
            for group, (_, found) in zip(self.groups, pieces(member, request.domain.dim), strict=True)
            for plan, term in zip(group, found, strict=True)
        )
        lattice = long_range_error(self.long_range, member, request) if self.long_range else 0.0
        return Accuracy(worst.error + lattice, False, worst.increments)

    def basis(self, covariance: Covariance) -> EnsembleBasis:
        parts, plan = self._parts(covariance, None, None), self.long_range
        if plan is None:
            return EnsembleBasis(parts, covariance, None)
        blurred = plan.mixture(covariance)
        lattice = LatticeBasis(plan.lattice, plan.modes, plan.mixture_powers(blurred))
        return EnsembleBasis([lattice, *parts], covariance, blurred)

    def draw(
        self, basis: Basis, law: Law, shape: torch.Size, domain: Domain, generator: torch.Generator | None
    ) -> tuple[Basis, Tensor]:
        assert isinstance(basis, EnsembleBasis)
        self._require_memory(math.prod(shape) * self.num_frequencies)
        features = self._parts(basis.kernel, shape, precise_generator(generator))
        parts = basis.parts[: self.long_range is not None] + features
        return super().draw(EnsembleBasis(parts, basis.kernel, basis.blurred), law, shape, domain, generator)

    def remarks(self) -> str:
        lines = f" on {self.lines} lines" if self.lines < self.count else ""
        text = (
            f"each path draws its own {self.num_frequencies} frequencies{lines}, so the covariance is that of the "
            "ensemble and the law is Gaussian only in the limit of many; path(z) uses one frozen draw"
        )
        if self.long_range:
            nodes = " x ".join(map(str, self.long_range.lattice.shape))
            text += f"; the long-range components come from a fixed lattice of {nodes} nodes"
        sources = [source for group in self.groups for plan in group for source in plan.sources]
        if any(isinstance(s, RadialFrequencies) and s.unresolved() > 10 * self.tol for s in sources):
            text += f"; lags under about {1e3 / FASTEST:g} of the domain's size are not resolved"
        return text

    def _parts(
        self, covariance: Covariance, shape: torch.Size | None, generator: torch.Generator | None
    ) -> list[Basis]:
        """New features for paths of a shape or, without one, the frozen features."""
        parts: list[Basis] = []
        batch, dim = covariance.batch_shape, self.origin.shape[0]
        samples = 1 if shape is None else math.prod(shape[: len(shape) - len(batch)])
        members = batch if shape is None else shape[len(shape) - len(batch) :]
        for group, (anchored, found) in zip(self.groups, pieces(covariance, dim), strict=True):
            blocks = []
            width = sum([plan.count for plan in group])
            for rows in chunks(samples, 2 * width * dim * math.prod(members), self.origin.device):
                leading, cycles, amplitudes = (rows.stop - rows.start, *members), [], []
                for plan, term in zip(group, found, strict=True):
                    noise = plan.frozen if shape is None else plan.noise(leading, generator)
                    own_cycles, own_amplitudes = plan.features(term, noise, shape is None)
                    cycles.append(own_cycles.expand(*leading, plan.count, dim))
                    amplitudes.append(own_amplitudes.expand(*leading, plan.count))
                blocks.append((torch.cat(cycles, -2), torch.cat(amplitudes, -1)))
            full = batch if shape is None else shape
            basis = FourierBasis(
                torch.cat([block[0] for block in blocks]).reshape(*full, width, dim),
                torch.cat([block[1] for block in blocks]).reshape(*full, width),
                self.origin,
                anchored is not None or any(plan.precise for plan in group),
            )
            parts.append(basis if anchored is None else AnchoredBasis(basis, anchored))
        return parts

    def _require_memory(self, count: int) -> None:
        size = 8 * count * (self.origin.shape[0] + 3)
        remedy = "draw the paths in batches or use fewer frequencies"
        require_memory(size, self.memory_limit, f"drawing {count} frequencies", remedy)


def _all_terms(request: Request) -> list[Term]:
    return [term for _, found in pieces(request.members[0], request.domain.dim) for term in found]


def _source(factors: Sequence[SpectralFactor], scales: Scales, alone: bool) -> FrequencySource:
    if isinstance(factors[0].shape, Profile):
        return RadialFrequencies(factors, scales, alone)
    if isinstance(factors[0].shape, Opaque):
        return FittedFrequencies(factors, scales)
    return SeparableFrequencies(factors)


def _scales(anchored: Anchored | None, request: Request, blur: Tensor | None) -> Scales:
    domain = request.domain
    corners = torch.stack([domain.lower, domain.upper])
    if anchored is not None:
        corners = torch.cat([corners, anchored.anchors.to(corners)])
    spacing = None if domain.spacing is None else corners.new_tensor(domain.spacing)
    return Scales(corners.amax(0) - corners.amin(0), spacing, blur, request.target, request.derivatives)
