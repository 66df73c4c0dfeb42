"""A mixture of Gaussians on a lattice, split by width between a thinly padded torus and a few low modes."""

import math
from collections.abc import Sequence

from torch import Tensor

from torchrf.covariance import Covariance, RationalProfile
from torchrf.covariance.normal_form import factors, terms
from torchrf.covariance.wrapped import TOO_SLOW_TO_WRAP
from torchrf.domains import Grid
from torchrf.errors import ToleranceError
from torchrf.expansions import budget
from torchrf.expansions.base import Request
from torchrf.expansions.lattice.embedding import (
    CirculantEmbedding,
    LatticeExpansion,
    padding_factor,
    reserve_nodes,
    truncation_errors,
)
from torchrf.expansions.lattice.matern_table import MaternTable
from torchrf.expansions.lattice.mixture import (
    GaussianMixture,
    Quadrature,
    as_mixture,
    choose_quadrature,
    count_gaussians,
    decays,
    is_axis_aligned,
)
from torchrf.expansions.lattice.mixture_powers import AlignedPowers, RotatedPowers
from torchrf.expansions.lattice.modes import Torus
from torchrf.expansions.lattice.spline import Lattice
from torchrf.expansions.lattice.split import choose_split
from torchrf.expansions.lattice.synthesis import LatticeBasis
from torchrf.io import stored

# Products multiply the number of Gaussians; past this many, a plain embedding is cheaper.
MOST_GAUSSIANS = 5000
# Rotated ones are summed lag by lag, so a product of them pays only where a plain embedding pads more than this.
LEAST_PADDING = 16


@stored(
    "spectrum/gaussian_mixture",
    objects="lattice nodes=rules modes split=mixture_powers table?",
    tensors="blur?",
    numbers="num_coefficients even",
)
class MixtureEmbedding(LatticeExpansion):
    """A kernel for which `is_gaussian_mixture` holds. It needs little padding at any lengthscale.

    Args:
        errors: What the padding and the cut-off may each cost: in the covariance, and in differences of neighbours.
        torus: Takes all the Gaussians, in place of a split.
        blur: The widths `(d,)` of a normal density with which the kernel is convolved first.
    """

    def __init__(
        self,
        lattice: Lattice,
        request: Request,
        errors: tuple[float, float],
        torus: Torus | None = None,
        blur: Tensor | None = None,
    ) -> None:
        self.lattice, self.blur, members = lattice, blur, request.members
        self.even = is_axis_aligned(members[0]) or lattice.dim == 1
        # The window of a rotated mixture leaves a trace of noise, which would swamp third differences.
        order = _roughness_order(request) if self.even else min(_roughness_order(request), 2)
        error = budget.QUADRATURE * min(errors)
        self.rules = _quadrature(members, lattice, request, error, order, torus, blur)
        if torus or lattice.periodic:
            reserve_nodes(math.prod(lattice.shape), request)
            threshold, self.modes = 0.0, [torus or Torus(lattice.shape, request.domain.device)]
        else:
            mixtures = [self.mixture(member) for member in members]
            split = choose_split(mixtures, lattice, *errors, request.derivatives, order)
            reserve_nodes(split.size(lattice), request)
            threshold, self.modes = split.threshold, split.fourier_modes(lattice, self.even)
        self.mixture_powers = (AlignedPowers if self.even else RotatedPowers)(lattice, self.modes, threshold)
        self.table = MaternTable.of(members, self.rules, self.mixture_powers) if blur is None else None
        self.num_coefficients = sum(part.size for part in self.modes)

    @classmethod
    def on_lattice(
        cls, lattice: Lattice, request: Request, tightness: float, torus: Torus | None = None
    ) -> LatticeExpansion:
        if _plain_embedding_is_cheaper(lattice, request):
            return CirculantEmbedding.on_lattice(lattice, request, tightness, torus)
        return cls(lattice, request, truncation_errors(request, tightness), torus)

    def mixture(self, covariance: Covariance, rules: Sequence[Quadrature] | None = None) -> GaussianMixture:
        """The mixture that the modes stand for."""
        mixture = as_mixture(covariance, rules or self.rules, self.lattice.dim)
        return mixture if self.blur is None else mixture.blurred(self.blur)

    def powers(self, covariance: Covariance) -> list[Tensor]:
        return self.table.powers(covariance) if self.table else self.mixture_powers(self.mixture(covariance))

    def reference(self, member: Covariance, request: Request) -> Covariance | LatticeBasis:
        if self.blur is None and not self.lattice.periodic:
            return member
        # Each Gaussian is wrapped or blurred exactly, so a far finer mixture stands for the kernel.
        error, order = budget.REFERENCE * request.tol, _roughness_order(request)
        rules = _quadrature([member], self.lattice, request, error, order, None, self.blur)
        finer = self.mixture(member, rules)
        if self.blur is not None:
            return finer
        return LatticeBasis(self.lattice, self.modes, self.mixture_powers(finer))


def _plain_embedding_is_cheaper(lattice: Lattice, request: Request) -> bool:
    members = request.members
    if all(len(term.factors) == 1 for term in terms(members[0])):
        return False
    error = budget.QUADRATURE * budget.TRUNCATION_ON_NODES * request.tol
    rules = _quadrature(members, lattice, request, error, _roughness_order(request))
    count = count_gaussians(members[0], rules)
    if count > MOST_GAUSSIANS:
        return True
    if is_axis_aligned(members[0]) or count <= sum(len(rule.logs) for rule in rules):
        return False
    return all(padding_factor(member, lattice.lengths, request) < LEAST_PADDING for member in members)


def _roughness_order(request: Request) -> int:
    """The order of the differences of nodes that show a kernel's roughness; 0 where they need not be kept.

    First differences miss the finest scales once ν > 1, and a field without those looks analytic. Inference
    gains more from few coefficients, and past ν = 3 rounding soon hides the difference.
    """
    shown = isinstance(request.domain, Grid) and not request.varying and request.tol <= 1e-3
    return math.floor(request.smoothness) + 1 if shown and request.smoothness < 3 else 0


def _quadrature(
    members: Sequence[Covariance],
    lattice: Lattice,
    request: Request,
    error: float,
    order: int,
    torus: Torus | None = None,
    blur: Tensor | None = None,
) -> list[Quadrature]:
    """The rule for each factor, for a given relative error on this lattice and in differences of an order."""
    dim, shape = lattice.dim, (torus or lattice).shape
    # Blurring leaves a narrow Gaussian the share (width/σ)^d of its weight.
    finest = min(lattice.spacing) if blur is None else 8 * float(blur.min()) * error ** (1 / dim)
    longest = math.hypot(*(n * step for n, step in zip(shape, lattice.spacing, strict=True)))
    if lattice.periodic:
        if not all(_can_be_wrapped(member, request) for member in members):
            raise ToleranceError(TOO_SLOW_TO_WRAP)
        longest *= 1e20
    moments = -max(request.derivatives, 1, order), dim / 2 * lattice.periodic
    step = 0.45 if request.varying else 0.9
    return choose_quadrature(members, dim, (finest, longest), error, moments, step)


def _can_be_wrapped(member: Covariance, request: Request) -> bool:
    """Whether the sum over a torus's images converges. A rational quadratic kernel falls like r^(−2α)."""
    profiles = [getattr(factor.base, "profile", None) for factor in factors(member)]
    heavy = any(isinstance(p, RationalProfile) and p.alpha < request.domain.dim / 2 + 0.2 for p in profiles)
    return not heavy and all(decays(term, request.domain) for term in terms(member))
