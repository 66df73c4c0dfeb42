"""Kriging tile by tile.

With S the simple kriging of a tile and β the drift's estimate, of covariance V, the mean is S(y) + uᵀβ for
u = f − S(F), the part of the drift that S misses. The variance is simple kriging's, plus uᵀVu.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrf._core import work
from torchrf._core.products import may_round
from torchrf._core.recompute import recomputed
from torchrf.conditioning.solvers.sparse.drift import DRIFT_NODES
from torchrf.conditioning.solvers.sparse.local import ConditioningSet
from torchrf.conditioning.solvers.sparse.model import SparseModel
from torchrf.conditioning.solvers.sparse.precision import DOUBLE, Precision
from torchrf.conditioning.solvers.sparse.summaries import Summaries, Summarised
from torchrf.conditioning.solvers.sparse.targets import LeftOut, Targets
from torchrf.conditioning.solvers.sparse.tiles import MEAN_ERROR, PEAK, VARIANCE_ERROR, Tile, TilePlanner
from torchrf.conditioning.solvers.sparse.tree import WIDTH

# The most nodes in a conditioning set, whose solve then takes seconds; and in one that holds all the data.
_MOST_NODES, _MOST_LEAVES = 384, 512
# The error of the mean that is always left to the drift; it adds to a tile's in squares.
_OF_DRIFT = 0.4 * MEAN_ERROR
# Likewise of the variance.
_VARIANCE_OF_DRIFT = 0.1 * VARIANCE_ERROR
# The most data sets to which the tiles are fitted.
_GUIDES = 16


@dataclass
class Plan:
    """The discrete choices for some targets, and the estimated errors `(t, 2)` of their means and variances.

    One that is not `for_means` serves variances alone.
    """

    tiles: list[Tile]
    drift_nodes: int
    errors: np.ndarray
    for_means: bool


def plan_and_predict(
    model: SparseModel,
    targets: Targets | LeftOut,
    design: Tensor,
    guide: Tensor,
    data: Tensor,
    variance: bool,
    for_means: bool,
    memory_limit: float,
) -> tuple[Plan, Tensor]:
    """A plan that suits the data sets `guide`, and `predict` by it. Each factor serves both, and is then dropped."""
    places, tiles = model.chart.places(targets.at.points), []
    most, can_take_all = _most_nodes(model, memory_limit)
    planner = TilePlanner(model.summaries, _roughest(model, guide), most, can_take_all, for_means)

    def planned() -> Iterator[tuple[Tile, ConditioningSet]]:
        for tile, local in planner.tiles(targets, places, _own_leaves(model, targets, places)):
            tiles.append(tile)
            yield tile, local

    simple = _simple_kriging(model, targets, data, variance, planned())
    plan = _with_drift(
        model, tiles, _unexplained(design, simple), drift_sizes(model, memory_limit), for_means
    )
    return plan, _universal(model, targets, design, data, plan, simple)


def predict(
    model: SparseModel, targets: Targets | LeftOut, design: Tensor, data: Tensor, variance: bool, plan: Plan
) -> Tensor:
    """For each target, the mean for each data set `(..., n)`, and last the variance if wanted: `(t, data sets + 1)`."""
    simple = _simple_kriging(model, targets, data, variance, [(tile, None) for tile in plan.tiles])
    return _universal(model, targets, design, data, plan, simple)


def drift_sizes(model: SparseModel, memory_limit: float) -> list[int]:
    """Those of the `DRIFT_NODES` that are affordable."""
    most = max(_most_nodes(model, memory_limit)[0], DRIFT_NODES[0])
    return [size for size in DRIFT_NODES if min(size, model.tree.leaves) <= most]


def _most_nodes(model: SparseModel, memory_limit: float) -> tuple[int, bool]:
    """The most nodes in a conditioning set, and whether those can be all the leaves."""
    leaves, affordable = model.tree.leaves, max(int(math.sqrt(memory_limit / 32)) // WIDTH, 1)
    can_take_all = leaves <= min(_MOST_LEAVES, affordable)
    return leaves if can_take_all else min(_MOST_NODES, affordable), can_take_all


def _roughest(model: SparseModel, data: Tensor) -> Summarised:
    """The data sets with the largest details, less their drift. Their means are the hardest to get right."""
    values, details = model.summaries.of(model.detrended(data)[0])
    chosen = details.square().sum((0, 1)).argsort(descending=True)[:_GUIDES]
    return Summarised(values[..., chosen], details[..., chosen])


def _own_leaves(model: SparseModel, targets: Targets | LeftOut, places: np.ndarray) -> np.ndarray:
    """The leaf of the datum that each target is, or shares a nugget with; else −1."""
    tree = model.tree
    if isinstance(targets, LeftOut):
        return tree.leaf_of[targets.own.cpu().numpy()]
    if not model.nugget_is_noise:
        return np.full(len(places), -1)
    distance, nearest = tree.finder.query(places)
    return np.where(distance <= 1e-12 * tree.diameter[-1], tree.leaf_of[nearest], -1)


def _simple_kriging(
    model: SparseModel,
    targets: Targets | LeftOut,
    data: Tensor,
    variance: bool,
    tiles: Iterable[tuple[Tile, ConditioningSet | None]],
) -> Tensor:
    """S of the data sets and of the drift's functions, and last its variance."""
    # The drift is taken out and put back, as a large one would swamp single precision.
    summaries, (residuals, trend) = model.summaries, model.detrended(data)
    columns = torch.cat([residuals, model.design], 1)
    summarised = summaries.of(columns)
    pieces, order = [columns.new_zeros(0, columns.shape[1] + 1)], [np.zeros(0, dtype=int)]
    with work.progress("Kriging"):
        for tile, local in tiles:
            work.spend(0.0, "tiles")
            some = targets[summaries.index(tile.members)]
            if local is None:
                pieces.append(
                    recomputed(_tile, summaries, tile.nodes, tile.centre, some, [*summarised], variance)
                )
            else:
                pieces.append(local.predict(some, summarised, variance))
            order.append(tile.members)
    results = torch.cat(pieces)[summaries.index(np.concatenate(order).argsort())]
    of_data, of_design, last = results.split([trend.shape[1], len(trend), 1], 1)
    return torch.cat([of_data + of_design @ trend, of_design, last], 1)


