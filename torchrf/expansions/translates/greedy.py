"""P-greedy selection among fixed candidates: a matrix-free pivoted Cholesky factorisation, in blocks."""

import math

import torch
from torch import Tensor

from torchrf._core import work
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.expansions.accuracy import require_nonnegative

# A pivot may join a block while it has this share of the largest residual.
NEARLY_LARGEST = 0.7


class Greedy:
    """The Newton basis on the candidates, grown by Porcu and Schaback's recursion (10).

    Args:
        covariance: One unbatched kernel.
        candidates: The sites to choose from.
        scales: The largest variance of each kind of site. Residuals are relative to it.
        known: The values `(m, n)` on the candidates of basis functions that were chosen before.
    """

    def __init__(
        self, covariance: Covariance, candidates: FunctionalList, scales: Tensor, known: Tensor | None = None
    ) -> None:
        self.covariance, self.candidates = covariance, candidates
        self.weights = scales[candidates.kinds].rsqrt()
        self.table = self.weights.new_empty(0, len(candidates)) if known is None else known.mul_(self.weights)
        self.rank = len(self.table)
        self.residual = (
            candidates.variances(covariance) * self.weights**2
            - torch.linalg.vector_norm(self.table, dim=0) ** 2
        )
        self.pivots: list[int] = []
        self.history: list[float] = []
        self._generator = torch.Generator(self.weights.device).manual_seed(0)

    @property
    def largest(self) -> float:
        """The largest residual on the candidates."""
        return float(self.residual.max())

    def run(self, threshold: float, rank: int, block: int) -> None:
        """Add functions until no residual exceeds the threshold, or there are `rank` of them."""
        while self.rank < rank and self.largest > threshold:
            pivots, factor = self._choose(threshold, min(block, rank - self.rank))
            if not len(pivots):
                break
            self._reserve(self.rank + len(pivots), rank)
            work.spend(0.0, f"a Newton basis of {self.rank} functions")
            self._append(pivots, factor, threshold)
            # A posterior's covariance is a difference of far larger terms. Its rounding counts toward the error.
            require_nonnegative(self.residual, 1e-2 if self.covariance.trusted else 1e-6)

    def _choose(self, threshold: float, block: int) -> tuple[Tensor, Tensor]:
        """A block of pivots and its Cholesky factor, by exact pivoting within a pool of large residuals."""
        top, best = self.residual.max(0, keepdim=True)
        if block == 1:
            return best, top.sqrt()[None]
        count = len(self.residual)
        if count <= 6 * block:
            pool, floor = torch.arange(count, device=best.device), threshold
        else:
            # The largest residuals crowd into a few holes, so the pool is drawn at random, tilted toward them.
            tilt = torch.rand(count, generator=self._generator, dtype=top.dtype, device=top.device) ** 0.25
            pool = (
                (self.residual * tilt.index_fill_(0, best, 1))
                .topk(min(6 * block, 64 + 4 * self.rank))
                .indices
            )
            floor = max(threshold, NEARLY_LARGEST * float(top))
        sites, known, weights = self.candidates[pool], self.table[: self.rank, pool], self.weights[pool]
        gram = (sites.against(self.covariance, sites) * weights * weights[:, None]).addmm_(
            known.T, known, alpha=-1
        )
        residual, rows, chosen = self.residual[pool], gram.new_empty(block, len(pool)), []
        for step in range(block):
            pivot = int(residual.argmax())
            size = float(residual[pivot])
            if size <= floor:
                break
            scale = 1 / math.sqrt(size)
            row = torch.addmv(
                gram[pivot], rows[:step].T, rows[:step, pivot], beta=scale, alpha=-scale, out=rows[step]
            )
            residual.addcmul_(row, row, value=-1)
            row[pivot], residual[pivot] = 1 / scale, 0
            chosen.append(pivot)
        return pool[chosen], rows[: len(chosen), chosen].T

    def _append(self, pivots: Tensor, factor: Tensor, threshold: float) -> None:
        known = self.table[: self.rank]
        rows = self.candidates[pivots].against(self.covariance, self.candidates)
        rows = (
            (rows * self.weights).mul_(self.weights[pivots, None]).addmm_(known[:, pivots].T, known, alpha=-1)
        )
        rows = torch.linalg.solve_triangular(factor.T, rows.T, upper=True, left=False).T
        taken = 0
        for pivot, row in zip(pivots.tolist(), rows, strict=True):
            largest = self.largest
            if largest <= threshold:
                break
            self.history.append(largest)
            self.pivots.append(pivot)
            self.residual.addcmul_(row, row, value=-1)
            self.residual[pivot] = 0
            taken += 1
        self.table[self.rank : self.rank + taken] = rows[:taken]
        self.rank += taken

    def _reserve(self, needed: int, most: int) -> None:
        if needed > len(self.table):
            grown = self.table.new_empty(min(max(4 * needed, 256), most), self.table.shape[1])
            grown[: self.rank] = self.table[: self.rank]
            self.table = grown
