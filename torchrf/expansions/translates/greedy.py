"""P-greedy selection among fixed candidates: a matrix-free pivoted Cholesky factorisation, lazy and in blocks.

A candidate's residual variance only falls as centres are added, so one that is out of date is still an upper bound.
Only candidates whose bound comes near the largest residual are brought up to date, by many functions at once. That
saves about half of the arithmetic, and leaves the rest to large matrix products. Pivoting runs on a pool of the largest
residuals for as long as they exceed every bound outside it, so the centres are those of the one-pivot recursion. The
constants set only the speed; they were tuned on Matérn and RBF kernels, at 2,000 to 20,000 candidates.
"""

import math

import torch
from torch import Tensor

from torchrf._core import work
from torchrf._core.memory import chunks, large_empty
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.expansions.accuracy import require_nonnegative

# Candidates are kept up to date down to this share of the largest residual; all are, while the table is this small.
WATCHED, SMALL_TABLE = 0.89, 2**19
# An update has the overhead of this many floating-point operations, and a value of the kernel costs this many.
UPDATE_COST, KERNEL_COST = 3e6, 300
# Residuals that agree to this share are tied.
TIE = 1e-13


class Greedy:
    """The Newton basis on the candidates, grown by Porcu and Schaback's recursion (10).

    Args:
        covariance: One unbatched kernel.
        candidates: The sites to choose from.
        scales: The largest variance of each kind of site. Residuals are relative to it.
        known: The values `(m, n)` on the candidates of basis functions that were chosen before.

    Attributes:
        residual: A bound on each candidate's missing variance, `(n,)`. The largest is exact.
        table: A row for each candidate, with the values there of the first `depth` functions.
        cutoff: Candidates whose bound exceeds it are up to date.
    """

    def __init__(
        self, covariance: Covariance, candidates: FunctionalList, scales: Tensor, known: Tensor | None = None
    ) -> None:
        self.covariance, self.candidates = covariance, candidates
        self.scales, self.variances = scales[candidates.kinds], candidates.variances(covariance)
        self.table = scales.new_empty(len(candidates), 0) if known is None else known.T
        self.rank, self.cutoff = self.table.shape[1], -math.inf
        self.depth = torch.full_like(self.scales, self.rank, dtype=torch.long)
        self.residual = (self.variances - torch.linalg.vector_norm(self.table, dim=1) ** 2) / self.scales
        self.pivots: list[int] = []
        self.history: list[float] = []
        # Tied candidates are often neighbours, of which only one can be a pivot. So they enter the pool at random.
        generator = torch.Generator(scales.device).manual_seed(0)
        self._tiebreak = 1 + TIE * torch.empty_like(self.scales).uniform_(generator=generator)

    @property
    def largest(self) -> float:
        """The largest residual on the candidates."""
        return float(self.residual.max())

    def run(self, threshold: float, rank: int, block: int) -> None:
        """Add functions until no residual exceeds the threshold, or there are `rank` of them."""
        while self.rank < rank and self.largest > threshold:
            work.spend(0.0, f"a Newton basis of {self.rank} functions")
            count = min(block, rank - self.rank)
            self._reserve(self.rank + count, rank)
            self._pivot(*self._pool(min(6 * block, 128 + 4 * self.rank)), threshold, count)
            self._catch_up()
            # A posterior's covariance is a difference of far larger terms. Its rounding counts toward the error.
            require_nonnegative(self.residual, 1e-2 if self.covariance.trusted else 1e-6)

    def _pool(self, size: int) -> tuple[Tensor, float]:
        """Up to `size` candidates with the largest residuals, and a bound on those of all others."""
        keys = (self.residual * self._tiebreak).index_fill_(0, self.residual.argmax(), math.inf)
        top = keys.topk(min(size + 1, len(keys))).indices
        pool, floor = top[:size], float(self.residual[top[-1]]) if len(top) > size else 0.0
        return pool[self.depth[pool] == self.rank].sort().values, max(floor, self.cutoff) * (1 - TIE)

    def _pivot(self, pool: Tensor, floor: float, threshold: float, count: int) -> None:
        """Take up to `count` centres from the pool, one by one, while they are the best of all candidates."""
        start, sites, weights = self.rank, self.candidates[pool], self.scales[pool].rsqrt()
        gram = (sites.against(self.covariance, sites) * weights).mul_(weights[:, None])
        residual, rows = self.residual[pool], gram.new_empty(start + count, len(pool))
        chosen: list[int] = []
        torch.mul(self.table[:, :start].index_select(0, pool).T, weights, out=rows[:start])
        for step in range(start, start + count):
            pivot = int(residual.argmax())
            size = float(residual[pivot])
            if size <= threshold or (chosen and size < floor):
                break
            scale = 1 / math.sqrt(size)
            row = torch.addmv(
                gram[pivot], rows[:step].T, rows[:step, pivot], beta=scale, alpha=-scale, out=rows[step]
            )
            residual.addcmul_(row, row, value=-1)
            row[pivot], residual[pivot] = 1 / scale, 0
            chosen.append(pivot)
            self.history.append(size)
        self.rank += len(chosen)
        self.pivots += pool[chosen].tolist()
        self.table[pool, start : self.rank] = (rows[start : self.rank] / weights).T
        self.residual[pool], self.depth[pool] = residual, self.rank
        # Later functions vanish at a centre, so it is never out of date.
        self.depth[pool[chosen]] = torch.iinfo(torch.long).max

    def _catch_up(self) -> None:
        """Update the candidates that may be next, until the largest residual is known."""
        # Residuals below zero show a kernel that is no covariance, or rounding. Where they may, all are wanted.
        doubtful = not self.covariance.trusted or float(self.residual.min()) < -TIE
        if doubtful or len(self.residual) * (self.rank + 16) < SMALL_TABLE:
            self._update(-math.inf)
            return
        self._update(WATCHED * self.history[-1])
        while 0 < (largest := self.largest) <= self.cutoff:
            self._update(WATCHED * largest)

    def _update(self, cutoff: float) -> None:
        """Give the candidates above the cutoff their values of all functions so far, and their exact residuals."""
        stale = ((self.residual > cutoff) & (self.depth < self.rank)).nonzero()[:, 0]
        depths, order = self.depth[stale].sort(stable=True)
        starts, sizes = _groups(depths)
        for start, group in zip(starts, stale[order].split(sizes), strict=True):
            pivots = group.new_tensor(self.pivots[start - self.rank :])
            centers, factor = self.candidates[pivots], self.table[:, : self.rank].index_select(0, pivots)
            for part in chunks(len(group), self.rank, group.device):
                self._extend(group[part], centers, factor)
        self.depth[stale], self.cutoff = self.rank, cutoff

    def _extend(self, rows: Tensor, centers: FunctionalList, factor: Tensor) -> None:
        """Solve for the last functions at some candidates, given their centres and those rows of the factor."""
        start = self.rank - len(centers)
        known = self.table[:, :start].index_select(0, rows)
        values = self.candidates[rows].against(self.covariance, centers)
        values = torch.addmm(values, known, factor[:, :start].T, alpha=-1)
        torch.linalg.solve_triangular(factor[:, start:], values.T, upper=False, out=values.T)
        self.table[:, start : self.rank].index_copy_(0, rows, values)
        explained = torch.linalg.vector_norm(known, dim=1) ** 2 + torch.linalg.vector_norm(values, dim=1) ** 2
        self.residual[rows] = (self.variances[rows] - explained) / self.scales[rows]

    def _reserve(self, needed: int, most: int) -> None:
        if needed > self.table.shape[1]:
            grown = large_empty(self.table, len(self.table), min(max(4 * needed, 256), most))
            grown[:, : self.rank] = self.table[:, : self.rank]
            self.table = grown


def _groups(depths: Tensor) -> tuple[list[int], list[int]]:
    """The first depth and the length of each run of sorted depths that is best updated as one."""
    starts: list[int] = []
    sizes: list[int] = []
    levels, counts = depths.unique_consecutive(return_counts=True)
    for depth, count in zip(levels.tolist(), counts.tolist(), strict=True):
        if starts and count * (depth - starts[-1]) * (2 * depth + KERNEL_COST) < UPDATE_COST:
            sizes[-1] += count
        else:
            starts.append(depth)
            sizes.append(count)
    return starts, sizes
