"""Leaving out the points that their neighbours already determine."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrf.linalg.inverse_cholesky import Entries, regressions
from torchrf.linalg.neighbors import coarse_to_fine, nearest


class Thinning(NamedTuple):
    """Kept and dropped indices, with the kept neighbours that vouch for each dropped one (-1 for none)."""

    kept: Tensor
    dropped: Tensor
    witnesses: Tensor
    variances: Tensor


@torch.no_grad()
def thin(
    entries: Entries, points: np.ndarray, budget: Tensor, neighbors: int, advance: Callable[[int], object]
) -> Thinning:
    """Go from coarse to fine, and keep each point whose variance given its kept neighbours is over budget.

    Conditioning on all kept points can only lower that variance, so `variances` `(*batch, dropped)` is a
    proven bound. `budget` is `(*batch, n)`; a point is kept if any member needs it. `kept` is in the order
    visited, which suits Vecchia's factor.
    """
    first, *rounds = coarse_to_fine(points)
    kept, device = first, budget.device
    dropped, witnesses = [first[:0]], [np.empty((0, neighbors), dtype=np.int64)]
    variances = [budget[..., :0]]
    advance(1)
    for visited in rounds:
        table = kept[nearest(points[kept], points[visited], neighbors)[1]]
        targets = torch.as_tensor(visited, device=device)
        left = regressions(entries, targets, torch.as_tensor(table, device=device))[..., -1] ** -2
        known = (left <= budget[..., targets]).reshape(-1, len(visited)).all(0)
        mask = known.cpu().numpy()
        kept = np.concatenate([kept, visited[~mask]])
        dropped.append(visited[mask])
        witnesses.append(np.pad(table[mask], ((0, 0), (0, neighbors - table.shape[1])), constant_values=-1))
        variances.append(left[..., known])
        advance(len(visited))
    indices = (torch.as_tensor(part, device=device) for part in (kept, np.concatenate(dropped)))
    return Thinning(
        *indices, torch.as_tensor(np.concatenate(witnesses), device=device), torch.cat(variances, -1)
    )
