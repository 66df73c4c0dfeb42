"""How well chains have mixed. The estimators are Pyro's, in memory that does not grow as the draws squared."""

import torch
from pyro.ops.stats import autocovariance, split_gelman_rubin
from torch import Tensor

from torchrf._core.memory import chunks


def mixing(draws: Tensor) -> tuple[Tensor, Tensor]:
    """The effective sample size and the split R-hat of draws `(chains, steps, ...)`; NaN under four steps."""
    flat = draws.detach().reshape(*draws.shape[:2], -1)
    found = flat.new_full((2, flat.shape[2]), torch.nan)
    if flat.shape[1] >= 4:
        for part in chunks(flat.shape[2], flat.shape[0] * flat.shape[1], flat.device):
            found[0, part], found[1, part] = _effective(flat[..., part]), split_gelman_rubin(flat[..., part])
    return found[0].reshape(draws.shape[2:]), found[1].reshape(draws.shape[2:])


def _effective(draws: Tensor) -> Tensor:
    """By Geyer's initial monotone sequence."""
    chains, steps = draws.shape[:2]
    within = draws.var(1).mean(0)
    total = within * (steps - 1) / steps
    if chains > 1:
        total = total + draws.mean(1).var(0)
    else:
        within = total
    correlation = (total - within + autocovariance(draws, dim=1).mean(0)) / total
    correlation[0] = 1
    pairs = correlation[: steps // 2 * 2].unflatten(0, (-1, 2)).sum(1)
    time = 2 * (pairs[0] + pairs[1:].clamp(min=0).cummin(0).values.sum(0)) - 1
    # Noise can take an antithetic chain's estimate to zero and beyond. The bound is Stan's.
    return chains * steps / time.clamp(min=1 / max(torch.tensor(chains * steps).log10().item(), 1))
