"""Kriging tile by tile.

With S the simple kriging of a tile and β the drift's estimate, of covariance V, the mean is S(y − Fβ) + fᵀβ. The
variance is simple kriging's, plus uᵀVu for u = f − S(F).
"""

import copy
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchrf._core.caching import cached, lasting
from torchrf._core.memory import chunks, require_memory
from torchrf._core.recompute import recomputed
from torchrf._core.trees import detached, same_values
from torchrf.conditioning.solvers.problem import Problem
from torchrf.conditioning.solvers.sparse.model import SparseModel
from torchrf.conditioning.solvers.sparse.summaries import Summaries
from torchrf.conditioning.solvers.sparse.targets import LeftOut, Targets
from torchrf.conditioning.solvers.sparse.tiles import MEAN_ERROR, PEAK, VARIANCE_ERROR, Tile, TilePlanner
from torchrf.conditioning.solvers.sparse.tree import WIDTH
from torchrf.conditioning.solvers.system import Coefficients, Contrasts, System
from torchrf.covariance import Covariance
from torchrf.errors import warn_accuracy
from torchrf.io import stored
from torchrf.operators import Functionals

# The most nodes in a conditioning set, whose solve then takes a second or two; and in one that holds all the data.
_MOST_NODES, _MOST_LEAVES = 256, 512
# The most by which taking details as independent was seen to raise their share of the drift's covariance.
_DRIFT_LOSS = 0.25


@dataclass
class Memo:
    """What the systems of one problem share.

    Attributes:
        last: The latest prediction: what was asked, its tiles and its results, which serve both mean and variance.
        errors: The largest estimated errors of any mean and variance so far.
    """

    model: SparseModel | None = None
    last: tuple[Any, list[Tile], Tensor] | None = None
    errors: tuple[float, float] | None = None


