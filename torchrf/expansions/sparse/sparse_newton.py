"""The sparse Newton basis (Schäfer, Katzfuss and Owhadi, 2021; in statistics, Vecchia's approximation).

In P-greedy order the centres fill the domain from coarse to fine, and a late Newton function depends almost only on
the earlier centres near it. So the values at the centres are drawn level by level, each tile given a conditioning
set, in time and memory that grow linearly. The centres are a finite domain's own points, or else are chosen by
`filling`; `pattern` chooses the conditioning sets, `kriging` gives the paths elsewhere, and `measure` the error.
"""

import dataclasses
import math

import torch
from torch import Tensor

from torchrf._core import work
from torchrf._core.execution import readable
from torchrf._core.memory import require_memory
from torchrf._core.trees import map_tensors, same_values
from torchrf.covariance import Covariance
from torchrf.covariance.chart import chart_of
from torchrf.covariance.functional_lists import distinct
from torchrf.covariance.wrapped import Wrapped
from torchrf.domains import FiniteDomain
from torchrf.expansions import budget, costs
from torchrf.expansions.accuracy import extremes, least_increment
from torchrf.expansions.base import Accuracy, Expansion, Request
from torchrf.expansions.refinement import refine
from torchrf.expansions.sparse.basis import SparseBasis, deviations_of, factorise
from torchrf.expansions.sparse.filling import Filling
from torchrf.expansions.sparse.kriging import LocalKriging
from torchrf.expansions.sparse.measure import Measurement, is_rough, measure
from torchrf.expansions.sparse.pattern import BYTES_PER_WEIGHT, SIZES, Pattern, Screening, coarse_to_fine
from torchrf.expansions.sparse.subdomains import Subdomains
from torchrf.expansions.translates.rank import rank_to_fill
from torchrf.io import stored
from torchrf.linalg.tiled_factor import TiledFactor
from torchrf.linalg.tiles import Ordered, Stage

# By dimension, the sites of a subdomain where `tol` holds between the centres, and where it need not.
SITES, FEW_SITES = {1: 64, 2: 144, 3: 512}, {1: 64, 2: 108, 3: 240}
# The least conditioning set at the start, and how far apart the tiles of a colour are. A rough kernel needs more.
USUAL, IF_ROUGH = (0, 1.6), (72, 1.8)


@stored(
    "expansion/sparse_newton",
    objects="stages subdomains",
    tensors="centers history positions? own_points? slack?",
    numbers="jitter num_coefficients",
    caches="factor_cache",
)
@dataclasses.dataclass(eq=False, repr=False)
class SparseNewton(Expansion):
    """f(X) = G⁻¹z at the centres X, for a sparse inverse Cholesky factor G of K(X, X), and local kriging between.

    Attributes:
        centers: From coarse to fine, `(m, d)` in float64. Coefficient k belongs to centre k.
        history: The largest variance of a centre from the k-th on, given its conditioning set: `(m,)`.
    """

    centers: Tensor
    history: Tensor
    stages: list[Stage]
    subdomains: Subdomains
    jitter: float
    positions: Tensor | None
    own_points: Tensor | None
    slack: Tensor | None

    method = "sparse_newton"
    least_cost = costs.SPARSE_PLAN

    def __post_init__(self) -> None:
        self.num_coefficients = len(self.centers)
        # Measuring the plan and drawing from it follow one another, at the same parameters.
        self.factor_cache: tuple[Covariance, TiledFactor] | None = None

    @classmethod
    def obstacle(cls, request: Request) -> str | None:
        if request.domain.dim > 3:
            return "needs 1 to 3 dimensions, as neighbours screen too little in more; use 'auto'"
        return None

    @classmethod
    def cost(cls, request: Request) -> float:
        domain, first = request.domain, request.members[0]
        count, seconds = domain.size, costs.SPARSE_CENTER[domain.own_dim] * max(1, 1e-3 / request.tol) ** 0.4
        if not isinstance(domain, FiniteDomain) or request.derivatives:
            count = (0 if math.isinf(count) else count) + 2 * rank_to_fill(first, request)
            kinds = 1 + domain.dim * request.derivatives
            seconds += 12 * costs.KRIGED_CENTER[domain.own_dim] * kinds**1.5
        # Rough kernels screen less at the finer levels, and analytic ones at all.
        seconds *= 1 if 1 < first.smoothness < 4 else 2.5
        seconds *= costs.WRAPPED_ENTRY if isinstance(first, Wrapped) else 1
        # The centres of the first levels lie far apart, and need the largest conditioning sets.
        return len(request.members) * (costs.SPARSE_PLAN + (count + 3 * min(count, 5000)) * seconds)

    @classmethod
    def plan(cls, request: Request) -> tuple["SparseNewton", Accuracy]:
        """Choose centres and conditioning sets, and enlarge them until `tol` holds."""
        search = _Search(request)
        share = budget.SCREENING_WITH_KRIGING if search.filling else budget.SCREENING[request.domain.own_dim]
        first = Screening(share * request.target, *(IF_ROUGH if is_rough(request) else USUAL))
        remedy = "raise tol, or try another method"
        return refine(request, cls.method, search.attempt, first, search.tighten, remedy, patience=3)

    def basis(self, covariance: Covariance) -> SparseBasis:
        kriging = LocalKriging(covariance, self.centers, self.subdomains, self.jitter, self.slack)
        return SparseBasis(self._factor(covariance), kriging, self.positions, self.own_points)

    def _factor(self, covariance: Covariance) -> TiledFactor:
        probe, kept, known = self.centers[:1], self.factor_cache, None
        if kept is not None and readable(probe) and same_values(kept[0], covariance):
            known = kept[1]
            if not (torch.is_grad_enabled() and covariance(probe, probe).requires_grad):
                return known
            # A user's function may close over a parameter, which only a recorded graph can reach.
            known = None if map_tensors(covariance, Tensor.detach)(probe, probe).requires_grad else known
        return factorise(covariance, self.centers, self.stages, self.jitter, known)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        return self.measurement(member, request).accuracy

    def measurement(self, member: Covariance, request: Request) -> Measurement:
        """What `measure` gives at these parameters."""
        work.spend(costs.MEASURED_CENTER * len(self.centers), "measuring")
        basis = self.basis(member)
        self.factor_cache = member, basis.factor
        return measure(basis, request)

    def remarks(self) -> str:
        given = sum(stage.own.numel() * stage.given.shape[1] for stage in self.stages)
        count = len(self.centers)
        return f"{count} centres, each drawn given {given / count:.0f} others on average"


