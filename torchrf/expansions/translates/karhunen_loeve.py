"""The Karhunen-Loève expansion (Schaback and Porcu, section 3).

A fine Newton basis N spans the leading eigenfunctions. With V Λ Vᵀ = ∫ N Nᵀ, the functions Vᵀ N are orthogonal both
in the kernel's Hilbert space and in L², so they are √λₖ φₖ for the kernel that N reproduces. They are translates
of the kernel, so no value off the quadrature nodes is interpolated, and the truncation variance is never negative.
"""

import math
from typing import Self

import torch
from torch import Tensor

from torchrf._core.checks import as_count
from torchrf._core.memory import chunks
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.domains import FiniteDomain
from torchrf.errors import MemoryLimitError, ToleranceError
from torchrf.expansions import budget
from torchrf.expansions.accuracy import Truncation, largest_variances
from torchrf.expansions.base import Accuracy, Expansion, Request
from torchrf.expansions.refinement import refine
from torchrf.expansions.translates.basis import TranslateBasis
from torchrf.expansions.translates.newton import CenterSearch, mean_kernel
from torchrf.io import stored
from torchrf.operators import functionals

# This many centres give the first twenty eigenvalues of a rough kernel on a line to about 0.1%.
LEAST_CENTERS = 640
# Under `rank=`, centres per term, while that makes no more than `PLENTY_OF_CENTERS`.
CENTERS_PER_TERM = 6
PLENTY_OF_CENTERS = 2500


@stored(
    "expansion/karhunen_loeve",
    objects="sites",
    tensors="mixing eigenvalues",
    numbers="jitter fixed_size num_coefficients",
)
class KarhunenLoeve(Expansion):
    """f = Σ √λₖ φₖ zₖ, where ∫ K(x, y) φₖ(y) dy = λₖ φₖ(x): the least mean truncation variance for its length.

    The combinations of translates stay as planned. At other parameters they are made orthonormal again, which keeps
    the covariance right and the gradients finite where eigenvalues coincide.

    Attributes:
        eigenvalues: λ for the Lebesgue measure on the domain, largest first, at the parameters of the plan: `(m,)`,
            or one row for each member of a batch. A Grid stands for its box, and each point of a point set for an
            equal share of their bounding box.
    """

    method = "karhunen_loeve"

    def __init__(
        self, sites: FunctionalList, mixing: Tensor, jitter: float, eigenvalues: Tensor, fixed_size: bool
    ) -> None:
        self.sites, self.mixing, self.jitter = sites, mixing, jitter
        self.eigenvalues, self.fixed_size, self.num_coefficients = eigenvalues, fixed_size, mixing.shape[1]

    @classmethod
    def plan(cls, request: Request, *, rank: int | None = None) -> tuple[Self, Accuracy]:
        """Keep the fewest terms for which `tol` holds, or `rank` of them."""
        search = _centers(request, None if rank is None else as_count(rank, "rank"))
        sites, jitter, members = search.sites, search.jitter, request.members
        fine = TranslateBasis(mean_kernel(members, request), sites, jitter)
        rule = request.domain.quadrature(max(4096, 4 * len(sites)))
        values, vectors = torch.linalg.eigh(_inner_products(fine, *rule))
        values, vectors = values.flip(0).clamp(min=0), vectors.flip(1)
        mixing = torch.linalg.solve_triangular(fine.factor.T, vectors, upper=True)

        def attempt(count: int) -> tuple[Self, Accuracy]:
            kept = cls(sites, mixing[:, :count].clone(), jitter, values[:count].clone(), rank is not None)
            return kept.measured(request)

        def lengthened(count: int, accuracy: Accuracy) -> int | None:
            growth = min(max(math.sqrt(request.excess(accuracy)), 1.05), 1.5)
            return None if count == len(sites) else min(len(sites), math.ceil(count * growth))

        plan: Self
        if rank is not None:
            plan, accuracy = attempt(rank)
        else:
            # The error stays level through a cluster of equal eigenvalues.
            count = _terms_needed(fine, vectors, request)
            plan, accuracy = refine(request, cls.method, attempt, count, lengthened, "raise tol", math.inf)
        if len(members) > 1:
            own = members[-1:] if request.varying else members
            spectra = [torch.linalg.eigvalsh(_inner_products(plan.basis(member), *rule)) for member in own]
            plan.eigenvalues = torch.stack(spectra).flip(1).clamp(min=0).squeeze(0)
        return plan, accuracy

    def basis(self, covariance: Covariance) -> TranslateBasis:
        return TranslateBasis(covariance, self.sites, self.jitter, self.mixing)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        return Truncation(self.basis(member), member, self.sites.points, request).accuracy()

    def remarks(self) -> str:
        return f"eigenfunctions within the span of {len(self.sites)} kernel translates"


def _centers(request: Request, rank: int | None) -> CenterSearch:
    """Centres that leave out much less than the truncation will."""

    def searched(count: int | None, goal: float) -> CenterSearch:
        search = CenterSearch(request, "newton", count)
        search.run(goal)
        return search

    if rank is not None:
        count = max(LEAST_CENTERS, min(CENTERS_PER_TERM * rank, PLENTY_OF_CENTERS), math.ceil(1.5 * rank))
        try:
            return searched(count, 0)
        except MemoryLimitError:
            return searched(rank, 0)
    goal, floor = budget.EIGENFUNCTION_SPAN * request.target, max(1e-9, budget.FINEST_SPAN * request.target)
    try:
        search = searched(None, goal)
    except ToleranceError:
        try:
            return searched(None, request.target)
        except ToleranceError as failure:
            message = f"method 'karhunen_loeve' starts from a Newton basis, and {failure}"
            raise type(failure)(message) from None
    # A small basis is cheap to refine, up to a level that is still well clear of rounding.
    enough = 0 if request.derivatives else min(LEAST_CENTERS, search.available)
    while len(search.sites) < enough and goal > floor:
        growth = 1.2 * LEAST_CENTERS / len(search.sites)
        goal = max(floor, goal * growth ** (-2 * min(request.smoothness, 2.5) / request.domain.dim))
        try:
            search.run(goal)
        except ToleranceError:
            break
    return search


def _inner_products(basis: TranslateBasis, points: Tensor, weights: Tensor) -> Tensor:
    """∫ wⱼ wₖ, `(m, m)`."""
    gram = points.new_zeros(basis.size, basis.size)
    for rows in chunks(len(points), min(basis.size // 4, 256), points.device):
        features = basis.features(functionals(points[rows])) * weights[rows].sqrt()
        gram.addmm_(features, features.T)
    return gram


def _terms_needed(fine: TranslateBasis, vectors: Tensor, request: Request) -> int:
    """The least number of eigenfunctions that meets `tol` on probes of the domain."""
    domain, scales = request.domain, largest_variances(fine.kernel, request)
    finite = isinstance(domain, FiniteDomain)
    points = domain.probes(8192 if finite else max(1024, 2 * fine.size))
    sites = FunctionalList.partials(points, request.derivatives)
    worst = scales.new_zeros(fine.size)
    for rows in chunks(len(sites), min(fine.size // 4, 256), scales.device):
        part = sites[rows]
        kept = (fine.features(part).T @ vectors).square_().cumsum_(1)
        missing = (part.variances(fine.kernel)[:, None] - kept) / scales[part.kinds, None]
        worst = torch.maximum(worst, missing.amax(0))
    # Between the probes of a continuous domain the truncation variance is a little larger.
    allowed = request.target / request.with_margin(Accuracy(1.001 if finite else 1.02, finite)).error
    return min(int((worst > allowed).sum()) + 1, fine.size)
