"""Translates of one filter, a coefficient to each cell of a torus."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.execution import eager
from torchrf._core.memory import chunks
from torchrf.domains import FiniteDomain, Grid
from torchrf.expansions.lattice.modes import Torus
from torchrf.expansions.lattice.spline import Lattice
from torchrf.expansions.lattice.synthesis import LatticeBasis
from torchrf.io import stored
from torchrf.linalg.tensor_products import outer


@stored("basis/convolution", objects="torus", tensors="transfer")
class CellBasis(LatticeBasis):
    """The circular convolution of z with a filter, and the spline through the nodes that cover the domain.

    Args:
        transfer: The filter's real FFT, divided by the number of cells.
    """

    def __init__(self, lattice: Lattice, torus: Torus, transfer: Tensor) -> None:
        cells = math.prod(torus.shape)
        squared = (
            transfer.real.square() + transfer.imag.square() if transfer.is_complex() else transfer.square()
        )
        super().__init__(lattice, [torus], [squared * (cells * torus.copies)])
        # Held as real numbers, which every device and every cast can take.
        self.transfer = torch.view_as_real(transfer) if transfer.is_complex() else transfer.unsqueeze(-1)
        self.torus, self.size = torus, cells

    def values(self, z: Tensor, domain: FiniteDomain) -> Tensor | None:
        strides = node_strides(self.lattice, domain) if isinstance(domain, Grid) else None
        if strides is None:
            return None
        index: tuple[Any, ...] = (
            ...,
            *(slice(0, n * k, k) for n, k in zip(domain.shape, strides, strict=True)),
        )
        return self._synthesize(z, 0)[index]

    def noise(self, z: Tensor) -> Tensor:
        """The standardised noise on the cells, `(..., *torus.shape)`."""
        return z.unflatten(-1, self.torus.shape)

    def _synthesize(self, z: Tensor, margin: int) -> Tensor:
        (gain,), dim = self._amplitudes(z.dtype, margin), self.lattice.dim
        shape = [n + 2 * margin for n in self.lattice.shape]

        def smoothed(rows: Tensor) -> Tensor:
            spectrum = torch.fft.rfftn(self.noise(rows), dim=tuple(range(-dim, 0)))
            if self.transfer.shape[-1] == 2:
                product = torch.view_as_real(spectrum * torch.view_as_complex(gain))
            else:
                product = torch.view_as_real(spectrum) * gain
            return self.torus.synthesize(product.flatten(-dim - 1), self.lattice, margin)

        if z.numel() == 0:
            return z.new_zeros(*broadcast_shapes(z.shape[:-1], self.batch_shape), *shape)
        if self.batch_shape or z.numel() == self.size or not eager():
            return smoothed(z)
        rows = z.reshape(-1, self.size)
        parts = list(chunks(len(rows), math.prod(self.torus.shape), z.device))
        if torch.is_grad_enabled() and (z.requires_grad or gain.requires_grad):
            fields = torch.cat([smoothed(block) for block in rows.split(parts[0].stop)])
        else:
            fields = z.new_empty(len(rows), *shape)
            for part in parts:
                fields[part] = smoothed(rows[part])
        return fields.reshape(*z.shape[:-1], *shape)

    def _amplitudes(self, dtype: torch.dtype, margin: int) -> list[Tensor]:
        def compute() -> list[Tensor]:
            gain = self.transfer
            if margin:
                gain = gain / outer([self.lattice.symbol(theta) for theta in self.torus.angles]).unsqueeze(-1)
            return [gain.to(dtype).expand(*gain.shape[:-1], 2).contiguous()]

        if not eager() or self.transfer.requires_grad:
            return compute()
        known = self.amplitudes_cache = self.amplitudes_cache or {}
        if (dtype, margin) not in known:
            with torch.inference_mode(False):
                known[dtype, margin] = compute()
        return known[dtype, margin]


def node_strides(lattice: Lattice, grid: Grid) -> Sequence[int] | None:
    """How many cells lie between the grid's nodes along each axis; None unless those are whole numbers."""
    ratios = [
        step / fine if n > 1 else 1.0
        for step, fine, n in zip(grid.spacing, lattice.spacing, grid.shape, strict=True)
    ]
    whole = all(abs(ratio - round(ratio)) <= 1e-9 * ratio for ratio in ratios)
    return [round(ratio) for ratio in ratios] if whole else None
