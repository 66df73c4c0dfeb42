"""Random frequencies (Bakhvalov (13) and (55)), with the long-range components of a rough kernel on a lattice."""

import contextlib
import math
from typing import Self

from torchrf._core.checks import as_count
from torchrf.covariance.normal_form import terms
from torchrf.domains import FiniteDomain, Grid
from torchrf.errors import ToleranceError
from torchrf.expansions import costs
from torchrf.expansions.base import Accuracy, Request
from torchrf.expansions.lattice.mixture import is_axis_aligned
from torchrf.expansions.random_features.long_range import CELLS, fits_lattice, plan_long_range
from torchrf.expansions.random_features.plan import RandomFeatures
from torchrf.io import stored

FREQUENCIES = 1024
# Beside a lattice, features have fewer scales to cover.
FREQUENCIES_WITH_LATTICE = {1: 128, 2: 256, 3: 512}
# Up to this many points, a lattice would cost more than the features that it saves.
FEW_POINTS = 4096
# The least share of the variance for which a lattice is worth its cost.
WORTHWHILE = 0.3


@stored("expansion/fourier")
class Fourier(RandomFeatures):
    """Features whose frequencies each path draws anew from the kernel's spectrum."""

    method = "fourier"

    @classmethod
    def plan(
        cls, request: Request, *, frequencies: int | None = None, lattice: bool | None = None
    ) -> tuple[Self, Accuracy]:
        """Plan for so many `frequencies` per term of the kernel.

        `lattice` says whether the long-range components are drawn on a lattice, where they are exactly Gaussian.
        By default they are for Matérn kernels in up to three dimensions, unless `frequencies` is given.
        """
        if lattice is not None and not isinstance(lattice, bool):
            raise TypeError(f"lattice must be True, False or None, got {lattice!r}")
        count = None if frequencies is None else as_count(frequencies, "frequencies")
        if lattice and (not fits_lattice(request) or isinstance(request.domain, Grid)):
            raise ValueError(
                "lattice=True needs Matérn, RBF or rational quadratic kernels in up to 3 dimensions, on a "
                "domain that is neither flat nor a Grid; leave it out"
            )
        long_range = plan_long_range(request, 0.0) if lattice else None
        if lattice is None and count is None and _wants_lattice(request):
            with contextlib.suppress(ToleranceError):
                long_range = plan_long_range(request, WORTHWHILE)
        count = count or _frequencies(request, long_range is not None)
        return cls(request, count, count, long_range).measured(request)

    @classmethod
    def cost(cls, request: Request) -> float:
        domain, with_lattice = request.domain, _wants_lattice(request)
        seconds = cls.features_cost(request, _frequencies(request, with_lattice))
        if with_lattice:
            taps = 4**domain.dim * costs.typical_points(domain)
            per_path = 3 * costs.COEFFICIENT * CELLS[domain.dim] + costs.LOOKUP / 2 * taps
            seconds += len(request.members) * (3 * costs.LATTICE_PLAN + costs.TYPICAL_PATHS * per_path)
        return seconds


def _wants_lattice(request: Request) -> bool:
    domain = request.domain
    if isinstance(domain, Grid) or (isinstance(domain, FiniteDomain) and domain.size <= FEW_POINTS):
        return False
    member = request.members[0]
    # A rotated product has so many Gaussians that measuring its lattice would take seconds.
    simple = is_axis_aligned(member) or all(len(term.factors) == 1 for term in terms(member))
    return simple and fits_lattice(request) and member.smoothness < math.inf


def _frequencies(request: Request, with_lattice: bool) -> int:
    domain = request.domain
    if with_lattice:
        return FREQUENCIES_WITH_LATTICE[domain.dim]
    # On a Grid features are cheap, and a large one shows many scales at once.
    return 2 * FREQUENCIES if isinstance(domain, Grid) and domain.size > FEW_POINTS else FREQUENCIES
