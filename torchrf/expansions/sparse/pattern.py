"""Choosing the conditioning set of each tile, as small as the error allows.

A tile errs by the covariance that its conditioning set fails to screen: K(T, y) − B K(N, y), for the earlier points y
outside N. That residual is computed at the points that came next in line, and a tile where it is too large is tried
again with a larger set. So the work goes where it is needed, be that at a wall, a gap or a short lengthscale. A few
tiles of every level are tried first. They tell which size to start from, and whether the job is in reach at all.
"""

import bisect
import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrf._core import work
from torchrf._core.memory import chunks, require_memory
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.errors import MemoryLimitError, ToleranceError
from torchrf.expansions import costs
from torchrf.expansions.accuracy import largest_variances
from torchrf.expansions.base import Request
from torchrf.expansions.sparse.basis import regress_kernel
from torchrf.expansions.translates.greedy import Greedy
from torchrf.linalg.tiles import Ordered, Stage, levels
from torchrf.matrices.kernel_matrix import tile_blocks
from torchrf.operators import Functionals

# By dimension, the points of the first level, which is dense; a job of half as many more is dense throughout.
FIRST_LEVEL = {1: 260, 2: 1100, 3: 2000}
# By dimension, how many times larger than its tile a conditioning set starts. More of a cube lies near its faces.
SET_PER_TILE = {1: 2.5, 2: 3.0, 3: 8.0}
# The sizes of conditioning sets.
SIZES = [48, 72, 108, 160, 240, 360, 540, 810, 1200, 1800, 2700]
# The tiles of a level that are tried first, if they are small.
TRIAL_TILES = 12
# The sets of a whole level come out up to this many times as large as those of its trial.
OUTGROWN = 1.7
# Sets past this size show that neighbours screen poorly.
POOR = 500
# What a stored weight takes, with its share of indices and of the copies that are made while planning.
BYTES_PER_WEIGHT, BYTES_PER_DENSE_WEIGHT = 14, 40

Trial = tuple[Stage, Tensor, Tensor]


class Screening(NamedTuple):
    """What is asked of the tiles.

    Attributes:
        residual: The largest, relative to the largest variance.
        smallest: The least size of a conditioning set.
        apart: For `Ordered.by_color`. No residual is computed between the tiles of one colour.
    """

    residual: float
    smallest: int
    apart: float


