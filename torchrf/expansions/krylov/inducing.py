"""Inducing points: those at which a Krylov method draws, and from which it interpolates the rest by kriging.

The points are visited from coarse to fine. One is dropped if its variance, given the nearest kept ones (its
conditioning set), is within the budget. Kriging from all the kept points can only do better, and the kernel less the
paths' covariance is positive semidefinite. So the largest of those variances bounds the error at every pair of points.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchrf._core.memory import require_memory
from torchrf._core.work import require_time, spend
from torchrf.covariance import Covariance
from torchrf.covariance.chart import chart_of
from torchrf.covariance.functional_lists import FunctionalList, distinct
from torchrf.domains import FiniteDomain
from torchrf.expansions import budget, costs
from torchrf.expansions.accuracy import largest_variances, least_increment
from torchrf.expansions.base import Accuracy, Request
from torchrf.expansions.refinement import refine
from torchrf.io import stored
from torchrf.linalg.neighbors import nearest, spatial_order
from torchrf.linalg.thinning import in_rounds, leftover_variances, thin
from torchrf.matrices import KernelMatrix
from torchrf.matrices.tiled import SMALLEST_TILE

# The size of a conditioning set, and the least relative variance given one that float64 resolves.
CONDITIONING_SET, SMALLEST_VARIANCE = 20, 2e-13
# Up to this many points, more are kept than `tol` needs.
FEW_POINTS = 2048
# The most candidates on a continuous domain.
MAX_CANDIDATES = 2**17


@stored(
    "krylov/inducing_points",
    objects="kept dropped",
    tensors="conditioning_sets order positions",
    numbers="jitter",
)
@dataclasses.dataclass
class InducingPoints:
    """Values or partial derivatives at points. They are numbered through `kept` and then `dropped`.

    Attributes:
        kept: Those that are drawn, with near ones listed together.
        dropped: Those that they determine. On a continuous domain, probes.
        jitter: The share of each variance that is added to the Gram matrix. It adds no noise to the paths: it
            lowers their variance, by that share at most.
        conditioning_sets: For each dropped one, the kept neighbours that bound the variance it misses.
        order: The kept ones from coarse to fine.
        positions: For each point of a finite domain, the number of its value.
    """

    kept: FunctionalList
    dropped: FunctionalList
    jitter: float
    conditioning_sets: Tensor
    order: Tensor
    positions: Tensor

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        """The error of kriging from the kept points."""
        both = self.kept + self.dropped
        others = torch.arange(len(self.kept), len(both), device=self.order.device)
        left = leftover_variances(_gram(member, both, self.jitter), others, self.conditioning_sets)
        relative = left / largest_variances(member, request)[self.dropped.kinds]
        return _accuracy(relative, self.jitter, least_increment(member, request), request)


def _accuracy(missed: Tensor, jitter: float, increment: float, request: Request) -> Accuracy:
    error = float(torch.cat([missed.flatten(), missed.new_full((1,), jitter)]).max())
    finite = isinstance(request.domain, FiniteDomain)
    return Accuracy(error if finite else budget.PEAK_MARGIN * error, finite, 4 * error / increment)


def choose_inducing_points(request: Request, method: str) -> tuple[InducingPoints, Accuracy]:
    """Thin the domain as far as `tol` allows, leaving the iteration its share."""
    domain = request.domain
    if not isinstance(domain, FiniteDomain):
        return _among_candidates(request, method)
    increment = min(least_increment(member, request) for member in request.members)
    share = budget.FEW_INDUCING_POINTS if domain.size <= FEW_POINTS else budget.INDUCING_POINTS
    allowed = share * min(request.target, request.increment_target * increment / 4)
    points, place = distinct(domain.exact_points)
    inducing, left = _thinned(points, allowed, request)
    inducing.positions = inducing.positions[place]
    return inducing, _accuracy(left, inducing.jitter, increment, request)


def _thinned(points: Tensor, allowed: float, request: Request) -> tuple[InducingPoints, Tensor]:
    """The inducing points among distinct ones, and the relative variances that the others miss."""
    allowed, members, device = max(allowed, SMALLEST_VARIANCE), request.members, points.device
    sites, jitter = FunctionalList.partials(points, request.derivatives), budget.JITTER * allowed
    count, kinds = len(points), len(sites.parts)
    # A rough kernel screens well: its nearest few neighbours say nearly all.
    rough = max(member.smoothness for member in members) < 2
    width = min(CONDITIONING_SET, 6 * points.shape[1] if rough else CONDITIONING_SET) * min(kinds, 2)
    what = f"ordering {len(sites)} points"
    require_memory(32 * width * len(sites), request.memory_limit, what, "use fewer")
    require_time(costs.NEIGHBORHOOD * len(members) * len(sites), f"thinning {len(sites)} points")
    grams = [_gram(member, sites, jitter) for member in members]
    scales = torch.stack([largest_variances(member, request)[sites.kinds] for member in members])
    places = chart_of(members[-1], request.domain).places(sites.points)

    def rounds() -> Iterator[np.ndarray]:
        for visited in in_rounds(places[:count]):
            spend(costs.NEIGHBORHOOD * len(members) * kinds * len(visited), "thinning")
            yield from (visited + count * kind for kind in range(kinds))

    kept, dropped, sets, left = thin(
        lambda i, j: torch.stack([gram(i, j) for gram in grams]), places, rounds(), allowed * scales, width
    )
    left = left / scales[:, torch.as_tensor(dropped, device=device)]
    if not len(kept):
        kept, dropped, sets = dropped[:1], dropped[1:], sets[1:]
    near, others = spatial_order(places[kept], SMALLEST_TILE), spatial_order(places[dropped], SMALLEST_TILE)
    first, rest, table, order = (
        torch.as_tensor(index, device=device) for index in (kept[near], dropped[others], sets[others], kept)
    )
    number = torch.cat([first, rest]).argsort()
    table = torch.where(table < 0, -1, number[table])
    return InducingPoints(sites[first], sites[rest], jitter, table, number[order], number[:count]), left


def _among_candidates(request: Request, method: str) -> tuple[InducingPoints, Accuracy]:
    """Thin ever more candidates of a continuous domain, until fresh probes find the error small enough."""
    domain, reserve = request.domain, budget.ITERATION * request.target

    def attempt(setting: tuple[int, float]) -> tuple[InducingPoints, Accuracy]:
        candidates = distinct(domain.probes(setting[0]))[0]
        thinned = _thinned(candidates, budget.INDUCING_POINTS_ON_PROBES * request.target, request)[0]
        kept, size = thinned.kept, len(thinned.kept)
        probes = FunctionalList.partials(domain.probes(max(2048, 3 * size), seed=1), request.derivatives)
        places = chart_of(request.members[-1], domain).places((kept + probes).points)
        table = nearest(places[:size], places[size:], 3 * thinned.conditioning_sets.shape[1] // 2)[1]
        sets, order = torch.as_tensor(table, device=domain.device), thinned.order
        inducing = InducingPoints(kept, probes, thinned.jitter, sets, order, order[:0])
        accuracy = Accuracy.worst(inducing.accuracy(member, request) for member in request.members)
        return inducing, dataclasses.replace(accuracy, error=accuracy.error + reserve)

    def tighten(setting: tuple[int, float], accuracy: Accuracy) -> tuple[int, float] | None:
        # Give up as soon as even a hopeful extrapolation of the decay falls short.
        (count, previous), error = setting, accuracy.error - reserve
        rounds_left = math.log(MAX_CANDIDATES / count, 4)
        hopeful = rounds_left >= 1 and error * min(1, error / previous / 2) ** rounds_left <= request.target
        return (4 * count, error) if hopeful else None

    remedy = (
        f"no affordable set of points fills this {type(domain).__name__}; give a point set or a Grid, "
        "raise tol, or use method='auto'"
    )
    inducing, accuracy = refine(request, method, attempt, (1024, math.inf), tighten, remedy)
    return inducing, dataclasses.replace(accuracy, error=accuracy.error - reserve)


def jitter_of(kernel: Covariance, sites: FunctionalList, share: float) -> Tensor:
    """What is added to each variance: a share of it, and enough to lift it above zero."""
    variances = sites.variances(kernel)
    return share * variances + torch.finfo(variances.dtype).tiny ** 0.5


def _gram(kernel: Covariance, sites: FunctionalList, share: float) -> KernelMatrix:
    return KernelMatrix(kernel, sites, diagonal=jitter_of(kernel, sites, share))
