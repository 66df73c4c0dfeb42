"""The sparse solver as a `System`, and what it keeps between calls."""

import copy
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchrf._core.caching import cached, lasting
from torchrf._core.execution import eager
from torchrf._core.memory import require_memory
from torchrf._core.point_sets import PointSets
from torchrf._core.recompute import recomputed
from torchrf._core.trees import detached, same_values
from torchrf.conditioning.solvers.problem import Problem
from torchrf.conditioning.solvers.sparse.gridded import GriddedMeans
from torchrf.conditioning.solvers.sparse.local import ConditioningSet, by_node
from torchrf.conditioning.solvers.sparse.model import SparseModel
from torchrf.conditioning.solvers.sparse.prediction import (
    Plan,
    complaint,
    drift_sizes,
    joint_halves,
    plain_nodes,
    plan_and_predict,
    predict,
)
from torchrf.conditioning.solvers.sparse.targets import LeftOut, Targets
from torchrf.conditioning.solvers.sparse.tree import WIDTH
from torchrf.conditioning.solvers.system import Coefficients, Contrasts, System
from torchrf.covariance import Covariance
from torchrf.errors import warn_accuracy
from torchrf.io import stored
from torchrf.operators import Functionals

# The sets of targets whose plans are kept.
_KEPT_PLANS = 4
# Up to this many targets, the variance is computed along with the mean: that costs less than factorising again.
_WITH_VARIANCE = 2**16
# Up to this many leaves, the drift's coefficients are exact.
_EXACT_DRIFT = 256


@dataclass
class Kept:
    """What was asked, its plan, and the guide's means and the variances if they are known."""

    asked: Any
    plan: Plan
    results: Tensor | None


@dataclass
class Memo:
    """What the systems of one problem share. `errors` are the largest estimated ones of any mean and variance."""

    model: SparseModel | None = None
    gridded: GriddedMeans | None = None
    kept: list[Kept] = field(default_factory=list)
    errors: tuple[float, float] | None = None


