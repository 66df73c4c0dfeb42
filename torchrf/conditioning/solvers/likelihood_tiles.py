"""Which data each tile of the sparse likelihood is conditioned on. Host work."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrf._core import work
from torchrf.covariance import Covariance
from torchrf.covariance.chart import chart_of
from torchrf.domains import PointSet
from torchrf.linalg.tiles import Ordered, levels, padded

_NEIGHBORS = (48, 96, 192, 384)
# A level multiplies the data by at most this. From 4 to 9, the error was about the same.
_GROWTH = 6
_RUNS = (16, 32, 64, 128, 256, 512)


class Tiles(NamedTuple):
    """Tiles of one shape.

    Attributes:
        table: Each tile's conditioning set, the most useful first, and then its own data; -1 for none.
        size: How many of the columns are its own.
        weight: How many tiles each stands for.
    """

    table: Tensor
    size: int
    weight: float = 1.0


def places_of(covariance: Covariance, points: Tensor) -> np.ndarray:
    """The points in coordinates where near means correlated, for the first member of a batch.

    The map is rounded, so that the tiles stay the same, and the likelihood smooth, as the parameters move a little.
    """
    chart = chart_of(covariance.members()[0], PointSet(points.detach()))
    diagonal = chart.matrix.diagonal()[:, None]
    unit = diagonal.abs().max()
    lengths = (2 * (diagonal.abs() / unit).log2()).round().div(2).exp2()
    # A row's shear counts against the later rows' lengths, which can be far shorter than its own.
    grain = (lengths.mT / lengths / 4).clamp(max=0.25)
    chart.matrix = lengths * (chart.matrix / diagonal / grain).round() * grain
    chart.radii = chart.radii / unit
    return chart.places(points)


def coarse_to_fine(places: np.ndarray, points: Tensor) -> Iterator[list[Tiles]]:
    """Tilings with ever more neighbours: a dense first tile, then each level in tiles a third their neighbours."""
    order = np.concatenate(levels(places))
    ordered, numbers = Ordered(places[order], points.shape[1]), np.append(order, -1)
    for neighbors in _NEIGHBORS:
        start = min(len(order), 2 * neighbors)
        tiling = [Tiles(torch.as_tensor(order[None, :start], device=points.device), start)]
        # The levels grow evenly. A small last one would have scattered tiles, and ten times the error.
        count = math.ceil(math.log(len(order) / start, _GROWTH))
        ends = np.geomspace(start, len(order), count + 1).round().astype(int).tolist()
        for start, stop in itertools.pairwise(ends):
            work.spend(0.0, "finding neighbours")
            colors = list(ordered.by_color(ordered.tiles(start, stop, neighbors / 3)))
            sets = [ordered.conditioning_sets(own, neighbors, start, before) for own, before in colors]
            given = np.vstack([padded(each, neighbors) for each in sets])
            own = np.vstack([own for own, _ in colors])
            tiling.append(
                Tiles(torch.as_tensor(numbers[np.c_[given, own]], device=points.device), own.shape[1])
            )
        yield tiling


def in_sequence(times: Tensor) -> Iterator[list[Tiles]]:
    """The same for a series: runs that are each given the run before. This needs no search."""
    order = times.argsort(stable=True)
    for size in _RUNS:
        runs = torch.nn.functional.pad(order, (0, -len(times) % size), value=-1).view(-1, size)
        pairs = [Tiles(torch.cat([runs[:-1].flip(1), runs[1:]], 1), size)] if len(runs) > 1 else []
        yield [Tiles(runs[:1], size), *pairs]


def sample_of(tiling: list[Tiles], count: float) -> list[Tiles]:
    """Weighted tiles with about `count` data, which stand for all. Coarse levels, which show long ranges, get more."""
    sizes = [len(tiles.table) * tiles.size for tiles in tiling]
    if 2 * count > sum(sizes):
        return tiling
    rate, sample = count / sum(map(math.sqrt, sizes)), []
    for tiles, size in zip(tiling, sizes, strict=True):
        total = len(tiles.table)
        kept = np.random.default_rng(0).permutation(total)[: math.ceil(rate * math.sqrt(size) / tiles.size)]
        sample.append(
            Tiles(
                tiles.table[torch.as_tensor(kept, device=tiles.table.device)], tiles.size, total / len(kept)
            )
        )
    return sample
