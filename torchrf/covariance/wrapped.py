"""The covariance on a periodic Grid."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrf._core.execution import readable
from torchrf._core.memory import chunks
from torchrf.covariance.base import Covariance
from torchrf.covariance.lags import decay_reach
from torchrf.covariance.normal_form import factors
from torchrf.covariance.outputs import bases_of
from torchrf.covariance.pairs import Form, Pairs
from torchrf.errors import ToleranceError
from torchrf.io import stored

MOST_IMAGES = 2**22
TOO_SLOW_TO_WRAP = (
    "a periodic Grid wraps the kernel, Σₖ K(x − y + kL), and this kernel decays too slowly for that sum to "
    "reach tol; use periodic=False, a shorter lengthscale or a larger tol"
)


@stored("covariance/periodized", objects="base", numbers="periods level planned_reach?", caches="reach_cache")
class Wrapped(Covariance):
    """Σₖ K(x − y + kL), summed until the kernel has fallen below `level` times its variance.

    Where values cannot be read, as under a compiler, the sum goes as far as `planned_reach`.
    """

    entrywise = False

    def __init__(
        self,
        base: Covariance,
        periods: Sequence[float],
        level: float,
        planned_reach: list[float] | None = None,
    ) -> None:
        self.base, self.periods, self.level, self.planned_reach = base, tuple(periods), level, planned_reach
        self.reach_cache: list[float] | None = None

    def reach(self, device: torch.device) -> list[float]:
        """How far the sum goes along each axis."""
        if self.planned_reach and not readable(torch.empty(0, device=device)):
            return self.planned_reach
        reach = self.reach_cache = self.reach_cache or decay_reach(
            self.base, self.periods, self.level, device
        )
        if (
            not reach
            or math.prod(2 * r / p + 3 for r, p in zip(reach, self.periods, strict=True)) > MOST_IMAGES
        ):
            raise ToleranceError(TOO_SLOW_TO_WRAP)
        return reach

    def _forms(self, pairs: Pairs, forms: list[Form]) -> list[Tensor]:
        periods = pairs.x.new_tensor(self.periods)
        counts = [math.ceil(r / p) for r, p in zip(self.reach(periods.device), self.periods, strict=True)]
        steps = [torch.arange(-count, count + 1, device=periods.device) for count in counts]
        # The images lie along a first axis, in front of those of the batch and of the points.
        rank = max(len(self.batch_shape) + 2, pairs.x.dim(), pairs.y.dim())
        shifts = torch.cartesian_prod(*steps).reshape(-1, *[1] * (rank - 1), pairs.dim) * periods
        x, y = pairs.x.remainder(periods), pairs.y.remainder(periods)
        totals: list[Tensor] = []
        for rows in chunks(len(shifts), math.prod(pairs.shape), periods.device):
            moved = x + shifts[rows]
            images = Pairs(moved, y.expand(len(moved), *[1] * (rank - y.dim()), *y.shape), pairs.paired)
            terms = [term.sum(0) for term in self.base.forms(images, forms)]
            totals = [total + term for total, term in zip(totals, terms, strict=True)] if totals else terms
        return totals


def widest_reach(members: Sequence[Covariance]) -> list[float] | None:
    """The longest reach along each axis of the members that have been summed; None if none has."""
    members = [factor.base for member in members for base in bases_of(member) for factor in factors(base)]
    reaches = [member.reach_cache for member in members if isinstance(member, Wrapped) and member.reach_cache]
    return [max(axis) for axis in zip(*reaches, strict=True)] or None
