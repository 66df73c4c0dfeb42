"""Plain circulant embedding, for any stationary kernel that decays."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchrf.covariance import Covariance
from torchrf.covariance.lags import kernel_at_lags
from torchrf.expansions.lattice.modes import Torus
from torchrf.expansions.lattice.spline import Lattice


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
