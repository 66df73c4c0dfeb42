"""The plan of a sum of random waves."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchrf._core.memory import chunks, require_memory
from torchrf.covariance import Anchored, Covariance, Profile
from torchrf.covariance.opaque import Opaque
from torchrf.covariance.thin_plate import ThinPlateProfile
from torchrf.domains import Domain, Grid
from torchrf.expansions.base import Accuracy, Basis, Expansion, Request
from torchrf.expansions.costs import TYPICAL_PATHS, typical_points
from torchrf.expansions.random_features.cosines import SHORT_LINE, WaveBasis
from torchrf.expansions.random_features.ensemble import AnchoredBasis, EnsembleBasis
from torchrf.expansions.random_features.fitted import FittedFrequencies
from torchrf.expansions.random_features.long_range import WideScales
from torchrf.expansions.random_features.radial import FASTEST, RadialFrequencies, Scales, log_mass
from torchrf.expansions.random_features.separable import SeparableFrequencies
from torchrf.expansions.random_features.terms import Term, pieces, terms
from torchrf.io import stored

if TYPE_CHECKING:
    from torchrf.coefficients import Law


@stored("frequencies/term", objects="sources scales", tensors="frozen", numbers="count lines precise")
class TermWaves:
    """The waves of one term. The frequencies of a product's factors add up, and their weights multiply.

    Args:
        same: The term in each member of the plan.
        count: The number of waves.
        lines: How many directions they share.
    """

    def __init__(self, same: Sequence[Term], scales: Scales, count: int, lines: int) -> None:
        alone = len(same[0].factors) == 1
        self.sources = [
            RadialFrequencies(factors, scales, alone)
            if isinstance(factors[0].shape, Profile)
            else FittedFrequencies(factors, scales)
            if isinstance(factors[0].shape, Opaque)
            else SeparableFrequencies(factors)
            for factors in zip(*(term.factors for term in same), strict=True)
        ]
        self.count, self.lines = (count, lines) if self.sources else (1, 1)
        self.precise = any(isinstance(factor.shape, ThinPlateProfile) for factor in same[0].factors)
        self.scales = scales
        self.frozen: list[Tensor] = []

    def noise(self, shape: tuple[int, ...], generator: torch.Generator | None) -> list[Tensor]:
        """The random numbers for paths of a shape. Factors must be independent, so only one is stratified."""
        size = (*shape, self.count)
        return [source.noise(size, self.lines, k == 0, generator) for k, source in enumerate(self.sources)]

    def waves(self, term: Term, noise: list[Tensor], frozen: bool) -> tuple[Tensor, Tensor]:
        """ω/2π `(..., count, d)`, and the amplitudes `(..., count)`."""
        omega = torch.zeros_like(self.scales.extent)[None]
        log_weight = (term.variance[..., None] / self.count).clamp(min=torch.finfo(omega.dtype).tiny).log()
        for source, factor, numbers in zip(self.sources, term.factors, noise, strict=True):
            own_omega, own_weight = source.waves(factor, numbers, frozen)
            omega, log_weight = omega + own_omega, log_weight + own_weight
        if self.scales.blur is not None:
            left_over = -torch.expm1(-0.5 * (omega.square() @ self.scales.blur.square()))
            log_weight = log_weight + left_over.clamp(min=1e-30).log()
        return omega / (2 * math.pi), (log_weight / 2).exp()

    def accuracy(self, term: Term) -> Accuracy:
        found = [source.accuracy(factor) for source, factor in zip(self.sources, term.factors, strict=True)]
        return Accuracy(sum(a.error for a in found), False, sum(a.increments for a in found))


@stored(
    "expansion/random_features",
    objects="long_range=wide? groups",
    tensors="origin",
    numbers="memory_limit count lines tol num_features=num_waves num_coefficients",
)
class RandomWaves(Expansion):
    """f = Σⱼ aⱼ (zⱼ cos ωⱼ·x + z′ⱼ sin ωⱼ·x), where Σⱼ aⱼ² δ(ω − ωⱼ) has the kernel's spectrum as its mean."""

    fixed_basis = False

    def __init__(self, request: Request, count: int, lines: int, wide: WideScales | None = None) -> None:
        domain = request.domain
        self.wide, self.memory_limit, self.count, self.lines = wide, request.memory_limit, count, lines
        self.origin, self.tol = (domain.lower + domain.upper) / 2, request.tol
        self._require_memory(len(request.members) * count)
        generator = torch.Generator(domain.device).manual_seed(0)
        self.groups: list[list[TermWaves]] = []
        for same in zip(*(pieces(member) for member in request.members), strict=True):
            scales = _scales(same[0], request, wide)
            by_term = zip(*(self._terms(piece) for piece in same), strict=True)
            self.groups.append([TermWaves(term, scales, count, lines) for term in by_term])
        every = [waves for group in self.groups for waves in group]
        for waves in every:
            waves.frozen = waves.noise((), generator)
        self.num_waves = sum(waves.count for waves in every)
        self.num_coefficients = 2 * self.num_waves + (wide.size if wide else 0)

    @classmethod
    def require_served(cls, request: Request) -> None:
        """Raise ValueError for a job that random waves do not serve."""
        domain = request.domain
        if isinstance(domain, Grid) and domain.periodic:
            raise ValueError(f"method {cls.method!r} does not serve a periodic Grid; use 'fft' or 'auto'")
        try:
            for piece in pieces(request.members[0]):
                for term in terms(piece, torch.diag(torch.ones_like(domain.lower))):
                    for shape, matrix in term.factors:
                        if isinstance(shape, Profile):
                            log_mass(shape, matrix.new_zeros(1), len(matrix))
        except ValueError as reason:
            raise ValueError(
                f"method {cls.method!r} needs a stationary or polyharmonic kernel with a known spectrum, but "
                f"{reason}; use 'newton' or 'auto'"
            ) from None

    @classmethod
    def waves_cost(cls, request: Request, count: int) -> float:
        """The part of `cost` for that many waves per term."""
        try:
            cls.require_served(request)
        except ValueError:
            return math.inf
        domain, member = request.domain, request.members[0]
        identity = torch.diag(torch.ones_like(domain.lower))
        parts = sum(bool(term.factors) for piece in pieces(member) for term in terms(piece, identity))
        per_phase = (2.5e-9 if domain.dtype == torch.float32 else 4.5e-9) + 2e-11 * domain.dim
        per_wave = typical_points(domain) * per_phase
        if isinstance(domain, Grid) and domain.size > SHORT_LINE:
            per_wave = 5e-11 * domain.size + 4 * math.sqrt(domain.size) * per_phase
        return parts * len(request.members) * (0.01 + TYPICAL_PATHS * count * (3e-7 + per_wave))

    def measured(self, request: Request) -> Accuracy:
        """The accuracy over all members, or a `ToleranceError`."""
        accuracy = Accuracy.worst(self.accuracy(member, request) for member in request.members)
        if not request.accepts(accuracy):
            remedy = (
                "the far ends of this spectrum are out of reach, or a kernel of unknown formula is not isotropic or "
                "has derivatives=. Raise tol, lower a ThinPlateKernel's omega0, or use 'cholesky' or 'newton'"
            )
            raise request.out_of_reach(self.method, accuracy, remedy)
        return accuracy

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        # Each term's error is relative to its own variance, so the worst of them holds for the sum.
        worst = Accuracy.worst(
            waves.accuracy(term)
            for group, piece in zip(self.groups, pieces(member), strict=True)
            for waves, term in zip(group, self._terms(piece), strict=True)
        )
        lattice = self.wide.accuracy(member, request).error if self.wide else 0.0
        return Accuracy(worst.error + lattice, False, worst.increments)

    def basis(self, covariance: Covariance) -> EnsembleBasis:
        parts = self._parts(covariance, None, None)
        if self.wide is None:
            return EnsembleBasis(parts, covariance, None)
        lattice, blurred = self.wide.basis(covariance)
        return EnsembleBasis([lattice, *parts], covariance, blurred)

    def draw(
        self, basis: Basis, law: "Law", shape: torch.Size, domain: Domain, generator: torch.Generator | None
    ) -> tuple[Basis, Tensor]:
        assert isinstance(basis, EnsembleBasis)
        self._require_memory(math.prod(shape) * self.num_waves)
        parts = basis.parts[: self.wide is not None] + self._parts(basis.kernel, shape, generator)
        return super().draw(EnsembleBasis(parts, basis.kernel, basis.blurred), law, shape, domain, generator)

    def remarks(self) -> str:
        lines = f" on {self.lines} lines" if self.lines < self.count else ""
        text = (
            f"each path draws its own {self.num_waves} frequencies{lines}, so the covariance is that of the ensemble "
            "and the law is Gaussian only in the limit of many; path(z) uses one frozen draw"
        )
        if self.wide:
            nodes = " x ".join(map(str, self.wide.lattice.shape))
            text += f"; the wide scales come from a fixed lattice of {nodes} nodes"
        sources = [source for group in self.groups for waves in group for source in waves.sources]
        if any(source.unresolved() > 10 * self.tol for source in sources):
            text += f"; lags under about {1e3 / FASTEST:g} of the domain's size are not resolved"
        return text

    def _terms(self, piece: Covariance) -> list[Term]:
        return terms(piece, torch.diag(torch.ones_like(self.origin)))

    def _parts(
        self, covariance: Covariance, shape: torch.Size | None, generator: torch.Generator | None
    ) -> list[Basis]:
        """New waves for paths of a shape or, without one, the frozen waves."""
        parts: list[Basis] = []
        batch, dim = covariance.batch_shape, self.origin.shape[0]
        samples = 1 if shape is None else math.prod(shape[: len(shape) - len(batch)])
        members = batch if shape is None else shape[len(shape) - len(batch) :]
        for group, piece in zip(self.groups, pieces(covariance), strict=True):
            found, blocks = self._terms(piece), []
            width = sum([waves.count for waves in group])
            for rows in chunks(samples, 2 * width * dim * math.prod(members), self.origin.device):
                leading, cycles, amplitudes = (rows.stop - rows.start, *members), [], []
                for waves, term in zip(group, found, strict=True):
                    noise = waves.frozen if shape is None else waves.noise(leading, generator)
                    own_cycles, own_amplitudes = waves.waves(term, noise, shape is None)
                    cycles.append(own_cycles.expand(*leading, waves.count, dim))
                    amplitudes.append(own_amplitudes.expand(*leading, waves.count))
                blocks.append((torch.cat(cycles, -2), torch.cat(amplitudes, -1)))
            full = batch if shape is None else shape
            basis = WaveBasis(
                torch.cat([block[0] for block in blocks]).reshape(*full, width, dim),
                torch.cat([block[1] for block in blocks]).reshape(*full, width),
                self.origin,
                isinstance(piece, Anchored) or any(waves.precise for waves in group),
            )
            parts.append(AnchoredBasis(basis, piece) if isinstance(piece, Anchored) else basis)
        return parts

    def _require_memory(self, waves: int) -> None:
        size = 8 * waves * (self.origin.shape[0] + 3)
        remedy = "draw the paths in batches or use fewer frequencies"
        require_memory(size, self.memory_limit, f"drawing {waves} frequencies", remedy)


def _scales(piece: Covariance, request: Request, wide: WideScales | None) -> Scales:
    domain = request.domain
    corners = torch.stack([domain.lower, domain.upper])
    if isinstance(piece, Anchored):
        corners = torch.cat([corners, piece.anchors.to(corners)])
    spacing = corners.new_tensor(domain.spacing) if isinstance(domain, Grid) else None
    blur = wide.blur if wide else None
    return Scales(corners.amax(0) - corners.amin(0), spacing, blur, request.target, request.derivatives)
