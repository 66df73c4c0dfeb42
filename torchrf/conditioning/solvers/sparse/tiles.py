"""Tiles of targets, and the conditioning set of each.

A conditioning set starts from the geometry: fine nodes at the tile, and coarser ones around it. Then it grows where
that helps. The error r of a prediction is uncorrelated with the summaries in use. Its covariance with what is left,
the details of a used node and the summary of an unused one, says how much each could move the prediction. The sum is
the error estimate, and the nodes with the largest shares are split, or taken in, until it is small. So a tile in a gap
finds the data on its far side, and one among noisy data reaches far but coarsely.

The safety factors were measured against dense solves. The other constants only set the speed.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrf._core.products import may_round
from torchrf.conditioning.solvers.sparse.local import ConditioningSet, by_node
from torchrf.conditioning.solvers.sparse.precision import DOUBLE, Precision
from torchrf.conditioning.solvers.sparse.probes import choose_probes
from torchrf.conditioning.solvers.sparse.summaries import Summaries, Summarised
from torchrf.conditioning.solvers.sparse.targets import LeftOut, Targets
from torchrf.conditioning.solvers.sparse.tree import WIDTH

# The promise: for the mean in posterior standard deviations, and for the variance as a share of itself.
MEAN_ERROR, VARIANCE_ERROR = 0.05, 0.03
# The share of the promise that a tile aims at. The rest is left to the drift.
_AIM = 0.9
# A set of fewer nodes is cheap and its estimate is rough, so it aims lower in proportion, down to this share.
_CHEAP_NODES, _LOWEST_AIM = 40, 0.4
# The largest error over many targets, in units of the worst target's root mean square.
PEAK = 2.5
# Nodes are scored one by one, as if independent. That understates the error by up to these factors, for kernels up to
# each smoothness, and by a further one for an unused node.
_SAFETY, _UNUSED_SAFETY = {2.0: 1.4, 3.0: 2.8, math.inf: 7.0}, 1.4
# A tile is a node with at most this many data, or whose summary leaves out this little signal. Where halos are wide, in
# three dimensions or for the smoothest kernels, it is larger by this factor.
_TILE_DATA, _TILE_SIGNAL, _WIDE = 256, 18.0, 4
# The first set splits the nodes within this many of their diameters, if they lose this much signal.
_NEAR, _SPLIT_SIGNAL = 0.1, 0.05
# It splits those within this multiple of the targets' distance from the data, until they are smaller than half of that.
_FACING = 1.75
# It also splits those in a halo, whose width is learned from tile to tile: its start, in units of the distance between
# the field's degrees of freedom, and its factors after a set that had to grow and after one that did not.
_HALO, _GROW, _SHRINK = 1.8, 1.06, 0.985
# Past this width, growth by this share is put down to distant nodes, which no halo would have taken in.
_WIDE_HALO, _DISTANT = 2.7, 0.1
# Weights decay exponentially, so that width falls with the logarithm of the lost signal, between these two.
_FULL_SIGNAL, _FAINT_SIGNAL = 4.0, 0.008
# The mean square of whitened data that is still put down to chance.
_MISFIT = 1.5
# A step leaves this share of the aim, and takes no node with less than that share of the best score.
_LEFT, _WORTHWHILE = 0.5, 0.01
# An unused node with this share of the aim is not scored again.
_NEGLIGIBLE = 1e-4
# Single precision may take this share of the promise. It errs by about that share of the variance in each entry.
_ROUNDING, _SINGLE = 0.25, 1e-7
# It gains nothing in sets of fewer nodes.
_SINGLE_FROM = 16
# The floating-point operations that take as long as one entry of the kernel.
_ENTRY = 200


class Tile(NamedTuple):
    """Some targets by number and their conditioning set; and from its `probes`, their `variances` and the errors.

    It has a `centre` if single precision serves it.
    """

    members: np.ndarray
    probes: np.ndarray
    nodes: np.ndarray
    variances: np.ndarray
    mean_error: float
    variance_error: float
    centre: Tensor | None = None


class Effects(NamedTuple):
    """What splitting each used inner node, and then taking in each unused one, would do to each probe.

    All are in units of the probe's posterior standard deviation, the root of `variances`.

    Attributes:
        gains: The expected squared change of the mean, `(nodes, probes)`.
        shifts: Its change for each data set, `(nodes, probes, data sets)`.
        biases: The size of the variance's change, `(nodes, probes)`.
        rounding: The error that single precision causes or would cause, as a share of the promise.
    """

    gains: np.ndarray
    shifts: np.ndarray
    biases: np.ndarray
    variances: np.ndarray
    rounding: float


class TilePlanner:
    """Finds the tiles for targets.

    Args:
        summaries: The data's.
        guide: The data sets, less their drift, whose means must be accurate even if the kernel fits them badly.
        most: The most nodes in a conditioning set.
        can_take_all: Whether all the data may be solved with at once, where that is quicker.
        for_means: Whether the means must be accurate too, or only the variances.
    """

    def __init__(
        self, summaries: Summaries, guide: Summarised, most: int, can_take_all: bool, for_means: bool
    ) -> None:
        self.for_means = for_means
        self.summaries, self.tree, self.guide, self.most = summaries, summaries.tree, guide, most
        self.safety = next(
            factor for upto, factor in _SAFETY.items() if summaries.covariance.smoothness <= upto
        )
        self.can_take_all, self.halo, self.spent = can_take_all, _HALO, 0.0
        self.width = _WIDE if self.tree.dim > 2 or self.safety == _SAFETY[math.inf] else 1
        # Under the smoothest kernels, the error varies most from target to target.
        self.probing = self.width * (_WIDE if self.safety == _SAFETY[math.inf] else 1)
        squares = self.tree.totals(guide.details.square().mean(1).cpu().numpy())
        self.roughness = squares.max(1, initial=0) / (self.tree.count / WIDTH - 1).clip(min=1)
        # Each tile tells whether the next should try single precision.
        self.single, self.entry_error = False, _SINGLE * summaries.scale

    def tiles(
        self, targets: Targets | LeftOut, places: np.ndarray, own_leaves: np.ndarray
    ) -> Iterator[tuple[Tile, ConditioningSet]]:
        """Each tile with its set. `own_leaves` names a leaf that a target must have, or is −1."""
        tree, (groups, homes, distance) = self.tree, self._groups(places)
        spacings = tree.diameter[homes] / (self.summaries.signal[homes] + WIDTH) ** (1 / tree.dim)
        size, waiting = WIDTH * tree.leaves, len(places)
        for number, members in enumerate(groups):
            spacing, clearance = spacings[members[0]], distance[members].min()
            used, unused = self._first_set(
                places[members], distance[members], self.halo * spacing, own_leaves[members]
            )
            ahead, found = self.spent / max(number, 1) * (len(groups) - number), None
            if not self.can_take_all or ahead < _cost(size, 0) + waiting * size**2 / 2:
                probes = members[choose_probes(tree, places[members], unused, self.probing)]
                found = self._refine(targets, members, probes, used, unused)
            if found is None:
                # All the data serve all the remaining targets.
                members = np.concatenate(groups[number:])
                whole = ConditioningSet(self.summaries, np.arange(tree.leaves))
                probes = members[choose_probes(tree, places[members], unused[:0], self.width)]
                variances = self._effects(targets[self.summaries.index(probes)], whole, unused[:0]).variances
                yield Tile(members, probes, whole.nodes, variances, 0.0, 0.0), whole
                return
            if clearance < spacing:
                usual = len(used) * (1 + _DISTANT * (self.halo > _WIDE_HALO))
                self.halo *= _GROW if len(found[0].nodes) > usual else _SHRINK
            waiting -= len(members)
            yield found

    def _groups(self, places: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """The targets by a node above their nearest datum; those nodes, and their distances."""
        tree = self.tree
        distance, nearest = tree.finder.query(places)
        small = (tree.count <= self.width * _TILE_DATA) | (self.summaries.signal <= self.width * _TILE_SIGNAL)
        node = tree.leaf_of[nearest]
        for _ in tree.levels:
            parent = tree.parent[node]
            climbs = (parent >= 0) & (small[parent] | (tree.diameter[parent] <= 2 * distance))
            node = np.where(climbs, parent, node)
        order = node.argsort(kind="stable")
        return np.split(order, np.flatnonzero(np.diff(node[order])) + 1) if len(order) else [], node, distance

    def _first_set(
        self, places: np.ndarray, distance: np.ndarray, halo: float, own_leaves: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Nodes to use and the others, which together hold all the data. `distance` is each place's from the data."""
        tree, low, high = self.tree, places.min(0), places.max(0)
        clearance, reach = distance.min(), distance.max()
        nodes, found, opened = np.array([len(tree) - 1]), [], tree.above(own_leaves)
        while len(nodes):
            gaps, lost = tree.gaps(nodes, low, high).clip(min=clearance), self.summaries.lost[nodes]
            # A coarse summary may have no point on the side that faces a distant target, and so hide its worth.
            faces = (gaps <= _FACING * reach) & (tree.diameter[nodes] > reach / 2)
            near = (faces | (gaps <= _NEAR * tree.diameter[nodes])) & (lost > _SPLIT_SIGNAL)
            depth = np.log(lost.clip(_FAINT_SIGNAL, _FULL_SIGNAL) / _FAINT_SIGNAL)
            split = opened[nodes] | near | (gaps < halo * depth / np.log(_FULL_SIGNAL / _FAINT_SIGNAL))
            found.append(nodes[~split])
            nodes = tree.children[nodes[split]].ravel()
        nodes = np.concatenate(found)
        gaps = tree.gaps(nodes, low, high)
        near = gaps <= max(gaps.min(), clearance, halo) + _NEAR * tree.diameter[nodes]
        near[gaps.argsort()[self.most :]] = False
        near |= np.isin(nodes, own_leaves)
        return nodes[near], nodes[~near]

    def _refine(
        self,
        targets: Targets | LeftOut,
        members: np.ndarray,
        probes: np.ndarray,
        used: np.ndarray,
        unused: np.ndarray,
    ) -> tuple[Tile, ConditioningSet] | None:
        """Grow a set until its errors keep the promise or it is too large. None if all the data would serve better."""
        tree, unscored, some = self.tree, 0.0, targets[self.summaries.index(probes)]
        while True:
            if self.can_take_all and 2 * len(used) > tree.leaves:
                return None
            local, (gains, shifts, biases, variances, _) = self._solved(some, used, unused)
            inner = local.nodes[local.inner]
            self.spent += _cost(WIDTH * len(used), WIDTH * (len(inner) + len(unused)))
            aim = max(_AIM * min(len(used) / _CHEAP_NODES, 1), _LOWEST_AIM)
            if not self.for_means:
                gains, shifts = 0 * gains, 0 * shifts
            # Each is scaled so that its sum over the nodes must stay below 1.
            of_mean = (
                np.maximum(PEAK**2 * gains, np.square(shifts).max(2, initial=0)) / (aim * MEAN_ERROR) ** 2
            )
            expected = aim * MEAN_ERROR * np.sqrt(of_mean.sum(0).max() + unscored * self.for_means)
            mean_error, variance_error = np.abs(shifts.sum(0)).max(initial=expected), biases.sum(0).max()
            scores = np.maximum(of_mean, biases / (aim * VARIANCE_ERROR))
            passes = max(mean_error / MEAN_ERROR, variance_error / VARIANCE_ERROR) <= aim
            if passes or len(used) >= self.most or not scores.size or not np.isfinite(scores).all():
                errors, centre = (mean_error, variance_error), local.precision.centre
                return Tile(members, probes, local.nodes, variances, *errors, centre), local
            best = scores.max(1)
            order = best.argsort()
            chosen = order[scores[order].cumsum(0).max(1) >= _LEFT * min(1 - unscored, scores.sum(0).max())]
            chosen = chosen[best[chosen] >= _WORTHWHILE * min(best.max(), 1)][len(used) - self.most :]
            taken = np.isin(np.arange(len(best)), chosen)
            split, joins, of_unused = inner[taken[: len(inner)]], taken[len(inner) :], best[len(inner) :]
            negligible = (of_unused < _NEGLIGIBLE) & ~joins
            unscored += of_unused[negligible].sum()
            used = np.concatenate([used[~np.isin(used, split)], tree.children[split].ravel(), unused[joins]])
            unused = unused[~joins & ~negligible]

    def _solved(
        self, probes: Targets | LeftOut, used: np.ndarray, unused: np.ndarray
    ) -> tuple[ConditioningSet, Effects]:
        if self.single and len(used) >= _SINGLE_FROM and not may_round(probes.at.points.device):
            try:
                local = ConditioningSet(self.summaries, used, Precision(probes.at.points.mean(0)))
            except torch.linalg.LinAlgError:
                self.entry_error *= 2
            else:
                exact, rounded = (probes.cross(local.rows[::4], each) for each in (DOUBLE, local.precision))
                self.entry_error = max(self.entry_error, float((exact - rounded).square().mean().sqrt()))
                if (effects := self._effects(probes, local, unused)).rounding <= _ROUNDING:
                    return local, effects
        local = ConditioningSet(self.summaries, used)
        effects = self._effects(probes, local, unused)
        one_scale = self.summaries.data.is_values and 1e-12 < self.summaries.scale < 1e12
        self.single = one_scale and effects.rounding <= 0.9 * _ROUNDING
        return local, effects

    def _rounding(self, local: ConditioningSet, weights: Tensor, variance: Tensor) -> float:
        """Errors E in the matrix move a mean by gᵀEα and a variance by gᵀEg, for weights g of a probe and α of data."""
        lengths = weights.square().sum(0).double()
        of_probes, of_data = 1 + lengths[: len(variance)], lengths[len(variance) :]
        # Data that follow the model have at least this, and paths are corrected by such data.
        of_data = torch.cat([of_data, local.factor.diagonal().pow(-2).sum()[None]]).max()
        mean, spread = (of_probes * of_data / variance).sqrt().max(), (of_probes / variance).max()
        return PEAK * self.entry_error * float(torch.maximum(mean / MEAN_ERROR, 4 * spread / VARIANCE_ERROR))

    def _effects(self, probes: Targets | LeftOut, local: ConditioningSet, unused: np.ndarray) -> Effects:
        summaries, guide, count = self.summaries, self.guide, len(probes)
        inner, outer = local.index[local.inner], summaries.index(unused)
        further = torch.cat([summaries.others[inner[local.quiet.stop :]], summaries.sites[outer]]).flatten()
        cross = probes.cross(torch.cat([local.rows, local.others, further]), local.precision)
        # Columns of the probes hold Cov(r, f) at each point; those of the data sets, minus the predicted mean.
        values = torch.nn.functional.pad(guide.values[local.index].to(cross), (count, 0))
        half = local.whiten(torch.cat([cross[: len(local.rows)], values[..., count:].flatten(0, 1)], 1))
        weights, variance = local.finish_solve(half), probes.variance(half[:, :count].square().sum(0))
        left = -torch.cat([local.to_others @ weights, local.against(further) @ weights])
        left[:, :count] += cross[len(local.rows) :]
        at_others, at_outer = left.split([WIDTH * len(inner), WIDTH * len(outer)])
        details, missed = local.leftovers(local.inner, weights, at_others, values[local.inner])
        details[..., count:] += guide.details[inner]
        by_node(at_outer)[..., count:] += guide.values[outer]
        whitened = torch.cat([details, summaries.whiten[outer].to(cross) @ by_node(at_outer)])
        covariances, surprises, missed = whitened[..., :count], whitened[..., count:], missed[..., :count]

        # A summary that is correlated with r moves the mean too, by about its noise.
        root = summaries.cholesky(summaries.noise[inner], least=1e-12).to(cross)
        gains = covariances.square().sum(1)
        gains[: len(inner)] += torch.linalg.solve_triangular(root, missed, upper=False).square().sum(1)
        biases = gains.clone()
        biases[: len(inner)] += 2 * (missed * by_node(weights)[local.inner, :, :count]).sum(1).abs()
        variance = variance + probes.resolution()
        shifts = covariances.mT @ surprises * variance.rsqrt()[:, None]
        gain, shift, bias = (item.cpu().numpy() for item in (gains / variance, shifts, biases / variance))
        share = np.concatenate(
            [summaries.share[local.nodes[local.inner]], np.full(len(unused), _UNUSED_SAFETY**2)]
        )
        size = self.safety * np.sqrt(share)[:, None]
        # Data that are rougher than the model expects, in a node or in the whole set, move the mean more.
        misfit = np.maximum(
            self.roughness[np.concatenate([local.nodes[local.inner], unused])],
            half[:, count:].square().mean(0).cpu().numpy().max(initial=0),
        )
        return Effects(
            size**2 * gain * (misfit[:, None] / _MISFIT).clip(min=1),
            np.minimum(size, self.safety)[..., None] * shift,
            size * bias,
            variance.cpu().numpy(),
            self._rounding(local, weights, variance) if isinstance(probes, Targets) else np.inf,
        )


def _cost(size: int, scored: int) -> float:
    """The floating-point operations for a set of this size, and for scoring so many further points."""
    return _ENTRY * size * (size / 2 + scored) + size**3 / 3
