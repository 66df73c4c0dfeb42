"""The posterior error estimate: how far pathwise conditioning carries a prior's error into the posterior.

Let E be the prior paths' covariance less the kernel, and w(x) the kriging weights of a point. The corrected paths
then err by (δₓ − w(x))ᵀ E (δᵧ − w(y)). The triangle inequality bounds that by (1 + Σ|w|)² times the prior's error
(`growth`), which is loose where close data have large weights of opposite signs. So `measure` evaluates it, among
the probes where it should be worst.
"""

import dataclasses
import functools
import math

import torch
from torch import Tensor

from torchrf._core import work
from torchrf.conditioning.sampling.conditioned import Conditioned
from torchrf.conditioning.sampling.matheron import PathwiseBasis
from torchrf.conditioning.solvers.sparse.system import SparseSystem
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.domains import Box, Grid
from torchrf.expansions import Accuracy, Request, budget, costs
from torchrf.expansions.accuracy import increment_error, increment_variances
from torchrf.expansions.lattice.measure import spline_errors
from torchrf.operators import Component, Functionals, Partial
from torchrf.operators.partials import multi_indices
from torchrf.operators.surface import Surface

# No error is asked to be smaller than `tol` times this many rounding errors of the posterior variance.
RESOLVED = 1e4
# The observations through which an error is traced exactly; lighter ones are bounded.
TRACED = 768
# The pairs of a probe and an observation that are spent on finding the worst probes, and the fewest probes tried.
_SEARCHED_PAIRS, _FEWEST_SEARCHED = 2**16, 128
# Under the sparse solver: the probes, and the observations through which the error at one is traced.
_LOCAL_PROBES, _LOCALLY_TRACED = 12, 256


