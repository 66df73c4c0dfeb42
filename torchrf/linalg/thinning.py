"""Leaving out the points that their neighbours already determine."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchrf.linalg.inverse_cholesky import Entries, regressions
from torchrf.linalg.neighbors import nearest
from torchrf.linalg.tiles import levels, padded

# A round adds this share of the points before it, and a few. Its points do not see one another, so a larger one
# keeps more of them; a smaller one costs more calls.
ROUND, SMALLEST_ROUND = 0.3, 16


def in_rounds(points: np.ndarray) -> list[np.ndarray]:
    """All indices from coarse to fine, in rounds for `thin`."""
    ends = [1]
    while ends[-1] < len(points):
        ends.append(int((1 + ROUND) * ends[-1]) + SMALLEST_ROUND)
    return np.split(np.concatenate(levels(points)), ends[:-1])


def leftover_variances(entries: Entries, targets: Tensor, table: Tensor) -> Tensor:
    """Each target's variance given its row of neighbours: a bound on its variance given any more points."""
    return torch.minimum(regressions(entries, targets, table)[..., -1] ** -2, entries(targets, targets).abs())


@torch.no_grad()
def thin(
    entries: Entries, points: np.ndarray, rounds: Iterable[np.ndarray], budget: Tensor, neighbors: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Tensor]:
    """Visit the rounds in turn, and keep each point whose variance given its kept neighbours is over budget.

    `budget` is `(*batch, n)`; a point is kept if any member needs it. Returns the kept indices in the order
    visited, which suits Vecchia's factor; the dropped ones; the conditioning set of each of those, padded with -1;
    and the variances `(*batch, dropped)` that they had left.
    """
    kept = np.empty(0, dtype=np.int64)
    dropped, tables, variances = [], [], []
    for visited in rounds:
        table = kept[nearest(points[kept], points[visited], neighbors)[1]]
        targets = torch.as_tensor(visited, device=budget.device)
        left = leftover_variances(entries, targets, torch.as_tensor(table, device=budget.device))
        known = (left <= budget[..., targets]).reshape(-1, len(visited)).all(0).cpu().numpy()
        kept = np.concatenate([kept, visited[~known]])
        dropped.append(visited[known])
        tables.append(padded(table[known], neighbors))
        variances.append(left[..., torch.as_tensor(known, device=budget.device)])
    return kept, np.concatenate(dropped), np.concatenate(tables), torch.cat(variances, -1)
