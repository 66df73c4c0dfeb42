"""The targets of a tile at which its error is estimated."""

import numpy as np

from torchrf.conditioning.solvers.sparse.tree import Tree

# How many a plain tile has of each kind.
_SPREAD, _EXPOSED, _AMONG_DATA = 16, 12, 8


def choose_probes(tree: Tree, places: np.ndarray, unused: np.ndarray, width: int) -> np.ndarray:
    """Some of these places by number, `width` times as many as a plain tile has."""
    if len(places) <= width * _SPREAD:
        return np.arange(len(places))
    distance, nearest = tree.finder.query(places)
    spread = _spread(places, distance, width * _SPREAD)
    # Next to an unused node, the error can be several times that of the neighbours.
    gaps = tree.gaps(unused, places[:, None], places[:, None])
    exposed = gaps.argmin(0)[gaps.min(0).argsort()[: width * _EXPOSED]]
    # Among dense data the variance is least. So in runs of leaves, each gives its target nearest to a datum.
    leaves, rank = np.unique(tree.leaf_of[nearest], return_inverse=True)
    order = distance.argsort()
    first = np.unique(rank[order] * width * _AMONG_DATA // len(leaves), return_index=True)[1]
    return np.unique(np.concatenate([spread, exposed, order[first]]))


def _spread(places: np.ndarray, distance: np.ndarray, count: int) -> np.ndarray:
    """The place farthest from the data, and then always the one farthest from those chosen."""
    # A target on a noise-free datum has no error, and so says nothing about its neighbours'.
    chosen, gaps = [int(distance.argmax())], np.where((distance > 0) | ~distance.any(), np.inf, 0)
    for _ in range(count - 1):
        steps = places - places[chosen[-1]]
        gaps = np.minimum(gaps, np.einsum("ij,ij->i", steps, steps))
        chosen.append(int(gaps.argmax()))
    return np.array(chosen)
