"""A smooth partition of unity, which blends local kriging into one function.

The centres are cut into cells by a k-d tree. A subdomain is a cell with a margin of about one spacing, over which its
weight falls from 1 to 0; the weights are then divided by their sum. Its sites are all the centres under it, so that
every subdomain interpolates them, and a conditioning set around those.
"""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from torchrf._core.memory import chunks
from torchrf.covariance.chart import Chart
from torchrf.io import stored
from torchrf.linalg.tiles import Ordered, bisect, first_distinct

# By dimension, the centres of a cell, and of one subdomain that serves a whole small job.
CELL, ALONE = {1: 24, 2: 32, 3: 48}, {1: 128, 2: 512, 3: 1024}
# The least margin, in spacings of the centres; and the share of its sites that a wider subdomain has under it.
MARGIN, UNDER = 0.8, 0.36


@stored("sparse/subdomains", objects="chart", tensors="axes cuts lower upper margins overlapping sites")
@dataclasses.dataclass
class Subdomains:
    """P subdomains, in the coordinates of a chart.

    Attributes:
        axes: The axis of each cut of the tree, `(P − 1,)`.
        cuts: Its place.
        lower: The lower corner of each cell, `(P, k)`. The outer cells reach all but infinitely far.
        upper: The upper one.
        margins: `(P,)`.
        overlapping: For each cell, the subdomains that reach into it, `(P, K)`, padded with -1.
        sites: The centres of each subdomain, `(P, W)`, padded with -1.
    """

    chart: Chart
    axes: Tensor
    cuts: Tensor
    lower: Tensor
    upper: Tensor
    margins: Tensor
    overlapping: Tensor
    sites: Tensor

    @classmethod
    def around(cls, chart: Chart, ordered: Ordered, width: int) -> "Subdomains":
        """Subdomains of `width` sites, for centres that are listed from coarse to fine."""
        places, dim, count = ordered.places, ordered.dim, len(ordered.places)
        alone = count <= max(ALONE[dim], width)
        cells, axes, cuts = bisect(places, count if alone else CELL[dim])
        lower, upper = _corners(axes, cuts, places.shape[1])
        own = places.take(np.where(cells < 0, cells[:, :1], cells), 0)
        side = cells.shape[1] ** (1 / dim)
        spacings = max(MARGIN, ((UNDER * width) ** (1 / dim) - side) / 2)
        least = 1e-12 * np.abs(places).max() + 1e-30
        margins = np.maximum(spacings * np.ptp(own, axis=1).max(1) / side, least)
        overlapping = _overlapping(axes, cuts, lower - margins[:, None], upper + margins[:, None])
        sites = cells
        if not alone:
            under, margins = _under(places, cells, overlapping, lower, upper, margins, 3 * width // 4)
            sites = first_distinct(np.hstack([under, ordered.conditioning_sets(cells, width, count)]), width)
        arrays = axes, cuts, lower, upper, margins, overlapping, sites
        return cls(chart, *(torch.as_tensor(each, device=chart.origin.device) for each in arrays))

    def near(self, points: Tensor) -> Tensor:
        """The subdomains that may cover each point, `(n, K)`, padded with -1."""
        places = self.chart(points.detach())
        node = torch.zeros_like(places[:, 0], dtype=torch.long)
        for _ in range(len(self.axes).bit_length()):
            node = 2 * node + 1 + (places.gather(1, self.axes[node][:, None])[:, 0] > self.cuts[node])
        return self.overlapping[node - len(self.axes)]

    def weights(self, points: Tensor, near: Tensor) -> Tensor:
        """The weights `(K, n)` of those subdomains, which are smooth in the points and add up to 1."""
        places = self.chart(points)[:, None]
        gaps = torch.maximum(self.lower[near] - places, places - self.upper[near])
        outside = gaps / self.margins[near][..., None]
        # A step with all derivatives, which the clamp cuts off where it is within 1e-21 of its ends.
        depth = outside.clamp(0.02, 0.98)
        steps, weights = torch.sigmoid(1 / depth - 1 / (1 - depth)), (near >= 0) & (outside < 1).all(-1)
        for step in steps.unbind(-1):
            weights = weights * step
        return weights.mT / weights.sum(1)


def _corners(axes: np.ndarray, cuts: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = np.full((1, count), -1e30), np.full((1, count), 1e30)
    while len(lower) <= len(axes):
        rows = np.arange(len(lower))
        nodes, lower, upper = rows + len(lower) - 1, lower.repeat(2, 0), upper.repeat(2, 0)
        upper[2 * rows, axes[nodes]] = lower[2 * rows + 1, axes[nodes]] = cuts[nodes]
    return lower, upper


def _overlapping(axes: np.ndarray, cuts: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """For each cell, the boxes that reach into it: each box goes down the tree, on both sides where it is cut."""
    box, node = np.arange(len(lower)), np.zeros(len(lower), dtype=np.int64)
    for _ in range(len(axes).bit_length()):
        left, right = lower[box, axes[node]] <= cuts[node], upper[box, axes[node]] >= cuts[node]
        box = np.concatenate([box[left], box[right]])
        node = np.concatenate([2 * node[left] + 1, 2 * node[right] + 2])
    return _table(node - len(axes), box, len(lower))


def _under(
    places: np.ndarray,
    cells: np.ndarray,
    overlapping: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    margins: np.ndarray,
    most: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The centres under each subdomain, and margins that are narrowed until there are at `most` so many."""
    all_cells, columns = np.nonzero(overlapping >= 0)
    found = []
    for rows in chunks(len(all_cells), cells.shape[1] * places.shape[1], torch.device("cpu")):
        subdomain, centers = overlapping[all_cells[rows], columns[rows]], cells[all_cells[rows]]
        gaps = np.zeros(centers.shape)
        for axis, along in enumerate(places.T):
            along = along.take(centers)
            below, above = lower[subdomain, axis, None] - along, along - upper[subdomain, axis, None]
            gaps = np.maximum(gaps, np.maximum(below, above))
        pair, place = np.nonzero((gaps < margins[subdomain, None]) & (centers >= 0))
        found.append((subdomain[pair], centers[pair, place], gaps[pair, place]))
    subdomain, center, gap = (np.concatenate(each) for each in zip(*found, strict=True))
    order = np.argsort(subdomain + gap / margins[subdomain] / 2)
    subdomain, center, gap = subdomain[order], center[order], gap[order]
    kept = np.arange(len(subdomain)) - np.searchsorted(subdomain, np.arange(len(cells)))[subdomain] < most
    narrowed = margins.copy()
    np.minimum.at(narrowed, subdomain[~kept], gap[~kept])
    return _table(subdomain[kept], center[kept], len(cells)), np.maximum(narrowed, 1e-6 * margins)


def _table(rows: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The values of each of `count` rows side by side, in their order."""
    order = np.argsort(rows, kind="stable")
    rows = rows[order]
    columns = np.arange(len(rows)) - np.searchsorted(rows, np.arange(count))[rows]
    table = np.full((count, columns.max() + 1), -1)
    table[rows, columns] = values[order]
    return table
