"""Plain circulant embedding, for any stationary kernel that decays."""

import contextlib
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrf.errors import ToleranceError
from torchrf.expansions._lattice.measure import kernel_at_lags
from torchrf.expansions._lattice.spline import Lattice
from torchrf.expansions._lattice.waves import Torus
from torchrf.kernels import Covariance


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


def embedded_power(
    covariance: Covariance, lattice: Lattice, torus: Torus, reach: Sequence[int], clip: bool = True
) -> Tensor:
    """The power of the kernel, taken out to `reach` nodes and wrapped round the torus.

    Wrapping keeps a kernel positive definite, so only the cut can make a power negative. Such powers are raised to
    zero, which shows in the measured error.
    """
    lags = half_window(reach, lattice.pieces.device)
    scaled = [lag.to(lattice.pieces.dtype) * step for lag, step in zip(lags, lattice.spacing, strict=True)]
    return wrapped_power(kernel_at_lags(covariance, scaled), lags, torus, clip)


def half_window(reach: Sequence[int], device: torch.device) -> list[Tensor]:
    """The lags per axis out to `reach`. K(−τ) = K(τ), so half of the last axis is enough."""
    return [
        torch.arange(0 if axis == len(reach) - 1 else -n, n + 1, device=device)
        for axis, n in enumerate(reach)
    ]


def wrapped_power(table: Tensor, lags: Sequence[Tensor], torus: Torus, clip: bool = True) -> Tensor:
    """The power of a kernel that is tabulated on a `half_window`."""
    dim = len(lags)
    table = table * (1 + (lags[-1] > 0))
    for axis, (lag, n) in enumerate(zip(lags, torus.shape, strict=True), table.dim() - dim):
        table = table.new_zeros(*table.shape[:axis], n, *table.shape[axis + 1 :]).index_add(
            axis, lag % n, table
        )
    axes = tuple(range(-dim, 0))
    power = torch.fft.rfftn(table, dim=axes, norm="forward").real * torus.copies
    return power.clamp(min=0) + 1e-18 * power.detach().amax(axes, keepdim=True) if clip else power
