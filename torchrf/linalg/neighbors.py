"""Coarse-to-fine orderings of points, and nearest neighbours among the earlier ones. Host work."""

import numpy as np
import torch
from scipy.spatial import cKDTree


def nearest(sites: np.ndarray, queries: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Distances and indices `(len(queries), min(count, len(sites)))` of the nearest sites, nearest first."""
    return nearest_in(cKDTree(sites, balanced_tree=False), queries, count)


def nearest_in(tree: cKDTree, queries: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The same, among the sites of a tree that serves several searches."""
    count = min(count, tree.n)
    if count == 0:
        return np.empty((len(queries), 0)), np.empty((len(queries), 0), dtype=np.int64)
    # Exact search degrades to brute force in many dimensions, and any near points will do.
    slack = 0.0 if tree.m <= 4 else 1.0
    workers = torch.get_num_threads() if len(queries) * count > 10_000 else 1
    distance, index = tree.query(queries, count, eps=slack, workers=workers)
    return distance.reshape(-1, count), index.reshape(-1, count)


def earlier_neighbors(points: np.ndarray, count: int) -> np.ndarray:
    """For each point, the `count` nearest of those before it, nearest first; -1 where there are too few."""
    result = np.full((len(points), count), -1)
    stop = len(points) if count else 0
    while stop > 1:
        start = 2 * stop // 3 if stop > 4 * count + 16 else 0
        rows, width = np.arange(start, stop), 3 * count // 2 + 4 if start else stop
        while len(rows):
            index = nearest(points[:stop], points[rows], width)[1]
            earlier = index < rows[:, None]
            rank = earlier.cumsum(1)
            row, column = np.nonzero(earlier & (rank <= count))
            result[rows[row], rank[row, column] - 1] = index[row, column]
            rows, width = rows[rank[:, -1] < np.minimum(rows, count)], 2 * width
        stop = start
    return result


def coarse_to_fine(points: np.ndarray) -> list[np.ndarray]:
    """All indices, in rounds. Each round holds points far from the earlier rounds and from one another.

    This is the maximin ordering to within a small factor, in O(log n) vectorised steps. Repeated points
    come last, in one round.
    """
    first = np.unique(points, axis=0, return_index=True)[1]
    repeats = np.setdiff1d(np.arange(len(points)), first)
    waiting = np.random.default_rng(0).permutation(first)
    rounds, placed, waiting = [waiting[:1]], waiting[:1], waiting[1:]
    while len(waiting):
        size = len(placed) // 2 + 4
        pool = waiting[: 4 * size]
        gap = nearest(points[placed], points[pool], 1)[0][:, 0]
        best = np.argsort(-gap, kind="stable")[:size]
        candidates = points[pool[best]]
        rival = earlier_neighbors(candidates, 1)[:, 0]
        apart = np.linalg.norm(candidates - candidates[rival], axis=1) >= 0.7 * gap[best]
        chosen = best[apart | (rival < 0)]
        rounds.append(pool[chosen])
        placed = np.concatenate([placed, pool[chosen]])
        waiting = np.concatenate([waiting[len(pool) :], np.delete(pool, chosen)])
    return [*rounds, repeats] if len(repeats) else rounds


def spatial_order(points: np.ndarray, leaf: int) -> np.ndarray:
    """An order in which each aligned run of leaf · 2ᵏ points fills a box of its own."""
    if len(points) <= leaf:
        return np.arange(len(points))
    cut = leaf << ((len(points) - 1) // leaf).bit_length() - 1
    halves = np.split(np.argpartition(points[:, np.ptp(points, axis=0).argmax()], cut), [cut])
    return np.concatenate([half[spatial_order(points[half], leaf)] for half in halves])


def neighbor_table(points: np.ndarray, count: int) -> np.ndarray:
    """Row i lists the nearest points that precede point i from coarse to fine, or -1."""
    order = np.concatenate(coarse_to_fine(points))
    ranks = earlier_neighbors(points[order], min(count, max(len(points) - 1, 0)))
    table = np.empty_like(ranks)
    table[order] = np.where(ranks < 0, -1, order[ranks])
    return table