class _Search:
    """The attempts at one plan."""

    def __init__(self, request: Request) -> None:
        self.request, domain = request, request.domain
        self.members = list(request.members) if request.erratic else extremes(request, 2)
        self.chart, self.jitter = chart_of(request.members[-1], domain), _jitter(request)
        self.nodes = domain.lower[None][:0]
        if isinstance(domain, FiniteDomain):
            size = 1.3 * SIZES[0] * BYTES_PER_WEIGHT * domain.size
            what = f"a sparse factor of {domain.size} points"
            require_memory(size, request.memory_limit, what, "use fewer")
            self.nodes = domain.exact_points
        self.filling: Filling | None = None
        if not len(self.nodes) or request.derivatives:
            # A derivative magnifies the subdomains' disagreement where they blend.
            width = SITES[domain.own_dim] * (1 + request.derivatives)
            analytic = request.members[-1].smoothness == math.inf
            goal = (budget.ANALYTIC_KRIGING if analytic else budget.KRIGING) * request.target
            self.filling = Filling(request, self.members, self.chart, width, self.jitter, goal)
            self.filling.refine()
        self.found: list[Measurement] = []

    def attempt(self, screening: Screening) -> tuple[SparseNewton, Accuracy]:
        request, domain, nodes = self.request, self.request.domain, self.nodes
        points, place = distinct(nodes if self.filling is None else torch.cat([nodes, self.filling.centers]))
        work.spend(costs.ORDERED_CENTER * len(points), f"ordering {len(points)} centres")
        places = self.chart.places(points)
        order, ends = coarse_to_fine(points, places, request)
        ordered, rows = Ordered(places[order], domain.own_dim), torch.as_tensor(order, device=points.device)
        centers = points[rows]
        pattern = Pattern(request, self.members, centers, ordered, self.jitter, screening)
        pattern.build(ends)
        width = self.filling.width if self.filling else FEW_SITES[domain.own_dim]
        subdomains = Subdomains.around(self.chart, ordered, width)
        factor = TiledFactor(pattern.stages, pattern.weights)
        history = deviations_of(factor).square().flip(0).cummax(0).values.flip(0)
        plan = SparseNewton(centers, history, pattern.stages, subdomains, self.jitter, None, None, None)
        if isinstance(domain, FiniteDomain):
            plan.positions, plan.own_points = rows.argsort()[place[: len(nodes)]], domain.points
            plan.slack = (domain.points - nodes).abs().amax(0)
            if domain.spacing is not None:
                plan.slack += 4 * torch.finfo(nodes.dtype).eps * nodes.abs().amax(0)
        plan.factor_cache = self.members[-1], factor
        others = [member for member in request.members if member is not self.members[-1]]
        self.found = [plan.measurement(member, request) for member in (self.members[-1], *others)]
        return plan, Accuracy.worst(each.accuracy for each in self.found)

    def tighten(self, screening: Screening, accuracy: Accuracy) -> Screening | None:
        """Mend what the error came from: too few centres, too narrow subdomains, or too small conditioning sets."""
        request, found = self.request, self.found
        had_all, self.members = len(self.members) == len(request.members), list(request.members)
        if self.filling is not None:
            allowed = budget.KRIGING_AT_WORST * request.target
            unresolved = torch.cat([each.points[each.missing > allowed] for each in found])
            missing = max(float(each.missing.max()) for each in found)
            screened = max(each.screening for each in found)
            is_explained = accuracy.error <= 1.1 * budget.PEAK_MARGIN * (missing + screened)
            count = len(self.filling.centers)
            if not (is_explained and (len(unresolved) or screened > missing / 4)):
                self.filling.width = 4 * self.filling.width // 3
            if len(unresolved):
                self.filling.refine(unresolved)
                if is_explained and screened < missing / 2:
                    # Where no centre would help, as under the jitter, another attempt would only repeat this one.
                    return None if had_all and len(self.filling.centers) == count else screening
        residual = screening.residual * max(0.3 ** (1 + request.derivatives), 0.7 / request.excess(accuracy))
        return Screening(residual, max(2 * screening.smallest, 72), 1.3 * screening.apart)


def _jitter(request: Request) -> float:
    """Noise at the centres keeps the weights of a smooth kernel small, which would magnify earlier errors."""
    increment = min(least_increment(member, request) for member in request.members)
    for_error = budget.SPARSE_JITTER * request.target * 1e-3**request.derivatives
    return min(for_error, 0.05 * request.increment_target * increment)