def _tile(
    summaries: Summaries,
    nodes: np.ndarray,
    centre: Tensor | None,
    targets: Targets | LeftOut,
    data: list[Tensor],
    variance: bool,
) -> Tensor:
    # A derivative amplifies rounding errors.
    double = centre is None or torch.is_grad_enabled() or may_round(centre.device)
    precision = DOUBLE if double else Precision(centre)
    return ConditioningSet(summaries, nodes, precision).predict(targets, Summarised(*data), variance)


def _unexplained(design: Tensor, simple: Tensor) -> Tensor:
    return design - simple[:, -1 - design.shape[1] : -1]


def _with_drift(
    model: SparseModel, tiles: list[Tile], unexplained: Tensor, sizes: list[int], for_means: bool
) -> Plan:
    """The plan with the first of these estimators of the drift that is accurate at the tiles' probes."""
    probes = np.concatenate([np.zeros(0, dtype=int), *[tile.probes for tile in tiles]])
    variances = np.concatenate([np.zeros(0), *[tile.variances for tile in tiles]])
    errors, shares = np.zeros((len(unexplained), 2)), np.zeros(len(unexplained))
    missed = unexplained[model.summaries.index(probes)]
    for size in sizes:
        estimator = model.estimator(size)
        forms = [
            torch.linalg.vecdot(missed @ form, missed) for form in (estimator.excess, estimator.covariance)
        ]
        shares[probes] = forms[0].cpu().numpy() / (variances + forms[1].cpu().numpy())
        suffices = True
        for tile in tiles:
            share = shares[tile.probes].max()
            of_drift = PEAK * math.sqrt(share) if for_means else 0.0
            mean_error = math.hypot(tile.mean_error, of_drift)
            errors[tile.members] = mean_error, tile.variance_error + share
            suffices &= of_drift <= _OF_DRIFT or mean_error <= MEAN_ERROR
            suffices &= share <= _VARIANCE_OF_DRIFT or tile.variance_error + share <= VARIANCE_ERROR
        if suffices:
            break
    return Plan(tiles, size, errors, for_means)


def _universal(
    model: SparseModel, targets: Targets | LeftOut, design: Tensor, data: Tensor, plan: Plan, simple: Tensor
) -> Tensor:
    estimator = model.estimator(plan.drift_nodes)
    columns = model.columns(data)
    unexplained = _unexplained(design, simple)
    means = simple[:, : columns.shape[1]] + unexplained @ (estimator.weights.mT @ columns)
    of_drift = torch.linalg.vecdot(unexplained @ estimator.covariance, unexplained)
    # The last column is a precision for data that are left out, and estimating the drift lowers it.
    last = simple[:, -1] + (-of_drift if isinstance(targets, LeftOut) else of_drift)
    return torch.cat([means, last[:, None]], 1)


def complaint(plan: Plan) -> str | None:
    """The warning for a plan that misses the promise."""
    if not (missed := int((~(plan.errors <= (MEAN_ERROR, VARIANCE_ERROR))).any(1).sum())):
        return None
    mean, variance = plan.errors.max(0)
    return (
        f"at {missed} of {len(plan.errors)} points the sparse solver misses its tolerance: the mean may be {mean:.2g} "
        f"posterior standard deviations off, and the variance {variance:.1%}. These points lean on more data than "
        'it solves with at once; use solver="dense" or "iterative"'
    )


# A covariance must be positive semidefinite, so what follows takes no correction. It splits the quiet nodes instead.


def plain_nodes(summaries: Summaries, tiles: list[Tile]) -> np.ndarray:
    """A conditioning set that serves all these tiles without a correction."""
    tree, nodes = summaries.tree, np.concatenate([np.zeros(0, dtype=int), *[tile.nodes for tile in tiles]])
    quiet = nodes[summaries.quiet[nodes] & (nodes >= tree.leaves)]
    return tree.finest(np.concatenate([nodes, tree.children[quiet].ravel()]))


def joint_halves(
    local: ConditioningSet, on_data: Summarised, targets: Targets, design: Tensor
) -> tuple[Tensor, Tensor]:
    """L⁻¹k as rows `(t, m)`, and u `(t, p)`, from one conditioning set and the drift's functions `on_data`."""
    half = local.whiten(targets.cross(local.rows)).mT
    return half, design - half @ local.whiten(on_data.values[local.index].flatten(0, 1))
