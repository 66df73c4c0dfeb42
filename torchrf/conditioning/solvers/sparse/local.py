"""Kriging from a conditioning set: disjoint nodes, whose summaries are solved with densely.

The solve takes a summary as u = f(z) + e′ with an independent error, and leaves out the details c. Where a node is
*quiet*, its details being mostly noise, both faults are mended to first order. With the weights g of a target, the
error r = f(t) − gᵀu has a known covariance with f at the node's 2 `WIDTH` locations, and so with c and with the true
u, which should be zero. Then

    mean      += Cov(r, c)ᵀ(c − ĉ) + Cov(r, u)ᵀG⁻¹u − gᵀ(û − f̂(z))
    variance  −= |Cov(r, c)|² + 2 gᵀCov(r, u)

where ĉ and û are the details and the summary of the uncorrected mean f̂. That is about as accurate as solving with
the node's children, at half the size.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrf._core.memory import chunks
from torchrf.conditioning.solvers.sparse.precision import DOUBLE, Precision
from torchrf.conditioning.solvers.sparse.summaries import Summaries, Summarised
from torchrf.conditioning.solvers.sparse.targets import LeftOut, Targets
from torchrf.conditioning.solvers.sparse.tree import WIDTH


class Leftovers(NamedTuple):
    """For each of some nodes, Cov(r, c) and Cov(r, u), `(nodes, WIDTH, columns)`. For data, c − ĉ and f̂(z) − û."""

    details: Tensor
    missed: Tensor


class ConditioningSet:
    """The factorised covariance of some nodes' summaries.

    Attributes:
        nodes: On the host: the quiet ones, the other inner ones, and then the leaves. `index` is on the device.
        quiet: The slice of the quiet ones; `inner` is that of all but the leaves.
        rows: The data at which the summaries lie, `(m,)`; `others` are those of the quiet nodes' details.
        noise: With `to_summary` and `to_details`, the inner nodes' in the set's `precision`.
    """

    def __init__(self, summaries: Summaries, nodes: np.ndarray, precision: Precision = DOUBLE) -> None:
        kind = np.where(nodes < summaries.tree.leaves, 2, ~summaries.quiet[nodes])
        self.summaries, self.nodes = summaries, nodes[kind.argsort(kind="stable")]
        self.quiet, self.inner = slice(int((kind < 1).sum())), slice(int((kind < 2).sum()))
        self.index = summaries.index(self.nodes)
        self.rows = summaries.sites[self.index].flatten()
        self.others = summaries.others[self.index[self.quiet]].flatten()
        self.precision, self.factor = precision, summaries.factor(self.index, precision)
        self.noise, self.to_summary, self.to_details = (
            blocks[self.index[self.inner]].to(precision.dtype)
            for blocks in (summaries.noise, summaries.to_summary, summaries.to_details)
        )

    @functools.cached_property
    def to_others(self) -> Tensor:
        return self.against(self.others)

    def against(self, rows: Tensor) -> Tensor:
        """The kernel between some data and the summaries' locations."""
        if not len(rows):
            return self.factor[:0]
        data = self.summaries.data
        return self.precision.kernel(self.summaries.covariance, data[rows], data[self.rows])

    def whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, columns, upper=False)

    def finish_solve(self, whitened: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor.mT, whitened, upper=True)

    def leftovers(
        self, which: slice, weights: Tensor, at_others: Tensor, values: Tensor | float = 0.0
    ) -> Leftovers:
        """Those of the first nodes, for solved columns `(m, columns)`, given Cov(r, f) at the details' locations.

        For data with the summaries `values`, that is −f̂. Their own details are left to be added.
        """
        at_sites = self.noise[which] @ by_node(weights)[which] - values
        both = torch.cat([at_sites, by_node(at_others)], 1)
        return Leftovers(self.to_details[which] @ both, self.to_summary[which] @ both - at_sites)

    def fit(self, data: Summarised) -> Tensor:
        """The weights `(m + others, columns)` on the translates of the kernel that give the mean of these data."""
        quiet, index, values = self.quiet, self.index[self.quiet], data.values[self.index].to(self.factor)
        weights = self.finish_solve(self.whiten(values.flatten(0, 1)))
        if not len(index):
            return weights
        details, missed = self.leftovers(self.quiet, weights, -self.to_others @ weights, values[self.quiet])
        own, details = by_node(weights)[self.quiet], details + data.details[index].to(details)
        both = self.to_details[quiet].mT @ details + self.to_summary[quiet].mT @ own
        on_others = both[:, WIDTH:].flatten(0, 1)
        side = (missed + self.noise[quiet] @ (both[:, :WIDTH] - own)).flatten(0, 1)
        side = (
            torch.nn.functional.pad(side, (0, 0, 0, len(weights) - len(side))) - self.to_others.mT @ on_others
        )
        return torch.cat([weights + self.finish_solve(self.whiten(side)), on_others])

    def predict(self, targets: Targets | LeftOut, data: Summarised, variance: bool) -> Tensor:
        """The simple kriging of each column of the data, and last its variance if wanted: `(t, columns + 1)`."""
        weights, rows, pieces = self.fit(data), torch.cat([self.rows, self.others]), []
        for block in chunks(len(targets), min(len(rows), 2048), rows.device):
            some = targets[block]
            cross = some.cross(rows, self.precision)
            last = some.variance(self._explained(cross)) if variance else cross.new_zeros(len(some))
            pieces.append(torch.cat([cross.mT @ weights, last[:, None]], 1).double())
        return torch.cat(pieces)

    def _explained(self, cross: Tensor) -> Tensor:
        at_sites, at_others = cross.split([len(self.rows), len(self.others)])
        half = self.whiten(at_sites)
        if not len(at_others):
            return half.square().sum(0)
        weights = self.finish_solve(half)
        details, missed = self.leftovers(self.quiet, weights, at_others - self.to_others @ weights)
        return half.square().sum(0) + (details.square() + 2 * missed * by_node(weights)[self.quiet]).sum(
            (0, 1)
        )


def by_node(columns: Tensor) -> Tensor:
    return columns.reshape(len(columns) // WIDTH, WIDTH, columns.shape[1])