def coarse_to_fine(points: Tensor, places: np.ndarray, request: Request) -> tuple[np.ndarray, list[int]]:
    """An order of distinct points, and where its levels end."""
    found, count, size = levels(places), len(points), FIRST_LEVEL[request.domain.own_dim]
    leaders = np.empty(0, dtype=np.int64)
    if not request.normal:
        # In strict P-greedy order the fewest functions carry a point's variance, so the most of a law is left.
        pool, member = np.concatenate(found)[: 8 * size], request.members[-1]
        candidates = FunctionalList.partials(points[torch.as_tensor(pool, device=points.device)], 0)
        greedy = Greedy(member, candidates, largest_variances(member, request))
        greedy.run(request.target, size // 2, 96)
        leaders = pool[greedy.pivots]
        found = [leaders, *(level[~np.isin(level, leaders)] for level in found)]
    sizes = [len(level) for level in found]
    ends = [count if count <= 1.5 * size else size]
    for total, own, following in zip(np.cumsum(sizes).tolist(), sizes, [*sizes[1:], 0], strict=True):
        # Scattered points end in ever thinner levels, of those that happen to lie near others. These go together,
        # and a few points, whatever their scale, are not worth a level.
        is_worth = following > max(own / 2, 16) and total - ends[-1] > 16
        if total > ends[-1] and (total == count or is_worth):
            ends.append(total)
    return np.concatenate(found), ends


@dataclasses.dataclass(eq=False, repr=False)
class Pattern:
    """Makes the stages of a factor, and on the way its weights for the last member.

    Attributes:
        request: The job.
        members: Those of its members that the conditioning sets must suit.
        centers: `(m, d)`, from coarse to fine.
        ordered: The same in the chart.
        jitter: The share of each variance that is added to it.
        screening: How well the tiles must be screened.
    """

    request: Request
    members: Sequence[Covariance]
    centers: Tensor
    ordered: Ordered
    jitter: float
    screening: Screening

    def __post_init__(self) -> None:
        self.scales = [float(largest_variances(member, self.request)[0]) for member in self.members]
        self.sizes = [size for size in SIZES if size >= min(self.screening.smallest, SIZES[-1])]
        self.stages: list[Stage] = []
        self.weights: list[Tensor] = []

    def build(self, ends: list[int]) -> None:
        """Fill `stages` and `weights`, for levels that end at these counts."""
        dense, spans = self._forecast(ends)
        self._keep(*self._try(np.arange(dense)[None], 0, 0)[:2])
        for start, stop, step in spans:
            tiles = self.ordered.tiles(start, stop, self._tile_size(start, stop, self.sizes[step]))
            tiles = self.ordered.compact(tiles, start, self.sizes[step])
            for own, before in self.ordered.by_color(tiles, self.screening.apart):
                step = self._settle(own, step, start, before)

    def _settle(self, tiles: np.ndarray, first: int, start: int, before: np.ndarray) -> int:
        """Add tiles of one colour, each with the first size that suits it; and say where the next should start."""
        count, usual = len(tiles), first
        for step, size in enumerate(self.sizes[first:], first):
            self._require_memory(tiles.size * (size + tiles.shape[1]))
            stage, weights, excess = self._try(tiles, size, start, before)
            done = (excess <= 1) | (size == self.sizes[-1])
            if done.any():
                self._keep(Stage(stage.own[done], stage.given[done]), weights[done])
            tiles = tiles[~done.cpu().numpy()]
            if not len(tiles):
                break
            # Each size costs about twice the last, so a try that fails half the time is better left out.
            usual = step + 1 if 2 * len(tiles) > count > 3 else usual
        return usual

    def _keep(self, stage: Stage, weights: Tensor) -> None:
        self.stages.append(stage)
        self.weights.append(weights)

    def _forecast(self, ends: list[int]) -> tuple[int, list[tuple[int, int, int]]]:
        """The size of the dense level; and the span of each other, with the place in `sizes` that suits most of it."""
        dense, found = ends[0], list[tuple[int, int, int]]()
        seconds, stored = self._seconds(dense), float(dense**2)
        # The levels of one job need sizes within a small factor of one another.
        affordable = 2 * self.request.memory_limit / BYTES_PER_WEIGHT / len(self.centers)
        last = max(0, bisect.bisect(self.sizes, affordable) - 1)
        for start, stop in itertools.pairwise(ends):
            step = max(found[-1][2] - 2, 0) if found else 0
            # Neighbours screen the least where an analytic kernel is just resolved, and there dense may be quicker.
            fits = BYTES_PER_DENSE_WEIGHT * stop**2 <= self.request.memory_limit
            spare = self._seconds(stop) - seconds if fits else math.inf
            while (taken := self._level_seconds(start, stop, self.sizes[step])) < spare:
                excess = self._trial(start, stop, self.sizes[step])
                if excess <= 1 or step == last:
                    break
                # No residual falls faster than by this much for each size.
                step = min(step + max(1, int(math.log(excess, 5))), last)
            if taken >= spare or (fits and excess > 1):
                dense, found, seconds, stored = stop, [], self._seconds(stop), stop**2
            elif excess > 1.5:
                raise self._refusal(excess, self.sizes[step])
            else:
                found.append((start, stop, step))
                seconds += taken
                stored += (stop - start) * (self.sizes[step] + self._tile_size(start, stop, self.sizes[step]))
            work.require_time(seconds, f"a sparse factor of {len(self.centers)} centres")
        self._require_memory(stored + (OUTGROWN - 1) * (stored - dense**2))
        return dense, found

    def _level_seconds(self, start: int, stop: int, size: int) -> float:
        tile = self._tile_size(start, stop, size)
        # Where neighbours screen poorly, most tiles are tried again with larger sets.
        return (stop - start) / tile * self._seconds(size + tile) * (OUTGROWN**2 if size > POOR else 1)

    def _trial(self, start: int, stop: int, size: int) -> float:
        """The typical excess of a few tiles of a level, at this size of conditioning set."""
        level = self.ordered.places[start:stop]
        seeds = np.random.default_rng(0).permutation(len(level))[: max(3, min(TRIAL_TILES, 3000 // size))]
        width = min(round(self._tile_size(start, stop, size)), len(level))
        gaps = torch.cdist(torch.from_numpy(level[seeds] - level[0]), torch.from_numpy(level - level[0]))
        tiles = start + np.sort(gaps.topk(width, largest=False).indices.numpy(), 1)
        return float(self._try(self.ordered.compact(tiles, start, size), size, start)[2].quantile(0.7))

    def _tile_size(self, start: int, stop: int, size: int) -> float:
        # The points of a thin level lie far apart, and share few neighbours.
        return max(1.0, size / SET_PER_TILE[self.request.domain.own_dim] * min(1, (stop - start) / start))

    def _try(self, tiles: np.ndarray, size: int, start: int, before: np.ndarray | None = None) -> Trial:
        """The stage, the last member's weights, and for each tile its residual over what is allowed."""
        centers = self.centers
        found = self.ordered.sets_and_rivals(tiles, size, start, before) if start else [tiles[:, :0]] * 2
        own, given, rivals = (torch.as_tensor(each, device=centers.device) for each in (tiles, *found))
        width = given.shape[1] + own.shape[1]
        work.spend(len(own) * self._seconds(width), f"conditioning sets of {size}")
        weights, excess = centers.new_empty(*own.shape, width), centers.new_zeros(len(own))
        for rows in chunks(len(own), width**2, centers.device):
            piece = Stage(own[rows], given[rows])
            for member, scale in zip(self.members, self.scales, strict=True):
                weights[rows] = regress_kernel(member, centers, piece, self.jitter)
                if start:
                    residual = self._residual(member, scale, piece, weights[rows], rivals[rows])
                    excess[rows] = torch.maximum(excess[rows], residual / self.screening.residual)
        return Stage(own, given), weights, excess

    def _residual(
        self, member: Covariance, scale: float, stage: Stage, weights: Tensor, rivals: Tensor
    ) -> Tensor:
        size = stage.given.shape[1]
        cross = tile_blocks(member, Functionals(self.centers), stage.index, rivals)
        residual = (cross[:, size:] - weights[..., :size] @ cross[:, :size]).abs_().amax(2) / scale
        if order := self.request.derivatives:
            # A derivative magnifies the residual by the inverse spacing on each side, and the variance that is left
            # goes as the spacing to the power 2ν.
            left = weights[..., size:].square().sum(2) / scale
            residual /= (10 * left).clamp(max=1) ** (order / min(member.smoothness, order + 1.5))
        return torch.where(stage.own >= 0, residual, 0).amax(1)

    def _seconds(self, width: float) -> float:
        return len(self.members) * (costs.TILE + costs.TILE_ENTRY * width**2 + costs.CHOLESKY * width**3 / 3)

    def _require_memory(self, more: float) -> None:
        size = BYTES_PER_WEIGHT * (more + sum(each.numel() for each in self.weights))
        what, limit = f"a sparse factor of {len(self.centers)} centres", self.request.memory_limit
        # The residual falls at most as the cube of a set's size.
        reachable = 2 * self.request.tol * (size / limit) ** 3
        advice = f"about tol={reachable:.1g} can be had; ask for that"
        remedy = advice if reachable < 0.5 else "use fewer points"
        require_memory(size, limit, what, remedy)

    def _refusal(self, excess: float, size: int) -> ToleranceError:
        limit = "" if size == SIZES[-1] else ", or raise memory_limit"
        return (MemoryLimitError if limit else ToleranceError)(
            f"method 'sparse_newton' cannot reach tol={self.request.tol:g}: on {len(self.centers)} centres, the "
            f"largest conditioning sets {'that fit the memory limit' if limit else 'that it takes'}, of {size}, "
            f"screen too little. About tol={2 * excess * self.request.tol:.1g} can be had; ask for that{limit}"
        )
