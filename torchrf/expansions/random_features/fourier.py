"""Random frequencies (Bakhvalov (13) and (55)), with the wide scales of a rough kernel on a lattice."""

import math
from typing import Self

from torchrf._core.checks import as_count
from torchrf.domains import FiniteDomain, Grid
from torchrf.errors import ToleranceError
from torchrf.expansions.base import Accuracy, Request
from torchrf.expansions.costs import TYPICAL_PATHS, typical_points
from torchrf.expansions.random_features.long_range import CELLS, WORTHWHILE, fits_lattice, plan_wide_scales
from torchrf.expansions.random_features.plan import RandomWaves
from torchrf.io import stored

FREQUENCIES = 1024
# Beside a lattice, waves have fewer scales to cover.
FREQUENCIES_WITH_LATTICE = {1: 128, 2: 256, 3: 512}
# Up to this many points, a lattice would cost more than the waves that it saves.
FEW_POINTS = 4096


@stored("expansion/fourier")
class Fourier(RandomWaves):
    """Waves whose frequencies each path draws anew from the kernel's spectrum."""

    method = "fourier"

    @classmethod
    def plan(
        cls, request: Request, *, frequencies: int | None = None, lattice: bool | None = None
    ) -> tuple[Self, Accuracy]:
        """Plan for `frequencies` waves per term of the kernel.

        `lattice` says whether the wide scales are drawn on a lattice instead, where they are exactly Gaussian.
        By default they are for Matérn kernels in up to three dimensions, unless `frequencies` is given.
        """
        if lattice is not None and not isinstance(lattice, bool):
            raise TypeError(f"lattice must be True, False or None, got {lattice!r}")
        count = None if frequencies is None else as_count(frequencies, "frequencies")
        cls.require_served(request)
        wide = None
        if lattice:
            if not fits_lattice(request) or isinstance(request.domain, Grid):
                raise ValueError(
                    "lattice=True needs Matérn, RBF or rational quadratic kernels in up to 3 dimensions, on a "
                    "domain that is neither flat nor a Grid; leave it out"
                )
            wide = plan_wide_scales(request, 0.0)
            if wide is None:
                raise ToleranceError(f"no lattice reaches tol={request.tol:g}; use lattice=False")
        elif lattice is None and count is None and _wants_lattice(request):
            wide = plan_wide_scales(request, WORTHWHILE)
        count = count or _frequencies(request, wide is not None)
        plan = cls(request, count, count, wide)
        return plan, plan.measured(request)

    @classmethod
    def cost(cls, request: Request) -> float:
        domain, with_lattice = request.domain, _wants_lattice(request)
        seconds = cls.waves_cost(request, _frequencies(request, with_lattice))
        if with_lattice:
            per_path = 3e-8 * CELLS[domain.dim] + 2e-9 * 4**domain.dim * typical_points(domain)
            seconds += len(request.members) * (0.02 + TYPICAL_PATHS * per_path)
        return seconds


def _wants_lattice(request: Request) -> bool:
    domain = request.domain
    if isinstance(domain, Grid) or (isinstance(domain, FiniteDomain) and domain.size <= FEW_POINTS):
        return False
    return fits_lattice(request) and request.members[0].smoothness < math.inf


def _frequencies(request: Request, with_lattice: bool) -> int:
    domain = request.domain
    if with_lattice:
        return FREQUENCIES_WITH_LATTICE[domain.dim]
    # On a Grid waves are cheap, and a large one shows many scales at once.
    return 2 * FREQUENCIES if isinstance(domain, Grid) and domain.size > FEW_POINTS else FREQUENCIES