class ErrorEstimate:
    """One member's posterior on probes of the domain, for each output and partial derivative that `tol` covers.

    Attributes:
        largest: The largest posterior variance of each kind, `(kinds,)`.
        rounding: The rounding error of such variances.
        scale: What errors are relative to: `largest`, unless float64 cannot resolve that.
        seconds: What `measure` costs.
        resolved: `largest` over `scale`, which is 1 unless the data pin the field almost to rounding.
    """

    def __init__(self, member: Conditioned, request: Request) -> None:
        self.member, self.request = member, request
        count, probes = len(member.observed), self._probe_count()
        # Under a nugget, a node that is rounded to float32 is another point.
        domain = request.domain.to(torch.float64) if member.prior.has_nugget else request.domain
        self.points = torch.cat([domain.probes(probes), self._near_data(probes // 4)])
        groups = self._partials(self.points).parts
        self.variances = torch.stack([member.diagonal(group) for group in groups])
        self.rounding = torch.stack([member.rounding(group).max() for group in groups])
        self.rounding = self.rounding.clamp_min(torch.finfo(self.rounding.dtype).tiny ** 0.5)
        self.largest = self.variances.amax(1)
        self.scale = torch.maximum(self.largest, RESOLVED * self.rounding)
        self.resolved = max(float((self.largest / self.scale).max()), 1e-300)
        self._groups, self._values = groups, slice(member.outputs or 1)
        self.seconds = costs.DOMAIN_SEARCH + costs.TRACED_PAIR * min(count, TRACED) ** 2

    def _partials(self, points: Tensor) -> FunctionalList:
        order, outputs = self.request.derivatives, self.member.outputs
        if self.request.domain.sphere_radius is None or not order:
            return FunctionalList.partials(points, order, outputs)
        ops = [Surface(Partial(index)) for index in multi_indices(3, order)]
        each = [op @ Component(j) for op in ops for j in range(outputs)] if outputs else ops
        return FunctionalList([op.at(points) for op in each])

    def _probe_count(self) -> int:
        return min(2048, 2**21 // max(len(self.member.observed), 1)) if self.member.system.is_dense else 48

    def _increment_variances(self, left: Tensor, right: Tensor) -> Tensor:
        """`(outputs or 1, pairs)`."""
        return increment_variances(self.member, left, right).view(len(left), self._values.stop).mT

    @functools.cached_property
    def weights(self) -> Tensor:
        """The kriging weights of the probes, `(kinds, probes, n)`."""
        return torch.stack([self.member.weights(group) for group in self._groups])

    @property
    def smallest_increment(self) -> float:
        """The least variance of a difference that can be held to 1%, relative to the largest variance."""
        rounded = RESOLVED * self.rounding / self.largest.clamp_min(1e-300)
        return max(self.request.smallest_increment, float(rounded[self._values].max()))

    @functools.cached_property
    def least_increment(self) -> float:
        """About the least variance of a difference of neighbours that must be held, over `scale`; or infinite."""
        wanted = self._increment_variances(*self._neighbors(self.points[-32:]))
        if not wanted.numel():
            return math.inf
        least = wanted.amin(1).maximum(self.smallest_increment * self.largest[self._values])
        return float((least / self.scale[self._values]).min())

    def _near_data(self, count: int) -> Tensor:
        """The nodes of a lattice beside some data, where a prior's error at a datum shows most."""
        domain, locations = self.request.domain, self.member.observed.points
        if domain.spacing is None:
            return locations[:0]
        return domain.project(locations[:: math.ceil(len(locations) / count) or 1])

    def growth(self, prior_scale: Tensor, spread: Tensor) -> float:
        """The worst ratio of the posterior's relative error to the prior's: (1 + Σ|weights|)², rescaled.

        `prior_scale` is the prior's largest variance of each kind, and `spread` the observations' standard deviations.
        """
        reach = prior_scale.sqrt() + (self.weights.abs() @ spread).amax(1)
        return float((reach.square() / self.scale).max())

    def spline_errors(self, prior: Covariance, grid: Grid, factors: list[int]) -> Tensor:
        """About the error that the variance missing between nodes causes, with the grid refined by each factor."""
        locations = self.member.observed.points
        steps = locations.new_tensor(grid.spacing)[:, None] / locations.new_tensor(factors)
        between = dataclasses.replace(self.request, domain=Box(grid.lower, grid.upper))
        midway = torch.stack([spline_errors(prior, axis, row, 3, between) for axis, row in enumerate(steps)])
        missing = (midway * (math.pi * (locations - grid.lower)[..., None] / steps).sin().square()).sum(1)
        return (self.weights[0].square() @ missing).amax(0) * prior.diagonal(locations[:1]) / self.scale[0]

    def measure(self, basis: PathwiseBasis) -> Accuracy:
        """The error of the paths' covariance among the probes where it should be worst."""
        work.spend(self.seconds, "measuring the posterior's error")
        whole = len(basis.observed) <= TRACED or basis.has_subgrid
        points = self.points[self._suspects(basis, 12 if whole else 4)]
        return self._measured(basis, points, self._neighbors(points[:: 3 if whole else 2]))

    def _measured(self, basis: PathwiseBasis, points: Tensor, pairs: tuple[Tensor, Tensor]) -> Accuracy:
        targets = self._partials(torch.cat([points, *pairs]))
        deviation, slack = self._deviation(basis, targets)
        each = len(targets) // len(self.scale)
        unit = self.scale.sqrt().repeat_interleave(each)
        error = float((deviation.abs() / unit / unit[:, None]).max() + (slack / unit.square()).max())
        first, second = torch.arange(len(points), len(points) + 2 * len(pairs[0]), device=points.device).view(
            2, -1
        )
        increments = 0.0
        for kind, wanted in enumerate(self._increment_variances(*pairs)):
            i, j = first + kind * each, second + kind * each
            missed = deviation[i, i] + deviation[j, j] - 2 * deviation[i, j]
            floor = self.smallest_increment * float(self.largest[kind])
            increments = max(increment_error(missed, wanted, floor), increments)
        return Accuracy(budget.PEAK_MARGIN * error, False, increments)

    def _deviation(self, basis: PathwiseBasis, targets: FunctionalList) -> tuple[Tensor, Tensor]:
        """The paths' covariance less the posterior's, and for each target a bound on what that leaves out."""
        observed, weights = basis.observed, targets.map(self.member.weights, -2)
        slack = weights.new_zeros(len(weights))
        if basis.has_subgrid:
            values = targets.merged()
            return basis.covariance(values, values) - self.member(values, values), slack
        if len(observed) > TRACED:
            own, units = self._units(targets), self._units(observed)
            shares = (weights * units / own[:, None]).abs()
            observed, kept = observed.heaviest(shares, TRACED)
            weights, units, total = weights[:, kept], units[kept], shares.sum(1)
            # Each lighter observation can add the prior's error once for every other weight.
            worst = (basis.gap(observed, observed[:64]) / units[:, None] / units[:64]).abs().max()
            slack = 2 * worst * (total - shares[:, kept].sum(1)) * (1 + total) * own.square()
        return basis.deviation(targets, weights, targets, weights, observed), slack

    def _units(self, at: FunctionalList) -> Tensor:
        """What makes weights comparable: the prior's standard deviations, where outputs have units of their own."""
        if not self.member.outputs:
            return at.points.new_ones(len(at))
        variances = at.variances(self.member.prior).abs()
        return torch.where(variances > 0, variances, 1.0).sqrt()

    def _suspects(self, basis: PathwiseBasis, count: int) -> Tensor:
        """Probes that lean on the worst-served data, that have large weights or variance, and any others."""
        scores = [self.weights.abs().sum(-1).square(), self.variances]
        if basis.has_subgrid:
            return self._highest([self.weights.square().sum(-1), *scores], count)

        def missed(at: Functionals) -> Tensor:
            return (basis.prior.variance(at) - basis.target.diagonal(at)).abs()

        own, observed = torch.stack([missed(group) for group in self._groups]), basis.observed
        scores.append(own + self.weights.square() @ observed.map(missed))
        if len(observed) > TRACED:
            return self._highest(scores, count)
        # Close data have large weights of opposite signs, under which their errors cancel. That misleads the
        # scores above, so the deviation itself is computed on as many probes as is cheap.
        among = torch.linalg.vecdot(self.weights, self.weights @ basis.data_gap(observed))
        searched = max(_FEWEST_SEARCHED, _SEARCHED_PAIRS // max(len(observed), 1) // len(self._groups))
        tried = torch.cat([self._highest([own + among.abs()], searched // 2), self._highest(scores, count)])
        tried, actual = tried.unique(), torch.zeros_like(own)
        for kind, group in enumerate(self._groups):
            actual[kind, tried] = (basis.variance(group[tried]) - self.variances[kind, tried]).abs()
        return self._highest([actual, self.variances], count)

    def _highest(self, scores: list[Tensor], count: int) -> Tensor:
        """The `count` probes that lead each score `(kinds, probes)`, and as many spread over all."""
        count = min(count, len(self.points))
        best = [(score / self.scale[:, None]).amax(0).topk(count).indices for score in scores]
        spaced = torch.arange(0, len(self.points), len(self.points) // count, device=self.points.device)
        return torch.cat([*best, spaced]).unique()

    def _neighbors(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """One pair of neighbours for each point, along each axis in turn; none without a mesh."""
        left, right = self.request.domain.neighbors_of(points)
        if not len(left):
            return left, right
        index, each = torch.arange(len(points), device=points.device), len(left) // len(points)
        chosen = each * index + index % each
        return left[chosen], right[chosen]


class LocalErrorEstimate(ErrorEstimate):
    """The same under the sparse solver, where each probe costs a solve and leans on data of its own.

    Their weights are too many to bound, so each probe is traced through its own heaviest observations. The solver's
    error is not counted.
    """

    def _probe_count(self) -> int:
        return _LOCAL_PROBES

    def _increment_variances(self, left: Tensor, right: Tensor) -> Tensor:
        """Each from one conditioning set, as the errors of two would not cancel."""
        signs = left.new_tensor([1.0, -1.0], dtype=self.member.dtype)
        count = self._values.stop
        blocks = (self.member(pair, pair).view(2, count, 2, count) for pair in torch.stack([left, right], 1))
        found = [signs @ (signs @ block.diagonal(0, 1, 3)) for block in blocks]
        return torch.stack(found, 1) if found else signs.new_zeros(count, 0)

    def measure(self, basis: PathwiseBasis) -> Accuracy:
        work.spend(self.seconds, "measuring the posterior's error")
        suspects = self._highest(
            [self.weights.square().sum(-1), self.weights.abs().sum(-1), self.variances], 1
        )
        return Accuracy.worst(
            self._measured(basis, x, self._neighbors(x)) for x in self.points[suspects, None]
        )

    def _deviation(self, basis: PathwiseBasis, targets: FunctionalList) -> tuple[Tensor, Tensor]:
        if basis.has_subgrid:
            return super()._deviation(basis, targets)
        weights = targets.map(self.member.weights, -2)
        shares = weights * self._units(basis.observed) / self._units(targets)[:, None]
        observed, kept = basis.observed.heaviest(shares, min(_LOCALLY_TRACED, len(basis.observed)))
        weights = weights[:, kept]
        return basis.deviation(targets, weights, targets, weights, observed), weights.new_zeros(len(weights))


def estimate_for(member: Conditioned, request: Request) -> ErrorEstimate:
    return (LocalErrorEstimate if isinstance(member.system, SparseSystem) else ErrorEstimate)(member, request)
