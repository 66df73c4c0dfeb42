"""A k-d tree over the data. Host work."""

import numpy as np
from scipy.spatial import cKDTree

from torchrf.linalg.neighbors import spatial_order

# The data in a leaf, and the pseudo-observations of any other node.
WIDTH = 16


class Tree:
    """Nodes are numbered from the leaves up, so the root is the last.

    Args:
        places: The data's locations `(n, d)`, in coordinates in which the kernel is about isotropic.

    Attributes:
        rows: The data of each leaf, `(leaves, WIDTH)`. The last is filled up with copies of a datum.
        leaf_of: Each datum's leaf.
        levels: The other nodes, in runs whose children all come earlier.
        children: `(nodes, 2)`, with −1 for a leaf; `parent` is −1 for the root.
        count: The data under each node. They lie in the box from `low` to `high`, of that `diameter`.
    """

    def __init__(self, places: np.ndarray) -> None:
        order = spatial_order(places, WIDTH)
        self.rows = np.pad(order, (0, -len(order) % WIDTH), mode="edge").reshape(-1, WIDTH)
        self.places, self.leaves, self.leaf_of = places, len(self.rows), order.argsort() // WIDTH
        self.finder = cKDTree(places, balanced_tree=False)
        total = 2 * self.leaves - 1
        self.children, self.parent = np.full((total, 2), -1), np.full(total, -1)
        self.count = np.full(total, WIDTH)
        self.low, self.high = np.empty((2, total, places.shape[1]))
        self.low[: self.leaves], self.high[: self.leaves] = places[self.rows].min(1), places[self.rows].max(1)
        self.levels: list[range] = []
        waiting, start = np.arange(self.leaves), self.leaves
        while len(waiting) > 1:
            # An odd node waits for a later level.
            pairs = waiting[: len(waiting) // 2 * 2].reshape(-1, 2)
            new = np.arange(start, start + len(pairs))
            self.children[new], self.parent[pairs] = pairs, new[:, None]
            self.count[new] = self.count[pairs].sum(1)
            self.low[new], self.high[new] = self.low[pairs].min(1), self.high[pairs].max(1)
            self.levels.append(range(start, start + len(new)))
            waiting, start = np.concatenate([new, waiting[pairs.size :]]), start + len(new)
        self.diameter = np.linalg.norm(self.high - self.low, axis=1)

    def __len__(self) -> int:
        return len(self.parent)

    def gaps(self, nodes: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The distances of nodes from a box."""
        return np.linalg.norm(np.maximum(self.low[nodes] - high, low - self.high[nodes]).clip(min=0), axis=1)

    def above(self, nodes: np.ndarray) -> np.ndarray:
        """Marks the ancestors of some nodes."""
        marked = np.zeros(len(self) + 1, dtype=bool)
        while len(nodes := np.unique(self.parent[nodes[nodes >= 0]])):
            marked[nodes] = True
        return marked[:-1]

    def finest(self, nodes: np.ndarray) -> np.ndarray:
        """Disjoint nodes that hold the same data as these, and are nowhere coarser than any of them."""
        opened, found, nodes = self.above(nodes), [], np.unique(nodes)
        while len(nodes):
            found.append(nodes[~opened[nodes]])
            nodes = self.children[nodes[opened[nodes]]].ravel()
        return np.unique(np.concatenate(found))