@stored(
    "conditioning/sparse_system",
    objects="problem term?",
    tensors="guide",
    numbers="memory_limit",
    caches="memo_cache",
)
class SparseSystem(System):
    """A system that never solves with all the data. Its `Coefficients.kernel` are the data themselves.

    Args:
        contrasts: Those of the problem.
        problem: One without an `obstacle`.
        guide: The observed data `(..., n)`. The tiles are fitted to them too.
        memory_limit: The most bytes that a dense matrix may take.
        memo: What is kept for this problem.

    Attributes:
        term: The part of the kernel that is predicted, if not all.
    """

    def __init__(
        self, contrasts: Contrasts, problem: Problem, guide: Tensor, memory_limit: float, memo: Memo
    ) -> None:
        super().__init__(contrasts)
        self.problem, self.guide, self.memory_limit, self.memo_cache = problem, guide, memory_limit, memo
        self.term: Covariance | None = None

    @property
    def memo(self) -> Memo:
        return cached(self, "memo_cache", Memo)

    @property
    def gridded(self) -> GriddedMeans:
        _require_eager()
        return cached(self.memo, "gridded", lambda: GriddedMeans(self.contrasts, self.memory_limit))

    @property
    def model(self) -> SparseModel:
        """The model, without gradients."""
        _require_eager()
        return cached(
            self.memo, "model", lambda: SparseModel(detached(self.problem), self.contrasts.partition.first)
        )

    def of_term(self, term: Covariance) -> Self:
        if term.drift_degree >= 0:
            raise ValueError(
                'solver="sparse" predicts no term that is fixed only up to a polynomial; subtract the other terms '
                'from the whole mean, or use solver="dense" or "iterative"'
            )
        view = copy.copy(self)
        view.term = term
        return view

    def coefficients(self, data: Tensor, solved: Tensor | None = None) -> Coefficients:
        return Coefficients(data, data.new_zeros(*data.shape[:-1], self.contrasts.drift_size))

    def drift_coefficients(self, function: Coefficients) -> Tensor:
        """Exact where that is quick; else by the first estimator within a tenth of a standard error, or the last."""
        if (exact := self.gridded.coefficients(self.contrasts, function.kernel)) is not None:
            return exact.drift
        sizes = drift_sizes(self.model, self.memory_limit)
        for size in sizes[-1:] if self.model.tree.leaves <= _EXACT_DRIFT else sizes:
            estimator = self.model.estimator(size)
            if bool((estimator.excess.diagonal() <= 0.1**2 * estimator.covariance.diagonal()).all()):
                break
        return self._tracked(_drift, function.kernel, size)

    def evaluate(
        self, function: Coefficients, targets: Functionals, design: Tensor, sets: PointSets | None = None
    ) -> Tensor:
        if sets is None:
            return self._means(function.kernel, targets, design)
        data = sets.for_each_path(function.kernel)
        return sets.one_by_one(lambda pick, rows: self._means(pick(data), targets[rows], design[rows]))

    def _means(self, data: Tensor, targets: Functionals, design: Tensor) -> Tensor:
        covariance = self.term or self.contrasts.covariance
        if (exact := self.gridded.means(self.contrasts, covariance, data, targets, design)) is not None:
            return exact
        means = self._predicted(targets, design, data, variance=False)[:, :-1]
        return means.mT.reshape(*data.shape[:-1], len(targets))

    def variance(self, targets: Functionals, design: Tensor) -> Tensor:
        for_means = self.gridded.lattice is None
        return self._predicted(targets, design, self.guide, variance=True, for_means=for_means)[:, -1]

    def left_out(self, data: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The errors `(..., t)` of predicting each of some observations from all others, and their variances."""
        own = torch.searchsorted(self.model.rows, rows)
        design = data.new_zeros(len(rows), self.contrasts.drift_size)
        results = self._predicted(own, design, data, variance=True)
        return (results[:, :-1] / results[:, -1:]).mT.reshape(*data.shape[:-1], len(rows)), 1 / results[:, -1]

    def covariance(self, a: Functionals, design_a: Tensor, b: Functionals, design_b: Tensor) -> Tensor:
        """One conditioning set serves all the targets: the finest of those of their tiles."""
        plans = self._plan(a, design_a), self._plan(b, design_b)
        nodes = plain_nodes(self.model.summaries, plans[0].tiles + plans[1].tiles)
        if not len(a) or not len(b):
            return design_a.new_zeros(len(a), len(b))
        size = WIDTH * len(nodes)
        what = f"the covariance of these points, which lean on {size} (pseudo-)observations,"
        needed = 8 * size * (2 * size + len(a) + len(b))
        require_memory(needed, self.memory_limit, what, "use variance, or fewer or closer points")
        return self._tracked(
            _covariance, a, design_a, b, design_b, nodes, max(plan.drift_nodes for plan in plans)
        )

    def weights(self, targets: Functionals, design: Tensor) -> Tensor:
        return self._tracked(_weights, targets, design, self._plan(targets, design))

    def errors(self) -> tuple[float, float]:
        """The largest estimated errors of the means and variances so far; before any, midway between some data."""
        if self.memo.errors is None:
            points, design = self.model.points, self.model.design
            rows = self.model.summaries.index(self.model.tree.rows[:: self.model.tree.leaves // 8 + 1, :2])
            first = self.model.data[rows[:, 0]]
            # The two may be of different outputs, whose drifts do not mix.
            design = design[rows[:, 0]] if first.has_outputs else design[rows].mean(1)
            with torch.no_grad():
                self.variance(Functionals(points[rows].mean(1), first.stencils), design)
        assert self.memo.errors is not None
        return self.memo.errors

    def _tracked(self, function: Any, *inputs: Any, value: Tensor | None = None) -> Tensor:
        """`function(model, term, *inputs)`. Only a derivative builds a model that has gradients."""
        if torch.autograd.forward_ad._current_level >= 0:
            value = None
        elif value is None:
            with torch.no_grad():
                value = function(self.model, self.term, *inputs)
        first = self.contrasts.partition.first
        return recomputed(_with_model, function, self.problem, first, self.term, *inputs, value=value)

    def _predicted(
        self, at: Functionals | Tensor, design: Tensor, data: Tensor, variance: bool, for_means: bool = True
    ) -> Tensor:
        """`predict`, for targets or for the rows of data that are left out."""
        is_guide = same_values(data, self.guide)
        with_variance = variance or (is_guide and len(at) <= _WITH_VARIANCE)
        kept, value = self._kept(at, design, data, with_variance, for_means)
        if value is None and is_guide and kept.results is not None:
            value = kept.results
        value = None if value is None else value.clone()
        return self._tracked(_predict, at, design, data, variance, kept.plan, value=value)

    def _plan(self, at: Functionals, design: Tensor) -> Plan:
        return self._kept(at, design, self.guide, variance=True)[0].plan

    def _kept(
        self, at: Functionals | Tensor, design: Tensor, data: Tensor, variance: bool, for_means: bool = True
    ) -> tuple[Kept, Tensor | None]:
        """The plan of these targets, and their prediction if the plan is new. It warns of large errors."""
        memo, model, asked, results = self.memo, self.model, (at, design, self.term, self.guide), None
        able = (item for item in memo.kept if item.plan.for_means or not for_means)
        kept = next((item for item in able if same_values(item.asked, asked)), None)
        if kept is None:
            with lasting():
                asked = at, design, term, guide = detached(asked)
                targets = _targets(model, term, at)
                plan, results = plan_and_predict(
                    model, targets, design, guide, data.detach(), variance, for_means, self.memory_limit
                )
            kept = Kept(asked, plan, results if variance and same_values(data, guide) else None)
            memo.errors = tuple(np.maximum(plan.errors.max(0, initial=0.0), memo.errors or 0.0).tolist())
        memo.kept = [kept, *[item for item in memo.kept if item is not kept]][:_KEPT_PLANS]
        if message := complaint(kept.plan):
            warn_accuracy(message)
        return kept, results


def _require_eager() -> None:
    if not eager():
        raise ValueError(
            "the sparse solver chooses its neighbours by the points' values, so it runs under neither torch.func "
            'nor a compiler; use torch.autograd, or solver="dense" or "iterative"'
        )


def _targets(model: SparseModel, term: Covariance | None, at: Functionals | Tensor) -> Any:
    if isinstance(at, Tensor):
        return LeftOut(at, model.data)
    return Targets(term or model.covariance, model.data, at)


def _with_model(function: Any, problem: Problem, first: Tensor, *inputs: Any) -> Tensor:
    return function(SparseModel(problem, first), *inputs)


def _drift(model: SparseModel, term: Covariance | None, data: Tensor, size: int) -> Tensor:
    return data[..., model.rows] @ model.estimator(size).weights


def _predict(model: SparseModel, term: Covariance | None, at: Functionals | Tensor, *inputs: Any) -> Tensor:
    return predict(model, _targets(model, term, at), *inputs)


def _covariance(
    model: SparseModel,
    term: Covariance | None,
    a: Functionals,
    design_a: Tensor,
    b: Functionals,
    design_b: Tensor,
    nodes: np.ndarray,
    drift_nodes: int,
) -> Tensor:
    on_data, local = model.summaries.of(model.design), ConditioningSet(model.summaries, nodes)
    first = _targets(model, term, a)
    left, of_a = joint_halves(local, on_data, first, design_a)
    right, of_b = joint_halves(local, on_data, _targets(model, term, b), design_b)
    return first.covariance(a, b) + (
        of_a @ model.estimator(drift_nodes).covariance @ of_b.mT - left @ right.mT
    )


def _weights(
    model: SparseModel, term: Covariance | None, at: Functionals, design: Tensor, plan: Plan
) -> Tensor:
    summaries, targets, unexplained = model.summaries, _targets(model, term, at), torch.zeros_like(design)
    on_summaries, on_data = design.new_zeros(len(model.tree), len(at), WIDTH), summaries.of(model.design)
    for tile in plan.tiles:
        local, some = (
            ConditioningSet(summaries, plain_nodes(summaries, [tile])),
            summaries.index(tile.members),
        )
        half, unexplained[some] = joint_halves(local, on_data, targets[some], design[some])
        on_summaries[local.index[:, None], some] = by_node(local.finish_solve(half.mT)).mT
    weights = summaries.spread(on_summaries.mT) + model.estimator(plan.drift_nodes).weights @ unexplained.mT
    return weights.new_zeros(len(at), model.size).index_copy(1, model.rows, weights.mT)
