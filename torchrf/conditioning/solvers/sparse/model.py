"""A problem as the sparse solver takes it: the data's tree, their summaries, and the drift's estimator."""

import numpy as np
import torch
from torch import Tensor

from torchrf.conditioning.solvers.problem import Problem
from torchrf.conditioning.solvers.sparse.summaries import Summaries
from torchrf.conditioning.solvers.sparse.tree import WIDTH, Tree
from torchrf.covariance import Covariance, Sum
from torchrf.covariance.chart import chart_of
from torchrf.covariance.functional_lists import distinct
from torchrf.covariance.normal_form import summands
from torchrf.covariance.nugget import split_nugget
from torchrf.domains import PointSet

# The nodes that are solved with together for the drift: more, until the details hold this share of the information.
_DRIFT_NODES, _IN_DETAILS = (64, 128, 256), 0.005


def obstacle(problem: Problem) -> str | None:
    """What the sparse solver needs and this problem lacks."""
    if not problem.observed.is_values:
        return "takes only plain values as data, with no op"
    if problem.covariance.batch_shape:
        return "takes no batch of kernels"
    return None


class SparseModel:
    """All that does not depend on the data's values or on the targets. It is differentiable in the problem.

    Args:
        problem: One without an `obstacle`.
        first: For each observation, the one that it repeats without noise, else itself.

    Attributes:
        rows: The observations that are used. The tree and all tensors here run over these.
        covariance: The kernel, anchored if it is only conditionally positive definite; the drift undoes that.
        nugget_is_noise: Whether the summaries average a nugget as they do noise.
        estimator: The drift's coefficients are data @ estimator, `(n, p)`.
        drift_covariance: Their covariance, `(p, p)`; `rough_covariance` is the part of it that is approximate.
    """

    def __init__(self, problem: Problem, first: Tensor) -> None:
        self.rows = (first == torch.arange(len(first), device=first.device)).nonzero()[:, 0]
        self.points, noise = problem.observed.points[self.rows], problem.noise[self.rows]
        fixed = self.points.detach()
        self.covariance = covariance = _positive_definite(problem.covariance, fixed)
        continuous, nugget = split_nugget(covariance, fixed.shape[1])
        # Data at one point share their nugget, so it is no independent noise.
        self.nugget_is_noise = nugget is not None and len(distinct(fixed)[0]) == len(fixed)
        if nugget is not None and self.nugget_is_noise:
            covariance, noise = continuous, noise + nugget.diagonal(self.points)
        self.chart = chart_of(split_nugget(problem.covariance, fixed.shape[1])[0], PointSet(fixed))
        self.tree = Tree(self.chart.places(fixed))
        self.summaries = Summaries(self.tree, covariance, self.points, noise)
        self.design = problem.design[self.rows]
        self.estimator, self.drift_covariance = self.design, self.design.new_zeros(0, 0)
        self.rough_covariance = self.drift_covariance
        if self.design.shape[1]:
            self._estimate_drift()

    def _estimate_drift(self) -> None:
        """Generalised least squares: the top of the tree is solved densely, and the details below are independent."""
        summaries = self.summaries
        values, details = summaries.of(self.design)
        by_signal = np.argsort(summaries.signal[self.tree.leaves :], kind="stable")[::-1] + self.tree.leaves
        for size in _DRIFT_NODES:
            opened = by_signal[: size - 1]
            top = summaries.index(
                np.setdiff1d([len(self.tree) - 1, *self.tree.children[opened].ravel()], opened)
            )
            below, factor = details.index_fill(0, summaries.index(opened), 0), summaries.factor(top)
            half = torch.linalg.solve_triangular(factor, values[top].flatten(0, 1), upper=False)
            root = torch.linalg.qr(torch.cat([half, below[self.tree.leaves :].flatten(0, 1)])).R
            inverse = torch.linalg.solve_triangular(root, torch.diag(root.new_ones(len(root))), upper=True)
            rough = below.detach().flatten(0, 1) @ inverse.detach()
            if float(rough.square().sum(0).max()) <= _IN_DETAILS:
                break
        self.drift_covariance = inverse @ inverse.mT
        self.rough_covariance = (inverse @ (rough.mT @ rough) @ inverse.mT).detach()
        solved = torch.linalg.solve_triangular(factor.mT, half, upper=True).view(len(top), WIDTH, -1)
        weights = summaries.spread(torch.zeros_like(values).index_copy(0, top, solved), below)
        self.estimator = weights @ inverse @ inverse.mT


def _positive_definite(covariance: Covariance, points: Tensor) -> Covariance:
    """The kernel with its intrinsic terms anchored beside the data, as a datum on an anchor would have no variance."""
    if covariance.drift_degree < 0:
        return covariance
    parts = summands(covariance)
    intrinsic = Sum([part for part in parts if part.drift_degree >= 0])
    anchors = intrinsic.choose_anchors(points[:: len(points) // 4096 + 1])
    anchors = anchors + 0.0137 * (points.amax(0) - points.amin(0)).clamp_min(1e-6)
    return Sum([intrinsic.anchored(anchors), *[part for part in parts if part.drift_degree < 0]])
