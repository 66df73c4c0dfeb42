"""Tiles of targets, and the conditioning set of each.

A conditioning set is a list of disjoint nodes, whose summaries are solved with densely. It starts from the geometry:
fine nodes at the tile, and coarser ones, not yet used, around it. Then it grows where that helps. The error r of a
prediction is uncorrelated with the summaries in use. Its covariance with what is left, the details of a used node and
the summary of an unused one, says how much each could move the prediction. The sum is the error estimate, and the
nodes with the largest shares are split, or taken in, until it is small. So a tile in a gap finds the data on its far
side, and one among noisy data reaches far but coarsely.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrf.conditioning.solvers.sparse.summaries import Summaries, Summarised
from torchrf.conditioning.solvers.sparse.targets import LeftOut, Targets
from torchrf.conditioning.solvers.sparse.tree import WIDTH

# The promise: for the mean in posterior standard deviations, and for the variance as a share of itself.
MEAN_ERROR, VARIANCE_ERROR = 0.05, 0.03
# The share of the promise that a tile aims at.
_AIM = 0.9
# The largest error over many targets, in units of the worst target's root mean square.
PEAK = 2.5
# Nodes are scored one by one, as if independent. Measured against dense solves, that understates the error by up to
# these factors: more for kernels past this smoothness, and more again for an unused node.
_SAFETY, _SMOOTH_SAFETY, _SMOOTH, _UNUSED_SAFETY = 1.4, 2.8, 2.0, 1.4
# A tile is a node with at most this many data in two dimensions, or whose summary leaves out this little signal.
_TILE_DATA, _TILE_SIGNAL = 128, 6.0
# The first set splits nodes within this many of their diameters, if they leave out this much signal.
_NEAR, _SPLIT_SIGNAL = 0.3, 0.2
# A step leaves this share of the aim, and takes no node with less than that share of the best score.
_LEFT, _WORTHWHILE = 0.6, 0.03
# An unused node with this share of the aim is not scored again.
_NEGLIGIBLE = 1e-4
# The targets of a tile at which its error is estimated.
_PROBES = 40


class Tile(NamedTuple):
    """Some targets by number, their conditioning set, and the estimated errors of their mean and variance."""

    members: np.ndarray
    nodes: np.ndarray
    mean_error: float = 0.0
    variance_error: float = 0.0


class TilePlanner:
    """Finds the tiles for targets.

    Args:
        summaries: The data's.
        guide: The data sets, less their drift, whose means must be accurate even if the kernel fits them badly.
        most: The most nodes in a conditioning set.
    """

    def __init__(self, summaries: Summaries, guide: Summarised, most: int) -> None:
        self.summaries, self.tree, self.guide, self.most = summaries, summaries.tree, guide, most
        self.safety = _SMOOTH_SAFETY if summaries.covariance.smoothness > _SMOOTH else _SAFETY

    def tiles(
        self, targets: Targets | LeftOut, places: np.ndarray, own_leaves: np.ndarray
    ) -> Iterator[tuple[Tile, Tensor]]:
        """Each tile with its Cholesky factor. `own_leaves` names a leaf that a target must have, or is −1."""
        groups, distance = self._groups(places)
        for number, members in enumerate(groups):
            # A target on a noise-free datum has no error, and so says nothing about its neighbours'.
            off_data = members[distance[members] > 0]
            probes = members if len(members) <= _PROBES or len(off_data) in (0, len(members)) else off_data
            probes = probes[_spread_out(places[probes], _PROBES)]
            first = self._first_set(places[members], distance[members].min(), own_leaves[members])
            found = self._refine(members, targets[self.summaries.index(probes)], *first)
            if found is None:
                leaves = np.arange(self.tree.leaves)
                factor = self.summaries.factor(self.summaries.index(leaves))
                yield Tile(np.concatenate(groups[number:]), leaves), factor
                return
            yield found

    def _groups(self, places: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The targets by the node of their nearest datum, farthest first; and their distances from those data."""
        tree = self.tree
        distance, nearest = tree.finder.query(places)
        size = _TILE_DATA * (1 if places.shape[1] <= 2 else 4)
        small = (tree.count <= size) | (self.summaries.signal <= _TILE_SIGNAL)
        node = tree.leaf_of[nearest]
        for _ in tree.levels:
            parent = tree.parent[node]
            node = np.where(
                (parent >= 0) & (small[parent] | (tree.diameter[parent] <= 2 * distance)), parent, node
            )
        order = np.lexsort((-distance, node))
        return np.split(order, np.flatnonzero(np.diff(node[order])) + 1) if len(order) else [], distance

    def _first_set(
        self, places: np.ndarray, clearance: float, own_leaves: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Nodes to use and the others, which together hold all the data. No datum is within `clearance`."""
        tree, low, high = self.tree, places.min(0), places.max(0)
        nodes, found, opened = np.array([len(tree) - 1]), [], tree.above(own_leaves)
        while len(nodes):
            near = tree.gaps(nodes, low, high).clip(min=clearance) <= _NEAR * tree.diameter[nodes]
            split = opened[nodes] | (near & (self.summaries.signal[nodes] > _SPLIT_SIGNAL))
            found.append(nodes[~split])
            nodes = tree.children[nodes[split]].ravel()
        nodes = np.concatenate(found)
        gaps = tree.gaps(nodes, low, high)
        near = gaps <= max(gaps.min(), clearance) + _NEAR * tree.diameter[nodes]
        near[gaps.argsort()[self.most :]] = False
        near |= np.isin(nodes, own_leaves)
        return nodes[near], nodes[~near]

    def _refine(
        self, members: np.ndarray, probes: Targets | LeftOut, used: np.ndarray, unused: np.ndarray
    ) -> tuple[Tile, Tensor] | None:
        """Grow a set until it keeps the promise or is too large. None if all the data would serve better."""
        tree, unscored = self.tree, 0.0
        while True:
            if tree.leaves <= self.most and 2 * len(used) > tree.leaves:
                return None
            factor = self.summaries.factor(self.summaries.index(used))
            inner = used[used >= tree.leaves]
            gains, shifts, biases = self._effects(probes, factor, used, unused)
            # Each is scaled so that its sum over the nodes must stay below 1.
            of_mean = np.maximum(PEAK**2 * gains, np.square(shifts).max(2)) / (_AIM * MEAN_ERROR) ** 2
            mean_error = max(
                _AIM * MEAN_ERROR * np.sqrt(of_mean.sum(0).max() + unscored), np.abs(shifts.sum(0)).max()
            )
            variance_error = (biases + gains).sum(0).max()
            scores = np.maximum(of_mean, (biases + gains) / (_AIM * VARIANCE_ERROR))
            passes = max(mean_error / MEAN_ERROR, variance_error / VARIANCE_ERROR) <= _AIM
            if passes or len(used) >= self.most or not len(scores):
                return Tile(members, used, float(mean_error), float(variance_error)), factor
            best = scores.max(1)
            order = best.argsort()
            chosen = order[scores[order].cumsum(0).max(1) >= _LEFT * min(1 - unscored, scores.sum(0).max())]
            chosen = chosen[best[chosen] >= _WORTHWHILE * best.max()][len(used) - self.most :]
            taken = np.isin(np.arange(len(best)), chosen)
            split, joins, of_unused = inner[taken[: len(inner)]], taken[len(inner) :], best[len(inner) :]
            negligible = (of_unused < _NEGLIGIBLE) & ~joins
            unscored += of_unused[negligible].sum()
            used = np.concatenate([used[~np.isin(used, split)], tree.children[split].ravel(), unused[joins]])
            unused = unused[~joins & ~negligible]

    def _effects(
        self, probes: Targets | LeftOut, factor: Tensor, used: np.ndarray, unused: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What splitting each used node but the leaves, and then taking in each unused one, would do to each probe.

        Returns:
            The expected squared change of the mean, `(nodes, probes)`; its change for each data set,
            `(nodes, probes, data sets)`; and the size of the variance's error, from taking the summaries' errors as
            independent. All are in units of the probe's posterior standard deviation.
        """
        summaries, guide, count = self.summaries, self.guide, len(probes)
        is_inner = np.flatnonzero(used >= self.tree.leaves)
        nodes, inner, outer, places = map(summaries.index, (used, used[is_inner], unused, is_inner))
        rows = summaries.sites[nodes].flatten()
        sides = torch.cat([probes.cross(rows), guide.values[nodes].flatten(0, 1)], 1)
        half = torch.linalg.solve_triangular(factor, sides, upper=False)
        weights = torch.linalg.solve_triangular(factor.mT, half, upper=True)
        variance = probes.variance(half[:, :count].square().sum(0)) + probes.resolution()

        # Columns of the probes hold Cov(r, f) at each point; those of the data sets, minus the predicted mean.
        ahead = torch.cat([summaries.others[inner], summaries.sites[outer]]).flatten()
        left = -(summaries.covariance(summaries.at(ahead), summaries.at(rows)) @ weights)
        if len(ahead):
            left[:, :count] += probes.cross(ahead)
        at_others, at_outer = left.view(-1, WIDTH, left.shape[1]).split([len(inner), len(outer)])
        weights, noise = weights.unflatten(0, (-1, WIDTH))[places], summaries.noise[inner]
        at_sites = noise @ weights
        at_sites[..., count:] -= guide.values[inner]
        at_inner = torch.cat([at_sites, at_others], 1)
        details = summaries.to_details[inner] @ at_inner
        details[..., count:] += guide.details[inner]
        at_outer[..., count:] += guide.values[outer]
        whitened = torch.cat([details, summaries.whiten[outer] @ at_outer])
        covariances, surprises = whitened[..., :count], whitened[..., count:]

        # The true covariance of r with a used summary, which the solve took to be zero.
        missed = (summaries.to_summary[inner] @ at_inner - at_sites)[..., :count]
        scaled = torch.linalg.solve_triangular(summaries.cholesky(noise, least=1e-12), missed, upper=False)
        gains = covariances.square().sum(1)
        gains[: len(inner)] += scaled.square().sum(1)
        biases = torch.zeros_like(gains)
        biases[: len(inner)] = (missed * weights[..., :count]).sum(1).abs()
        shifts = covariances.mT @ surprises * variance.rsqrt()[:, None]
        gain, bias, shift = (item.cpu().numpy() for item in (gains / variance, biases / variance, shifts))

        # A node's own details stand for those of its descendants too.
        depth = summaries.signal[used[is_inner]] / (summaries.own_signal[used[is_inner]] + 1e-9)
        safety = self.safety * np.concatenate(
            [np.sqrt(depth.clip(min=1)), np.full(len(unused), _UNUSED_SAFETY)]
        )
        return np.square(safety)[:, None] * gain, self.safety * shift, 2 * bias


def _spread_out(places: np.ndarray, count: int) -> np.ndarray:
    """The first of the points, and then always the one farthest from those chosen."""
    if len(places) <= count:
        return np.arange(len(places))
    chosen, gaps = [0], np.full(len(places), np.inf)
    for _ in range(count - 1):
        steps = places - places[chosen[-1]]
        gaps = np.minimum(gaps, np.einsum("ij,ij->i", steps, steps))
        chosen.append(int(gaps.argmax()))
    return np.array(chosen)
