"""The pattern of a tiled sparse factor: levels, tiles, colours and conditioning sets. Host work.

Points are ordered in levels, from coarse to fine. A level is cut into tiles of near points, and each tile is
conditioned on some earlier points around it, which screen it from the rest (Schäfer, Katzfuss and Owhadi, 2021).
Tiles that are not adjacent share a colour and do not depend on one another, so a colour is one batched step.

All functions take `places`, `(n, k)`: the points in coordinates where near means correlated. Tables of indices are
padded with -1.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from torchrf.io import stored
from torchrf.linalg.neighbors import nearest_in

# A level has at most this many times the points before it.
GROWTH = 3.3
# A conditioning set takes this many times fewer points from each fourfold coarser prefix of the order. A third of
# it is then distant, which rough kernels and three dimensions need: their screening decays only as a power.
COARSER = 2.0
# The fewest points of each prefix at which a conditioning set is tested.
TESTED = 5
# A tile spans a void if its radius is this many times that of an eighth of a conditioning set around one point.
SPANNED = 3.0

# Points of the level in hand that are already drawn: a tree of them, and their indices.
Late = tuple[cKDTree, np.ndarray]


@stored("linalg/stage", tensors="own given")
@dataclasses.dataclass
class Stage:
    """Tiles that are handled at once: their own points `(tiles, T)`, and their conditioning sets `(tiles, N)`."""

    own: Tensor
    given: Tensor

    @property
    def index(self) -> Tensor:
        """The conditioning set and then the own points of each tile, `(tiles, N + T)`."""
        return torch.cat([self.given, self.own], 1)


def levels(places: np.ndarray) -> list[np.ndarray]:
    """All indices from coarse to fine, in linear time. Each level is spread evenly; repeated points come last.

    A lattice is halved again and again, and each node with no point yet takes the nearest. So a level holds one
    scale, however the points cluster, and the boundary comes early.
    """
    noise = np.random.default_rng(0)
    lower, extent = places.min(0), np.ptp(places, axis=0)
    # Each side holds a whole number of cells, and the cells are about as wide as long.
    side = extent.max() or 1.0
    halvings = np.round(np.log2(side / np.maximum(extent, 1e-12 * side)))
    unit = (places - lower) / (np.maximum(extent, 1e-12 * side) * 2**halvings)
    hashing = noise.integers(1, 2**62, places.shape[1]) | 1
    waiting, placed = noise.permutation(len(places)), np.empty(0, dtype=np.int64)
    found, count = [], 0
    for step in range(44):
        if not len(waiting):
            break
        # Many times faster than taking rows with brackets.
        scaled = unit.take(waiting, 0) * 2.0**step
        nodes = np.rint(scaled)
        keys = nodes.astype(np.int64) @ hashing
        taken = np.rint(unit.take(placed, 0) * 2.0**step).astype(np.int64) @ hashing
        offsets = scaled - nodes
        chosen = _nearest_of_each(keys, np.einsum("ij,ij->i", offsets, offsets), taken)
        # The middles of the coarser cells are furthest from the earlier points, so they lead.
        chosen = chosen[np.argsort(-(nodes[chosen] % 2).sum(1), kind="stable")]
        new, waiting = waiting[chosen], np.delete(waiting, chosen)
        placed = np.concatenate([placed, new])
        while len(new):
            size = len(new) if len(new) <= GROWTH * count + 8 else max(count, 8)
            found.append(new[:size])
            new, count = new[size:], count + size
    return [*found, waiting] if len(waiting) else found


def _nearest_of_each(keys: np.ndarray, distances: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """The rising positions of the least distance for each key that is not `taken`."""
    keys, count = np.concatenate([taken, keys]), len(taken)
    order = np.argsort(keys)
    keys, distances = keys[order], np.concatenate([np.full(count, -1.0), distances])[order]
    new = np.concatenate([[True], keys[1:] != keys[:-1]])
    starts = np.flatnonzero(new)
    least = np.minimum.reduceat(distances, starts)[new.cumsum() - 1]
    chosen = np.minimum.reduceat(np.where(distances == least, order, len(order)), starts) - count
    return np.sort(chosen[chosen >= 0])


def bisect(places: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut the points in halves, each along its longest side, into tiles of about `size`, within a factor √2.

    Returns the tiles `(2ᵖ, T)`, each in rising order; and the axis and the place of each cut `(2ᵖ − 1,)`, where the
    halves of cut i are 2i + 1 and 2i + 2.
    """
    count = len(places)
    depth = min(max(0, round(math.log2(count / size))), count.bit_length() - 1)
    width = -(-count // 2**depth)
    # Copies of some points even out the halves, and are dropped at the end.
    copied = np.linspace(0, count - 1, width * 2**depth - count).astype(np.int64)
    columns = np.concatenate([places, places[copied]]).T[:, None].copy()
    index = np.concatenate([np.arange(count), np.full(len(copied), count)])[None]
    axes, cuts = [np.empty(0, dtype=np.int64)], [np.empty(0)]
    for _ in range(depth):
        rows, half = np.arange(len(index)), index.shape[1] // 2
        axes.append((columns.max(2) - columns.min(2)).argmax(0))
        along = columns[axes[-1], rows]
        order = (np.argpartition(along, half, axis=1) + 2 * half * rows[:, None]).reshape(-1, half)
        along = along.take(order)
        cuts.append((along[::2].max(1) + along[1::2, 0]) / 2)
        index, columns = index.take(order), columns.reshape(len(columns), -1).take(order, 1)
    index.sort(1)
    return np.where(index < count, index, -1), np.concatenate(axes), np.concatenate(cuts)


def middles(places: np.ndarray, tiles: np.ndarray) -> np.ndarray:
    """The mean place of each tile."""
    present = (tiles >= 0)[..., None]
    return (places.take(tiles, 0) * present).sum(1) / np.maximum(present.sum(1), 1)


def colors(adjacent: list[list[int]]) -> np.ndarray:
    """A colour 0, 1, … for each tile, which none of the other tiles in its list has."""
    barred, found = [0] * len(adjacent), [0] * len(adjacent)
    for tile, others in enumerate(adjacent):
        used = barred[tile]
        for other in others:
            used |= found[other]
        found[tile] = lowest_free = ~used & (used + 1)
        for other in others:
            barred[other] |= lowest_free
    return np.array([bit.bit_length() - 1 for bit in found])


def first_distinct(table: np.ndarray, count: int) -> np.ndarray:
    """The first `count` distinct indices of each row, or as many as the fullest row has."""
    width = table.shape[1]
    coded = np.sort(table * width + np.arange(width), 1)
    values, position = np.divmod(coded, max(width, 1))
    position[:, 1:][values[:, 1:] == values[:, :-1]] = width
    position[values < 0] = width
    position = np.sort(position, 1)[:, : min(count, int((position < width).sum(1).max()))]
    return np.take_along_axis(padded(table, width + 1), position, 1)


class Ordered:
    """Points that are listed from coarse to fine, and searches among the first of them.

    Args:
        places: `(n, k)`, in that order.
        dim: The dimension of the set that they fill, which may be less than k.
    """

    def __init__(self, places: np.ndarray, dim: int) -> None:
        self.places, self.dim = places, dim
        self._trees: dict[int, cKDTree] = {}

    def tiles(self, start: int, stop: int, size: float) -> np.ndarray:
        """The points from `start` to `stop` in tiles of about this size."""
        if size < 1.5:
            return np.arange(start, stop)[:, None]
        tiles = bisect(self.places[start:stop], size)[0]
        return np.where(tiles < 0, -1, tiles + start)[tiles[:, 0] >= 0]

    def by_color(self, tiles: np.ndarray, apart: float = 0.0) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The tiles of each colour, and the points of the colours before it.

        Tiles with the nearest middles differ in colour. Uneven ones can touch all the same, so those differ too
        whose enclosing balls overlap once they are `apart` times as wide.
        """
        centers = middles(self.places, tiles)
        least = 3 ** min(self.dim, 3)
        distance, index = nearest_in(cKDTree(centers), centers, (3 if apart else 1) * least)
        radii = self._radii(tiles, centers)
        adjacent = (distance < apart * (radii[:, None] + radii[index])) | (np.arange(index.shape[1]) < least)
        color = colors(np.where(adjacent, index, np.arange(len(index))[:, None]).tolist())
        for each in range(color.max() + 1):
            before = tiles[color < each]
            yield tiles[color == each], before[before >= 0]

    def compact(self, tiles: np.ndarray, count: int, most: int) -> np.ndarray:
        """The tiles, halved until the ball around each holds at `most` so many of the first `count` points.

        So are those that span a void, as from one cluster to another: no one set is near all of their points.
        """
        found = []
        while len(tiles) and count > most and tiles.shape[1] > 1:
            own, centers = self._own(tiles), middles(self.places, tiles)
            radius = self._radii(tiles, centers)
            wide = self._tree(count).query_ball_point(centers, radius, return_length=True) > most
            outward = np.linalg.norm(own - centers[:, None], axis=2)
            for pick in (outward.argmin(1), outward.argmax(1)):
                reach = nearest_in(self._tree(count), own[np.arange(len(own)), pick], max(most // 8, 4))[0]
                wide |= radius > SPANNED * reach[:, -1]
            found.append(tiles[~wide])
            own, tiles = own[wide], padded(tiles[wide], tiles.shape[1] + tiles.shape[1] % 2)
            along = own[np.arange(len(own)), :, np.ptp(own, axis=1).argmax(1)]
            order = padded(along.argsort(1), tiles.shape[1])
            tiles = -np.sort(-np.take_along_axis(tiles, order, 1).reshape(-1, tiles.shape[1] // 2), 1)
            tiles = tiles[tiles[:, 0] >= 0]
        return stacked([each for each in (*found, tiles) if len(each)])

    def conditioning_sets(
        self, tiles: np.ndarray, size: int, count: int, also: np.ndarray | None = None
    ) -> np.ndarray:
        """For each tile, up to `size` of the first `count` points and of those in `also`, the most useful first.

        They are the nearest few of each of its points, as a tile can be long or scattered; the nearest to the whole
        of it; and fewer from each coarser prefix, which reach further.
        """
        return self.sets_and_rivals(tiles, size, count, also, False)[0]

    def sets_and_rivals(
        self, tiles: np.ndarray, size: int, count: int, also: np.ndarray | None = None, rivals: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """`conditioning_sets`, and points of every prefix that were passed over, at which to test them."""
        also = np.empty(0, dtype=np.int64) if also is None else also
        late = (cKDTree(self.places[also], balanced_tree=False), also) if len(also) else None
        step = max(1, 2**20 // (size * max(1, tiles.shape[1] // 16)))
        found = [
            self._sets(tiles[row : row + step], size, count, late, rivals)
            for row in range(0, len(tiles), step)
        ]
        sets, others = (stacked(each) for each in zip(*found, strict=True))
        # Where rivals are lacking, the first point is as good a test as any.
        return sets, others.clip(0)

    def _sets(
        self, tiles: np.ndarray, size: int, count: int, late: Late | None, rivals: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        own, centers = self._own(tiles), middles(self.places, tiles)
        few = size // (2 * tiles.shape[1]) if tiles.shape[1] > 1 and tiles.max() >= count else 0
        more = TESTED if rivals and tiles.shape[1] > 1 else 0
        beside = self._nearest(own.reshape(-1, own.shape[2]), few + more, count, late)
        beside = beside.reshape(*tiles.shape, beside.shape[1]).transpose(0, 2, 1).reshape(len(tiles), -1)
        beside, behind = np.hsplit(beside, [few * tiles.shape[1]])
        tables, ranks, others = [beside], [np.arange(beside.shape[1]) / 2], []
        coarser = 4 ** np.arange(int(math.log(max(count + (len(late[1]) if late else 0), 3) / 2.5, 4)), 1, -1)
        for scale, prefix in enumerate([count, *coarser.tolist()]):
            weight = COARSER**scale
            if (scale and prefix >= count) or (weight >= size / 2 and scale and not rivals):
                continue
            wanted = max(int(size / weight), rivals * (int(size / weight / 1.5) + TESTED))
            if tiles.shape[1] > 4 and scale < 2:
                # A ball must be wider than the tile to reach as far past its ends as past its sides.
                wider = wanted + (min(tiles.shape[1], wanted // 4) * (self.dim - 1) if rivals else 0)
                table = self._nearest(centers, wider, prefix, None if scale else late)
                table = self._by_gap(table, own, centers)[:, :wanted]
            else:
                table = self._nearest(centers, wanted, prefix, None if scale else late)
            tables.append(table)
            ranks.append(weight * (np.arange(table.shape[1]) + (1.0 if scale else 0.5)))
            if scale > 1:
                others.append(table[:, ::-1][:, : max(TESTED, wanted // 3) : 1 + wanted // (5 * TESTED)])
        order = np.argsort(np.concatenate(ranks), kind="stable")
        # A residual has narrow peaks, so the ring of rivals around a large set must have no gaps.
        ring = max(2 * TESTED + size // 6, size // 2 - 30)
        found = first_distinct(np.hstack(tables)[:, order], size + rivals * ring)
        if more:
            # The ring can pass by a point of the tile that lies apart, or where the points are denser.
            found = first_distinct(np.hstack([found, behind]), found.shape[1] + tiles.shape[1])
        return found[:, :size], np.hstack([found[:, size:], *others, np.zeros_like(tiles[:, :1])])

    def _own(self, tiles: np.ndarray) -> np.ndarray:
        return self.places.take(np.where(tiles < 0, tiles[:, :1], tiles), 0)

    def _radii(self, tiles: np.ndarray, centers: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._own(tiles) - centers[:, None], axis=2).max(1)

    def _by_gap(self, table: np.ndarray, own: np.ndarray, centers: np.ndarray) -> np.ndarray:
        """Each row by its distance from the nearest point of the tile."""
        near, far = (torch.from_numpy(each - centers[:, None]) for each in (own, self.places.take(table, 0)))
        return np.take_along_axis(table, torch.cdist(near, far).amin(1).numpy().argsort(1), 1)

    def _tree(self, count: int) -> cKDTree:
        if count not in self._trees:
            if int(count).bit_count() > 1:
                # Prefixes of powers of four serve every level; any other serves one.
                self._trees = {key: tree for key, tree in self._trees.items() if int(key).bit_count() == 1}
            self._trees[count] = cKDTree(self.places[:count], balanced_tree=False, compact_nodes=False)
        return self._trees[count]

    def _nearest(self, queries: np.ndarray, size: int, count: int, late: Late | None = None) -> np.ndarray:
        distance, index = nearest_in(self._tree(count), queries, size)
        if late is None:
            return index
        further, other = nearest_in(late[0], queries, size)
        order = np.argsort(np.hstack([distance, further]), 1, kind="stable")[:, :size]
        return np.take_along_axis(np.hstack([index, late[1][other]]), order, 1)


def padded(table: np.ndarray, width: int) -> np.ndarray:
    """A table of indices, widened by -1."""
    return np.pad(table, ((0, 0), (0, width - table.shape[1])), constant_values=-1)


def stacked(tables: Sequence[np.ndarray]) -> np.ndarray:
    """Tables of indices, one under another."""
    width = max(table.shape[1] for table in tables)
    return np.vstack([padded(table, width) for table in tables])
