"""A stationary covariance as a function of the lag."""

import contextlib
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrf._core.memory import chunks
from torchrf.covariance.base import Covariance
from torchrf.errors import ToleranceError
from torchrf.operators import MultiIndex
from torchrf.operators.partials import partial_at


def kernel_at_lags(covariance: Covariance, lags: Sequence[Tensor], index: MultiIndex | None = None) -> Tensor:
    """Cov(∂f(τ), ∂f(0)) for τ in the tensor product of the lags per axis: `(*batch, *sizes)`."""
    index = index or (0,) * len(lags)
    origin, pieces = partial_at(lags[0].new_zeros(1, len(lags)), index), []
    for rows in chunks(len(lags[0]), math.prod([len(lag) for lag in lags[1:]]) * len(lags), lags[0].device):
        # Stored axis by axis, which is how kernels read points.
        points = torch.stack(torch.meshgrid(lags[0][rows], *lags[1:], indexing="ij")).flatten(1).T
        pieces.append(covariance(origin, partial_at(points, index)).squeeze(-2))
    return torch.cat(pieces, -1).unflatten(-1, [len(lag) for lag in lags])


def spectral_rank(
    covariance: Covariance, length: float, count: int, level: float, device: torch.device
) -> float:
    """On a line that `count` nodes resolve, about how many frequencies hold all but `level` of the variance.

    The eigenvalues of a Toeplitz matrix are distributed like its spectrum (Szegő). A taper keeps lines narrow.
    """
    steps = torch.arange(-2 * count, 2 * count, dtype=torch.float64, device=device) / (2 * count)
    tapered = kernel_at_lags(covariance, [steps * length]) * torch.exp(-8 * steps**2)
    power = torch.fft.fft(tapered).abs().sort().values
    return float((power.cumsum(-1) > level * power.sum()).sum()) / 2


def decay_reach(
    covariance: Covariance, extent: Sequence[float], level: float, device: torch.device
) -> list[float] | None:
    """Per axis, the lag past which the kernel stays below `level` times its variance. None if it never does."""
    dim = len(extent)
    count = {1: 2048, 2: 64, 3: 16}.get(dim, 4)
    steps = torch.arange(-count, count + 1, dtype=torch.float64, device=device) / count
    window = [2.0 * length for length in extent]
    # Some kernels, such as the thin-plate one, refuse lags past where they are valid.
    with torch.no_grad(), contextlib.suppress(ToleranceError):
        for _ in range(24):
            values = (
                kernel_at_lags(covariance, [steps * side for side in window])
                .abs()
                .reshape(-1, *[len(steps)] * dim)
            )
            above = (values > level * values.flatten(1).amax(1).reshape(-1, *[1] * dim)).any(0)
            spans = [
                float((above.movedim(axis, 0).reshape(len(steps), -1).any(1) * steps.abs()).max()) + 1 / count
                for axis in range(dim)
            ]
            if all(
                0.2 < span <= 0.75 or (span <= 0.2 and side < 1e-3 * length)
                for span, side, length in zip(spans, window, extent, strict=True)
            ):
                return [span * side for span, side in zip(spans, window, strict=True)]
            window = [
                side * 2 * span if span <= 0.75 else side * 2.3
                for span, side in zip(spans, window, strict=True)
            ]
            if any(side > 500 * length for side, length in zip(window, extent, strict=True)):
                break
    return None
