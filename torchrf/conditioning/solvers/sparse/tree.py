"""A k-d tree over the data. Host work."""

import numpy as np
from scipy.spatial import cKDTree

# The data in a leaf, and the pseudo-observations of any other node.
WIDTH = 16


class Tree:
    """Nodes are numbered from the leaves up, so the root is the last.

    Args:
        places: The data's locations `(n, d)`, in coordinates in which the kernel is about isotropic.
        dim: The dimension of the set that they fill, if that is less than d.

    Attributes:
        rows: The data of each leaf, `(leaves, WIDTH)`. The last is filled up with copies of a datum.
        leaf_of: Each datum's leaf.
        levels: The other nodes, in runs whose children all come earlier.
        children: `(nodes, 2)`, with −1 for a leaf; `parent` is −1 for the root.
        count: The data under each node. They lie in the box from `low` to `high`, of that `diameter`.
    """

    def __init__(self, places: np.ndarray, dim: int | None = None) -> None:
        self.dim = dim or places.shape[1]
        self.places, self.leaves = places, -(-len(places) // WIDTH)
        order, spans = _halve(places, self.leaves)
        self.rows = np.pad(order, (0, -len(order) % WIDTH), mode="edge").reshape(-1, WIDTH)
        self.leaf_of = order.argsort() // WIDTH
        self.finder = cKDTree(places, balanced_tree=False)
        total = 2 * self.leaves - 1
        self.children, self.parent = np.full((total, 2), -1), np.full(total, -1)
        self.count = np.full(total, WIDTH)
        self.low, self.high = np.empty((2, total, places.shape[1]))
        self.low[: self.leaves], self.high[: self.leaves] = places[self.rows].min(1), places[self.rows].max(1)
        self.levels: list[range] = []
        # The highest node so far that starts at each leaf.
        top, start = np.arange(self.leaves), self.leaves
        for first, second in spans[::-1]:
            pairs, new = np.column_stack([top[first], top[second]]), np.arange(start, start + len(first))
            self.children[new], self.parent[pairs], top[first] = pairs, new[:, None], new
            self.count[new] = self.count[pairs].sum(1)
            self.low[new], self.high[new] = self.low[pairs].min(1), self.high[pairs].max(1)
            self.levels.append(range(start, start := start + len(new)))
        self.diameter = np.linalg.norm(self.high - self.low, axis=1)

    def __len__(self) -> int:
        return len(self.parent)

    def gaps(self, nodes: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The distances of nodes from a box, or from each of several `(boxes, 1, d)`."""
        return np.linalg.norm(np.maximum(self.low[nodes] - high, low - self.high[nodes]).clip(min=0), axis=-1)

    def above(self, nodes: np.ndarray) -> np.ndarray:
        """Marks the ancestors of some nodes."""
        marked = np.zeros(len(self) + 1, dtype=bool)
        while len(nodes := np.unique(self.parent[nodes[nodes >= 0]])):
            marked[nodes] = True
        return marked[:-1]

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Each node's value plus those of its descendants."""
        totals = values.copy()
        for level in self.levels:
            totals[level] += totals[self.children[level]].sum(1)
        return totals

    def finest(self, nodes: np.ndarray) -> np.ndarray:
        """Disjoint nodes that hold the same data as these, and are nowhere coarser than any of them."""
        opened, found, nodes = self.above(nodes), [], np.unique(nodes)
        while len(nodes):
            found.append(nodes[~opened[nodes]])
            nodes = self.children[nodes[opened[nodes]]].ravel()
        return np.unique(np.concatenate(found))


def _halve(places: np.ndarray, leaves: int) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """An order of the points, and for each depth the leaves at which the two halves of its nodes start."""
    order, bounds, spans = np.arange(len(places)), np.array([0, leaves]), []
    while len(bounds) <= leaves:
        starts, sizes = bounds[:-1] * WIDTH, np.diff(bounds)
        low = np.minimum.reduceat(places, starts)
        extent = np.maximum.reduceat(places, starts) - low
        node = np.arange(len(starts)).repeat(sizes * WIDTH)[: len(places)]
        axis = extent.argmax(1)[node]
        along = places[np.arange(len(places)), axis] - low[node, axis]
        step = np.argsort(node + along / (2 * extent.max(1) + 1e-300)[node])
        order, places = order[step], places.take(step, 0)
        first = bounds[:-1][sizes > 1]
        spans.append((first, first + (sizes[sizes > 1] + 1) // 2))
        bounds = np.union1d(bounds, spans[-1][1])
    return order, spans
