"""The long-range components of a rough kernel, on a lattice.

Blurring the kernel by a Gaussian of width σ multiplies its spectrum by exp(−σ²ω²/2). What is left is smooth
enough for a spline on a lattice a little finer than σ, and is again a mixture of Gaussians. Random features draw
the rest of the spectrum.
"""

import math

import torch

from torchrf.covariance import Covariance
from torchrf.errors import ToleranceError
from torchrf.expansions import budget
from torchrf.expansions.base import Accuracy, Request
from torchrf.expansions.lattice.mixture import as_mixture, choose_quadrature, is_gaussian_mixture
from torchrf.expansions.lattice.mixture_embedding import MixtureEmbedding
from torchrf.expansions.lattice.spline import Lattice
from torchrf.expansions.refinement import refine

# The lattice's cells, by dimension: few enough to draw thousands of paths at once.
CELLS = {1: 1024, 2: 96**2, 3: 28**3}
# The blur, in cells, that a cubic spline resolves to 1e-3; and the widest that is tried.
BLUR, WIDEST_BLUR = 1.5, 64


def fits_lattice(request: Request) -> bool:
    """Whether the kernel is a mixture of Gaussians, in few enough dimensions."""
    domain = request.domain
    return domain.dim <= 3 and min(domain.extent) > 0 and is_gaussian_mixture(request.members[0], domain)


def plan_long_range(request: Request, least_share: float) -> MixtureEmbedding:
    """The least blur that the lattice resolves. A `ToleranceError` if that leaves it too little of the variance."""
    domain, cells = request.domain, _cells(request)
    degree = 3 + 2 * math.ceil(request.derivatives / 2) + 2 * (request.tol < 1e-4)
    spacing = [length / count for length, count in zip(domain.extent, cells, strict=True)]
    origin = [low for low, _ in domain.bounds]
    lattice = Lattice(origin, spacing, [count + 1 for count in cells], degree, False, domain.device)
    errors = budget.LONG_RANGE_TRUNCATION * request.target, budget.NEIGHBOR_ERROR

    def attempt(width: float) -> tuple[MixtureEmbedding, Accuracy]:
        plan = MixtureEmbedding(lattice, request, errors, blur=width * domain.lower.new_tensor(spacing))
        if max(_share(plan, member) for member in request.members) < least_share:
            raise ToleranceError("a lattice would hold too little of the variance")
        error = max(long_range_error(plan, member, request) for member in request.members)
        return plan, Accuracy(error / budget.LONG_RANGE, False)

    def widened(width: float, accuracy: Accuracy) -> float | None:
        growth = max(1.15, (1.4 * request.excess(accuracy)) ** (1 / degree))
        return width * growth if width < WIDEST_BLUR else None

    first = BLUR * (1e-3 / min(request.target, 1e-3)) ** (1 / (degree + 3))
    remedy = "no lattice reaches it, so use lattice=False"
    return refine(request, "fourier", attempt, first, widened, remedy)[0]


def long_range_error(plan: MixtureEmbedding, member: Covariance, request: Request) -> float:
    """The lattice's error, relative to the whole kernel's variance."""
    return plan.accuracy(member, request).error * (1.0 if request.derivatives else _share(plan, member))


def _share(plan: MixtureEmbedding, member: Covariance) -> float:
    """How much of the variance is on the lattice."""
    whole = as_mixture(member, plan.rules, plan.lattice.dim)
    return float(plan.mixture(member).weights.sum() / whole.weights.sum())


def _cells(request: Request) -> list[int]:
    """Cells per axis, in proportion to how many correlation lengths each axis spans."""
    domain, member, dim = request.domain, request.members[-1], request.domain.dim
    rules = choose_quadrature([member], dim, (min(domain.extent) / 100, max(domain.extent)), 0.1, (0, 0), 1.0)
    mixture = as_mixture(member, rules, dim)
    rates = mixture.weights @ mixture.conditional_precisions().clamp(min=1e-200).log() / mixture.weights.sum()
    logs = rates / 2 + (domain.upper - domain.lower).log()
    logs = logs.clamp(min=logs.max() - math.log(CELLS[dim]) / 2)
    return torch.ceil((logs - logs.mean()).exp() * CELLS[dim] ** (1 / dim) - 0.5).clamp(min=4).int().tolist()
