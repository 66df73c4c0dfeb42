"""The drift's coefficients by generalised least squares.

The summaries of some nodes that hold all the data are solved with densely, and the details below those nodes are
taken as independent. Any such estimate is unbiased; with all the leaves it is exact.
"""

import numpy as np
import torch
from torch import Tensor

from torchrf.conditioning.solvers.sparse.summaries import Summaries
from torchrf.conditioning.solvers.sparse.tree import WIDTH

# The numbers of nodes that are tried in turn.
DRIFT_NODES = (48, 128, 256)
# The most by which taking details as independent was seen to raise their share of the coefficients' covariance.
_LOSS = 0.25


class DriftEstimator:
    """For the drift's functions `design` `(n, p)` on the data, from `size` nodes.

    Attributes:
        weights: The coefficients are data @ weights, `(n, p)`.
        covariance: Their covariance, `(p, p)`.
        excess: About that of their difference from the exact ones.
    """

    def __init__(self, summaries: Summaries, design: Tensor, size: int) -> None:
        self.weights, self.covariance = design, design.new_zeros(0, 0)
        self.excess = self.covariance
        if not design.shape[1]:
            return
        tree, (values, details) = summaries.tree, summaries.of(design)
        opened = np.argsort(summaries.signal[tree.leaves :], kind="stable")[::-1][: size - 1] + tree.leaves
        top = summaries.index(np.setdiff1d([len(tree) - 1, *tree.children[opened].ravel()], opened))
        below, factor = details.index_fill(0, summaries.index(opened), 0), summaries.factor(top)
        half = torch.linalg.solve_triangular(factor, values[top].flatten(0, 1), upper=False)
        root = torch.linalg.qr(torch.cat([half, below[tree.leaves :].flatten(0, 1)])).R
        inverse = torch.linalg.solve_triangular(root, torch.diag(root.new_ones(len(root))), upper=True)
        solved = torch.linalg.solve_triangular(factor.mT, half, upper=True).view(len(top), WIDTH, -1)
        weights = summaries.spread(torch.zeros_like(values).index_copy(0, top, solved), below)
        self.weights, self.covariance = weights @ inverse @ inverse.mT, inverse @ inverse.mT
        rough = (below.flatten(0, 1) @ inverse @ inverse.mT).detach()
        self.excess = _LOSS * rough.mT @ rough
