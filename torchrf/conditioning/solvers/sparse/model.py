"""A problem as the sparse solver takes it: the data's tree and their summaries."""

import torch
from torch import Tensor

from torchrf.conditioning.solvers.problem import Problem
from torchrf.conditioning.solvers.sparse.drift import DRIFT_NODES, DriftEstimator
from torchrf.conditioning.solvers.sparse.summaries import Summaries
from torchrf.conditioning.solvers.sparse.tree import Tree
from torchrf.covariance import Covariance
from torchrf.covariance.chart import chart_of
from torchrf.covariance.functional_lists import distinct
from torchrf.covariance.normal_form import summands
from torchrf.covariance.nugget import split_nugget
from torchrf.covariance.outputs import summed
from torchrf.domains.sphere import point_set


def obstacle(problem: Problem) -> str | None:
    """What the sparse solver needs and this problem lacks."""
    if not problem.observed.is_pointwise:
        return "takes only plain values as data, with no op but a Component"
    if problem.covariance.batch_shape:
        return "takes no batch of kernels"
    return None


class SparseModel:
    """All that does not depend on the data's values or on the targets. It is differentiable in the problem.

    Args:
        problem: One without an `obstacle`.
        first: For each observation, the one that it repeats without noise, else itself.

    Attributes:
        size: The number of observations.
        rows: The observations that are used. The tree and all tensors here run over these.
        data: Their functionals, at the `points`.
        covariance: The kernel, anchored if it is only conditionally positive definite; the drift undoes that.
        nugget_is_noise: Whether the summaries average a nugget as they do noise.
    """

    def __init__(self, problem: Problem, first: Tensor) -> None:
        self.rows = (first == torch.arange(len(first), device=first.device)).nonzero()[:, 0]
        self.size = len(first)
        self.data, noise = problem.observed.merged()[self.rows], problem.noise[self.rows]
        self.points = self.data.points
        fixed = self.points.detach()
        self.covariance = covariance = _positive_definite(problem.covariance, fixed)
        continuous, nugget = split_nugget(covariance, fixed.shape[1])
        # Data at one point share their nugget, so it is no independent noise.
        self.nugget_is_noise = nugget is not None and len(distinct(fixed)[0]) == len(fixed)
        if nugget is not None and self.nugget_is_noise:
            covariance, noise = continuous, noise + nugget.diagonal(self.points)
        domain = point_set(fixed)
        self.chart = chart_of(split_nugget(problem.covariance, fixed.shape[1])[0], domain)
        self.tree = Tree(self.chart.places(fixed), None if domain.sphere_radius is None else domain.own_dim)
        self.summaries = Summaries(self.tree, covariance, self.data, noise)
        self.design = problem.design[self.rows]
        self._estimators: dict[int, DriftEstimator] = {}

    def estimator(self, size: int) -> DriftEstimator:
        """The drift's, from one of the `DRIFT_NODES`."""
        size = min(size, self.tree.leaves)
        if size not in self._estimators:
            fewer = [nodes for nodes in DRIFT_NODES if nodes < size < self.tree.leaves]
            coarser = self.estimator(fewer[-1]) if fewer else None
            self._estimators[size] = DriftEstimator(self.summaries, self.design, size, coarser)
        return self._estimators[size]

    def detrended(self, data: Tensor) -> tuple[Tensor, Tensor]:
        """The `columns` less a rough estimate of their drift, and its coefficients."""
        columns = self.columns(data)
        trend = self.estimator(DRIFT_NODES[0]).weights.mT @ columns
        return columns - self.design @ trend, trend

    def columns(self, data: Tensor) -> Tensor:
        """Data sets `(..., n)` over all the observations, as columns over `rows`."""
        return data.reshape(-1, data.shape[-1]).mT[self.rows]


def _positive_definite(covariance: Covariance, points: Tensor) -> Covariance:
    """The kernel with its intrinsic terms anchored beside the data, as a datum on an anchor would have no variance."""
    if covariance.drift_degree < 0:
        return covariance
    parts = summands(covariance)
    intrinsic = summed([part for part in parts if part.drift_degree >= 0])
    anchors = intrinsic.choose_anchors(points[:: len(points) // 4096 + 1])
    anchors = anchors + 0.0137 * (points.amax(0) - points.amin(0)).clamp_min(1e-6)
    return summed([intrinsic.anchored(anchors), *[part for part in parts if part.drift_degree < 0]])
