"""The drift's coefficients by generalised least squares.

The summaries u of some nodes that hold all the data are solved with densely, and the details c below those nodes are
taken as independent. That is quick, but it credits every node with an edge of its own. So finer estimators take
c − E[c | u] as independent, at the price of two passes over the data. Those also mend the model of u to first
order, and the next estimator splits the nodes where the two faults are largest. Each is unbiased; with all the leaves
it is exact.
"""

import numpy as np
import torch
from torch import Tensor

from torchrf.conditioning.solvers.sparse.summaries import Summaries
from torchrf.conditioning.solvers.sparse.tree import WIDTH
from torchrf.matrices import KernelMatrix

# The numbers of nodes that are tried in turn. The last is only for data that have no more leaves.
DRIFT_NODES = (32, 48, 112, 256, 512)
# Measured against dense solves, the error's covariance is at most these shares: of what the details tell, if they hold
# this much signal; of the first-order change; and, for the first estimator, of the whole covariance.
_LOSS, _CORRELATED, _SECOND_ORDER, _FIRST_LOSS = 0.2, 4.0, 0.25, 0.22


class DriftEstimator:
    """For the drift's functions `design` `(n, p)` on the data, from `size` nodes that refine a `coarser` one's.

    Attributes:
        weights: The coefficients are data @ weights, `(n, p)`.
        covariance: Their covariance, `(p, p)`.
        excess: About that of their difference from the exact ones.
        priority: For each node, how much splitting it and its descendants would help.
    """

    def __init__(
        self, summaries: Summaries, design: Tensor, size: int, coarser: "DriftEstimator | None"
    ) -> None:
        self.weights, self.covariance = design, design.new_zeros(0, 0)
        self.excess = self.covariance
        self.priority: np.ndarray = summaries.signal if coarser is None else coarser.priority
        if not design.shape[1]:
            return
        tree, (values, details) = summaries.tree, summaries.of(design)
        opened = np.argsort(self.priority[tree.leaves :], kind="stable")[::-1][: size - 1] + tree.leaves
        top = summaries.index(np.setdiff1d([len(tree) - 1, *tree.children[opened].ravel()], opened))
        factor, split = summaries.factor(top), summaries.index(opened)
        half = torch.linalg.solve_triangular(factor, values[top].flatten(0, 1), upper=False)
        solved = torch.linalg.solve_triangular(factor.mT, half, upper=True).view(len(top), WIDTH, -1)
        blank = torch.zeros_like(values)
        below, missed = details.index_fill(0, split, 0), blank
        if coarser is not None:
            solved, below, missed = _given_summaries(summaries, design, top, split, factor, solved)
        weights = summaries.spread(blank.index_copy(0, top, solved), below)
        root = torch.linalg.qr(torch.cat([half, below[tree.leaves :].flatten(0, 1)])).R
        inverse = torch.linalg.solve_triangular(root, torch.diag(root.new_ones(len(root))), upper=True)
        # In these coordinates the information is the identity, but for the mended summaries.
        weights = weights @ inverse
        covariance = torch.linalg.inv(weights.mT @ design @ inverse)
        self.weights = weights @ covariance.mT @ inverse.mT
        self.covariance = inverse @ (covariance + covariance.mT) / 2 @ inverse.mT

        loss = design.new_tensor(_LOSS * (summaries.signal / _CORRELATED).clip(max=1))
        faults = (
            torch.cat([below * loss.sqrt()[:, None, None], _SECOND_ORDER**0.5 * missed], 1) @ inverse
        ).detach()
        errors = faults.flatten(0, 1) @ inverse.detach().mT
        self.excess = errors.mT @ errors
        if coarser is not None:
            self.priority = tree.totals(faults.square().sum((1, 2)).cpu().numpy())
            self.priority[opened] = np.inf
        elif size < tree.leaves:
            self.excess += _FIRST_LOSS * self.covariance.detach()


def _given_summaries(
    summaries: Summaries, design: Tensor, top: Tensor, split: Tensor, factor: Tensor, solved: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The weights of the summaries `top` and of the details given those, and the whitened fault that was mended."""
    data, sites = summaries.data, summaries.data[summaries.sites[top].flatten()]
    fitted = KernelMatrix(summaries.covariance, data, sites, lazy=True).matmul(solved.flatten(0, 1))
    values, details = summaries.of(design - fitted)
    below, blank = details.index_fill(0, split, 0), torch.zeros_like(values)
    on_data = torch.cat(
        [summaries.spread(blank, below), summaries.spread(blank.index_copy(0, top, solved))], 1
    )
    back = KernelMatrix(summaries.covariance, sites, data, lazy=True).matmul(on_data)
    of_details, of_summaries = back.chunk(2, 1)
    # A summary stands for f at its sites, on the left of the covariance and on its right.
    residual = (values[top] - summaries.noise[top] @ solved).flatten(0, 1)
    residual = residual + fitted[summaries.sites[top].flatten()] - of_summaries
    missed = torch.linalg.solve_triangular(factor, residual, upper=False).reshape_as(solved)
    solved = solved - torch.cholesky_solve(of_details - residual, factor).reshape_as(solved)
    return solved, below, blank.index_copy(0, top, missed)