@stored(
    "conditioning/sparse_system",
    objects="problem term?",
    tensors="guide?",
    numbers="memory_limit",
    caches="memo_cache",
)
class SparseSystem(System):
    """A system that never solves with all the data. Its `Coefficients.kernel` are the data less their drift.

    Args:
        contrasts: Those of the problem.
        problem: One without an `obstacle`.
        guide: The observed data `(..., n)`, if they are known. The tiles are fitted to them too.
        memory_limit: The most bytes that a dense matrix may take.
        memo: What is kept for this problem.

    Attributes:
        term: The part of the kernel that is predicted, if not all.
    """

    def __init__(
        self, contrasts: Contrasts, problem: Problem, guide: Tensor | None, memory_limit: float, memo: Memo
    ) -> None:
        super().__init__(contrasts)
        self.problem, self.guide, self.memory_limit, self.memo_cache = problem, guide, memory_limit, memo
        self.term: Covariance | None = None

    @property
    def memo(self) -> Memo:
        return cached(self, "memo_cache", Memo)

    @property
    def model(self) -> SparseModel:
        """The model, without gradients."""
        return cached(self.memo, "model", lambda: SparseModel(detached(self.problem), self._first))

    @property
    def _first(self) -> Tensor:
        return self.contrasts.partition.first

    def of_term(self, term: Covariance) -> Self:
        if term.drift_degree >= 0:
            raise ValueError(
                'solver="sparse" predicts no term that is fixed only up to a polynomial; subtract the other terms '
                'from the whole mean, or use solver="dense" or "iterative"'
            )
        view = copy.copy(self)
        view.term = term
        return view

    def solve_columns(self, columns: Tensor) -> Tensor:
        raise ValueError('this needs a solve with all the data; use solver="dense" or "iterative"')

    def solve_contrasts(self, data: Tensor) -> Tensor:
        """The drift's coefficients, which are all that is solved for ahead of a prediction."""
        model = self.model
        return recomputed(_drift, self, data, value=data.detach()[..., model.rows] @ model.estimator)

    def coefficients(self, data: Tensor, solved: Tensor | None = None) -> Coefficients:
        drift = self.solve_contrasts(data) if solved is None else solved
        return Coefficients(data - drift @ self.problem.design.mT, drift)

    def evaluate(self, function: Coefficients, targets: Functionals, design: Tensor) -> Tensor:
        residuals = function.kernel
        kriged = self._kriged(targets, design, residuals)[:, : math.prod(residuals.shape[:-1])]
        return kriged.mT.reshape(*residuals.shape[:-1], len(targets)) + function.drift @ design.mT

    def variance(self, targets: Functionals, design: Tensor) -> Tensor:
        return self._kriged(targets, design)[:, -1]

    def left_out(self, residuals: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The errors `(..., t)` of predicting each of some observations from all others, and their variances."""
        own = torch.searchsorted(self.model.rows, rows)
        results = self._kriged(
            own, self.problem.design.new_zeros(len(rows), self.contrasts.drift_size), residuals
        )
        errors = results[:, : math.prod(residuals.shape[:-1])] / results[:, -1:]
        return errors.mT.reshape(*residuals.shape[:-1], len(rows)), 1 / results[:, -1]

    def covariance(self, a: Functionals, design_a: Tensor, b: Functionals, design_b: Tensor) -> Tensor:
        """One conditioning set serves all the targets: the finest of those of their tiles."""
        tiles = self._prediction(a, design_a)[0] + self._prediction(b, design_b)[0]
        nodes = self.model.tree.finest(
            np.concatenate([[len(self.model.tree) - 1], *[t.nodes for t in tiles]])
        )
        what = f"the covariance of these points, which lean on {WIDTH * len(nodes)} (pseudo-)observations,"
        require_memory(24 * (WIDTH * len(nodes)) ** 2, self.memory_limit, what, "use fewer or closer points")
        with torch.no_grad():
            value = _covariance(self, a, design_a, b, design_b, nodes, self.model)
        return recomputed(_covariance, self, a, design_a, b, design_b, nodes, value=value)

    def errors(self) -> tuple[float, float]:
        """The largest estimated errors of the means and variances so far; before any, midway between some data."""
        if self.memo.errors is None:
            points, design = self.model.points, self.model.design
            rows = self.model.summaries.index(self.model.tree.rows[:: self.model.tree.leaves // 8 + 1, :2])
            self._prediction(Functionals(points[rows].mean(1)), design[rows].mean(1))
        assert self.memo.errors is not None
        return self.memo.errors

    def _targets(self, model: SparseModel, at: Functionals | Tensor) -> Targets | LeftOut:
        if isinstance(at, Tensor):
            return LeftOut(at, model.points)
        return Targets(self.term or model.covariance, model.points, at)

    def _residuals(self) -> Tensor:
        """The guide less its drift, `(..., n)`."""
        data = torch.zeros_like(self.problem.noise) if self.guide is None else self.guide
        return self.coefficients(data).kernel

    def _kriged(self, at: Functionals | Tensor, design: Tensor, residuals: Tensor | None = None) -> Tensor:
        """For each target, the simple kriging of each of the residuals `(..., n)`, and last its variance."""
        tiles, results = self._prediction(at, design)
        with torch.no_grad():
            if residuals is None:
                results = results[:, -1:]
            elif not same_values(residuals, self._residuals()):
                results = _results(self, at, design, residuals, tiles, self.model)
        return recomputed(_results, self, at, design, residuals, tiles, value=results.clone())

    def _prediction(self, at: Functionals | Tensor, design: Tensor) -> tuple[list[Tile], Tensor]:
        """The tiles of these targets, and `_kriged` of the guide."""
        memo, model, asked = self.memo, self.model, (at, design, self.term, self.guide)
        if memo.last is None or not same_values(memo.last[0], asked):
            with lasting():
                residuals, targets, tiles = self._residuals(), self._targets(model, at), []

                def planned() -> Iterator[tuple[Tile, Tensor]]:
                    for tile, factor in self._plan(targets, residuals):
                        tiles.append(tile)
                        yield tile, factor

                results, unexplained = _predict(model, targets, design, residuals, planned())
                rough = torch.linalg.vecdot(unexplained @ model.rough_covariance, unexplained)
                self._note_errors(tiles, _DRIFT_LOSS * rough / (results[:, -1] + targets.resolution()))
                memo.last = detached(asked), tiles, results
        return memo.last[1:]

    def _plan(self, targets: Targets | LeftOut, residuals: Tensor) -> Iterator[tuple[Tile, Tensor]]:
        model, tree = self.model, self.model.tree
        places = model.chart.places(targets.at.points)
        own_leaves = np.full(len(places), -1)
        if isinstance(targets, LeftOut):
            own_leaves = tree.leaf_of[targets.own.cpu().numpy()]
        elif model.nugget_is_noise:
            # A target shares the nugget of a datum at the same point.
            distance, nearest = tree.finder.query(places)
            own_leaves = np.where(distance <= 1e-12 * tree.diameter[-1], tree.leaf_of[nearest], -1)
        affordable = max(int(math.sqrt(self.memory_limit / 32)) // WIDTH, 1)
        most = min(_MOST_LEAVES if tree.leaves <= _MOST_LEAVES else _MOST_NODES, affordable)
        guide = model.summaries.of(_columns(model, residuals))
        return TilePlanner(model.summaries, guide, most).tiles(targets, places, own_leaves)

    def _note_errors(self, tiles: list[Tile], of_drift: Tensor) -> None:
        """Keep the largest errors, and warn of those past the promise. `of_drift` is a share of each variance."""
        errors, shares = np.zeros((len(of_drift), 2)), of_drift.cpu().numpy()
        for tile in tiles:
            errors[tile.members] = tile.mean_error, tile.variance_error
        errors = np.column_stack([np.hypot(errors[:, 0], PEAK * np.sqrt(shares)), errors[:, 1] + shares])
        worst = errors.max(0, initial=0.0)
        self.memo.errors = tuple(np.maximum(worst, self.memo.errors or 0.0).tolist())
        if missed := int((~(errors <= (MEAN_ERROR, VARIANCE_ERROR))).any(1).sum()):
            warn_accuracy(
                f"at {missed} of {len(errors)} points the sparse solver misses its tolerance: the mean may be "
                f"{worst[0]:.2g} posterior standard deviations off, and the variance {worst[1]:.1%}. These points "
                'lean on more data than it solves with at once; use solver="dense" or "iterative"'
            )


def _columns(model: SparseModel, residuals: Tensor | None) -> Tensor:
    """Data sets `(..., n)` as columns over the model's rows."""
    return (
        model.design[:, :0]
        if residuals is None
        else residuals.reshape(-1, residuals.shape[-1]).mT[model.rows]
    )


def _predict(
    model: SparseModel,
    targets: Targets | LeftOut,
    design: Tensor,
    residuals: Tensor | None,
    tiles: Iterable[tuple[Tile, Tensor | None]],
) -> tuple[Tensor, Tensor]:
    """The results `(t, data sets + 1)`, and the part u `(t, p)` of the drift that simple kriging misses."""
    summaries, columns = model.summaries, _columns(model, residuals)
    values, count = summaries.of(torch.cat([columns, model.design], 1)).values, columns.shape[1]
    pieces, order = [values.new_zeros(0, values.shape[-1] + 1)], [np.zeros(0, dtype=int)]
    for tile, factor in tiles:
        nodes, some = summaries.index(tile.nodes), targets[summaries.index(tile.members)]
        pieces.append(recomputed(_solve_tile, summaries, nodes, some, values[nodes].flatten(0, 1), factor))
        order.append(tile.members)
    joined = torch.cat(pieces)[summaries.index(np.concatenate(order).argsort())]
    unexplained = design - joined[:, count:-1]
    of_drift = torch.linalg.vecdot(unexplained @ model.drift_covariance, unexplained)
    # The last column is a precision for data that are left out, and estimating the drift lowers it.
    last = joined[:, -1] + (-of_drift if isinstance(targets, LeftOut) else of_drift)
    return torch.cat([joined[:, :count], last[:, None]], 1), unexplained


def _solve_tile(
    summaries: Summaries, nodes: Tensor, targets: Targets | LeftOut, values: Tensor, factor: Tensor | None
) -> Tensor:
    """The simple kriging of the summaries' values `(m, columns)`, and its variance: `(t, columns + 1)`."""
    factor = summaries.factor(nodes) if factor is None else factor
    rows, whitened, pieces = summaries.sites[nodes].flatten(), _whiten(factor, values), []
    for block in chunks(len(targets), min(len(rows), 1024), rows.device):
        half = _whiten(factor, targets[block].cross(rows))
        pieces.append(
            torch.cat([half.mT @ whitened, targets[block].variance(half.square().sum(0))[:, None]], 1)
        )
    return torch.cat(pieces)


def _whiten(factor: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, columns, upper=False)


# The functions below also run in the backward pass, where they build a model of their own that has gradients.


def _drift(system: SparseSystem, data: Tensor) -> Tensor:
    if not system.contrasts.drift_size:
        return data[..., :0]
    model = SparseModel(system.problem, system._first)
    return data[..., model.rows] @ model.estimator


def _results(
    system: SparseSystem,
    at: Functionals | Tensor,
    design: Tensor,
    residuals: Tensor | None,
    tiles: list[Tile],
    model: SparseModel | None = None,
) -> Tensor:
    model = model or SparseModel(system.problem, system._first)
    return _predict(model, system._targets(model, at), design, residuals, [(tile, None) for tile in tiles])[0]


def _covariance(
    system: SparseSystem,
    a: Functionals,
    design_a: Tensor,
    b: Functionals,
    design_b: Tensor,
    nodes: np.ndarray,
    model: SparseModel | None = None,
) -> Tensor:
    model = model or SparseModel(system.problem, system._first)
    summaries, index = model.summaries, model.summaries.index(nodes)
    factor, rows = summaries.factor(index), summaries.sites[index].flatten()
    design = _whiten(factor, summaries.of(model.design).values[index].flatten(0, 1))
    left, right = (_whiten(factor, system._targets(model, at).cross(rows)).mT for at in (a, b))
    of_drift = (design_a - left @ design) @ model.drift_covariance @ (design_b - right @ design).mT
    return (system.term or model.covariance)(a, b) - left @ right.mT + of_drift
