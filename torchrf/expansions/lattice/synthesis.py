"""Fourier synthesis on a lattice: from independent modes, or from white noise on its cells."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrf._core.batches import broadcast_shapes
from torchrf._core.caching import constant
from torchrf._core.execution import eager, readable
from torchrf._core.memory import chunks
from torchrf._core.point_sets import PointSets
from torchrf.covariance.pairs import total
from torchrf.domains import FiniteDomain, Grid
from torchrf.expansions.base import Basis
from torchrf.expansions.lattice.modes import FourierModes, Torus, amplitudes
from torchrf.expansions.lattice.spline import Lattice, weighted_windows
from torchrf.io import stored
from torchrf.linalg.tensor_products import outer
from torchrf.operators import Functionals, MultiIndex


@stored(
    "basis/lattice",
    objects="lattice modes",
    tensors="powers",
    numbers="batch_shape size",
    caches="amplitudes_cache constants_cache",
)
class LatticeBasis(Basis):
    """Independent Fourier modes with given power on a lattice's nodes, and the spline through their sum."""

    guards_products = True

    def __init__(self, lattice: Lattice, modes: Sequence[FourierModes], powers: Sequence[Tensor]) -> None:
        self.lattice, self.modes, self.powers = lattice, list(modes), list(powers)
        self.batch_shape = powers[0].shape[: -lattice.dim]
        self.size = sum(part.size for part in modes)

    def prepare(self, z: Tensor) -> Tensor:
        return self._synthesize(z, self.lattice.margin)

    def evaluate(self, prepared: Tensor, at: Functionals) -> Tensor:
        return at.apply(lambda x, indices: [self.lattice.evaluate(prepared, x, index) for index in indices])

    def evaluate_sets(self, prepared: Tensor, at: Functionals, sets: PointSets) -> Tensor:
        grouped = sets.grouped(prepared, self.lattice.dim)
        return at.apply(
            lambda x, indices: [self.lattice.evaluate_groups(grouped, x, index) for index in indices]
        )

    def values(self, z: Tensor, domain: FiniteDomain) -> Tensor | None:
        strides = self.lattice.strides(domain) if isinstance(domain, Grid) else None
        if strides is None:
            return None
        nodes = [slice(0, n * k, k) for n, k in zip(domain.shape, strides, strict=True)]
        index: tuple[Any, ...] = ..., *nodes
        return self._synthesize(z, 0)[index]

    def slopes(self, z: Tensor, domain: FiniteDomain, indices: list[MultiIndex]) -> list[Tensor]:
        strides = self.lattice.strides(domain) if isinstance(domain, Grid) else None
        if strides is None:
            return super().slopes(z, domain, indices)
        nodes = [(0, (n - 1) * k + 1, k) for n, k in zip(domain.shape, strides, strict=True)]

        def of(block: Tensor) -> list[Tensor]:
            coefficients = self.prepare(block)
            return [self.lattice.on_nodes(coefficients, nodes, index) for index in indices]

        if self.batch_shape or not eager() or not z.numel():
            return of(z)
        # A few paths at a time stay in the processor's cache.
        rows, width = z.reshape(-1, self.size), max(self.size, math.prod(self.lattice.shape))
        blocks = [of(rows[part]) for part in chunks(len(rows), 2 * width, z.device)]
        return [torch.cat(same).reshape(*z.shape[:-1], *domain.shape) for same in zip(*blocks, strict=True)]

    def covariance(self, left: Functionals, right: Functionals) -> Tensor:
        table = self._coefficient_covariance(torch.cat([left.locations(), right.locations()]))
        return self._covariance(table, left, right)

    def variance(self, at: Functionals) -> Tensor:
        locations = at.locations()
        if len(locations) != len(at):
            table = self._coefficient_covariance(locations)
            blocks = (at[start : start + 8] for start in range(0, len(at), 8))
            squares = (self._covariance(table, block, block) for block in blocks)
            return torch.cat([square.diagonal(dim1=-2, dim2=-1) for square in squares], -1)
        table = self._coefficient_covariance(locations[:1])

        def row(x: Tensor, a: MultiIndex) -> Tensor:
            return at.apply(lambda _, indices: [self._paired(table, x, a, x, b) for b in indices])

        return at.apply(lambda x, indices: [row(x, a) for a in indices])

    def _synthesize(self, z: Tensor, margin: int) -> Tensor:
        """Values on the nodes or, with a margin, spline coefficients."""
        shape = [n + 2 * margin for n in self.lattice.shape]
        if z.numel() == 0:
            return z.new_zeros(*broadcast_shapes(z.shape[:-1], self.batch_shape), *shape)
        if not eager():
            return self._summed(z, self._amplitudes(z.dtype, margin), margin)
        fixed = not self.powers[0].requires_grad
        compute = functools.partial(self._amplitudes, z.dtype, margin)
        scales = constant(self, (z.dtype, margin), compute) if fixed else compute()
        width = max(self.modes[0].size, self.size, math.prod(shape))
        parts = list(chunks(z.numel() // self.size, width, z.device))
        if self.batch_shape or len(parts) == 1:
            return self._summed(z, scales, margin)
        # A few paths at a time stay in the processor's cache.
        rows = z.reshape(-1, self.size)
        if torch.is_grad_enabled() and (z.requires_grad or not fixed):
            fields = torch.cat([self._summed(block, scales, margin) for block in rows.split(parts[0].stop)])
        else:
            fields = z.new_empty(len(rows), *shape)
            for part in parts:
                fields[part] = self._summed(rows[part], scales, margin)
        return fields.reshape(*z.shape[:-1], *shape)

    def _summed(self, z: Tensor, scales: list[Tensor], margin: int) -> Tensor:
        pieces, field = z.split([part.size for part in self.modes], -1), None
        for part, piece, scale in zip(self.modes, pieces, scales, strict=True):
            field = part.synthesize(piece * scale, self.lattice, margin, field)
        assert field is not None
        return field

    def _amplitudes(self, dtype: torch.dtype, margin: int) -> list[Tensor]:
        return amplitudes(self.modes, self._coefficient_powers() if margin else self.powers, dtype)

    def _coefficient_powers(self) -> list[Tensor]:
        gains = (outer([self.lattice.symbol(theta) ** -2 for theta in part.angles]) for part in self.modes)
        return [power * gain for power, gain in zip(self.powers, gains, strict=True)]

    def _coefficient_covariance(self, points: Tensor) -> Tensor:
        """The covariance of two spline coefficients, centred, at every lag that occurs among these points."""
        lattice = self.lattice
        reach = list(lattice.shape) if len(points) > 1 else [0] * lattice.dim
        if len(points) > 1 and readable(points):
            firsts, _ = lattice.locate(points.detach(), (0,) * lattice.dim, points.dtype)
            reach = [int(first.max() - first.min()) for first in firsts]
        degree, parts = lattice.degree, zip(self.modes, self._coefficient_powers(), strict=True)
        lags = [torch.arange(-n - degree, n + degree + 1, device=points.device) for n in reach]
        return total([part.lag_covariance(power, lags) for part, power in parts])

    def _covariance(self, table: Tensor, left: Functionals, right: Functionals) -> Tensor:
        def pairs(x: Tensor, a: MultiIndex, y: Tensor, b: MultiIndex) -> Tensor:
            blocks = [
                self._paired(table, x[part].repeat_interleave(len(y), 0), a, y.repeat(len(x[part]), 1), b)
                for part in chunks(len(x), len(y), x.device)
            ]
            return torch.cat(blocks, -1).unflatten(-1, (len(x), len(y)))

        def rows(x: Tensor, a: MultiIndex) -> Tensor:
            return right.apply(lambda y, indices: [pairs(x, a, y, b) for b in indices]).mT

        return left.apply(lambda x, indices: [rows(x, a) for a in indices]).mT

    def _paired(self, table: Tensor, x: Tensor, a: MultiIndex, y: Tensor, b: MultiIndex) -> Tensor:
        """Cov(∂ᵃf(xᵢ), ∂ᵇf(yᵢ)), `(*batch, n)`."""
        lattice, degree = self.lattice, self.lattice.degree
        sizes = table.shape[-lattice.dim :]
        flat, pieces = table.reshape(-1, math.prod(sizes)), []
        for rows in chunks(len(x), len(flat) * (2 * degree + 1) ** lattice.dim // 2, x.device):
            firsts, weights = [], []
            left, right = lattice.locate(x[rows], a, flat.dtype), lattice.locate(y[rows], b, flat.dtype)
            for size, i, u, j, v in zip(sizes, *left, *right, strict=True):
                firsts.append(i - j + size // 2 - degree)
                weights.append(total([pad(u * v[k], (0, 0, degree - k, k)) for k in range(degree + 1)]))
            pieces.append(weighted_windows(flat, sizes, firsts, weights))
        return torch.cat(pieces, -1).reshape(*self.batch_shape, len(x))


@stored("basis/convolution", objects="torus", tensors="transfer")
class CellBasis(LatticeBasis):
    """The modes of a torus, whose coefficients are the FFT of noise on its cells: z convolved with a filter.

    Args:
        transfer: The filter's real FFT, divided by the number of cells.
    """

    def __init__(self, lattice: Lattice, torus: Torus, transfer: Tensor) -> None:
        # Held as real numbers, which every device and every cast can take.
        self.transfer = torch.view_as_real(transfer) if transfer.is_complex() else transfer.unsqueeze(-1)
        cells = math.prod(torus.shape)
        squared = total([part.square() for part in self.transfer.unbind(-1)])
        super().__init__(lattice, [torus], [squared * (cells * torus.copies)])
        self.torus, self.size = torus, cells

    def noise(self, z: Tensor) -> Tensor:
        """The standardised noise on the cells, `(..., *torus.shape)`."""
        return z.unflatten(-1, self.torus.shape)

    def _summed(self, z: Tensor, scales: list[Tensor], margin: int) -> Tensor:
        (gain,), dim = scales, self.lattice.dim
        spectrum = torch.fft.rfftn(self.noise(z), dim=tuple(range(-dim, 0)))
        if self.transfer.shape[-1] == 2:
            product = torch.view_as_real(spectrum * torch.view_as_complex(gain))
        else:
            product = torch.view_as_real(spectrum) * gain
        return self.torus.synthesize(product.flatten(-dim - 1), self.lattice, margin)

    def _amplitudes(self, dtype: torch.dtype, margin: int) -> list[Tensor]:
        gain = self.transfer
        if margin:
            gain = gain / outer([self.lattice.symbol(theta) for theta in self.torus.angles]).unsqueeze(-1)
        return [gain.to(dtype).expand(*gain.shape[:-1], 2).contiguous()]
