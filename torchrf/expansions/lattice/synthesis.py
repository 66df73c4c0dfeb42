"""The basis of waves on a lattice."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.execution import eager, readable
from torchrf._core.memory import chunks
from torchrf.domains import FiniteDomain, Grid
from torchrf.expansions.base import Basis
from torchrf.expansions.lattice.modes import Waves
from torchrf.expansions.lattice.spline import Lattice, weighted_windows
from torchrf.io import stored
from torchrf.linalg.tensor_products import outer
from torchrf.operators import Functionals, MultiIndex


@stored(
    "basis/lattice",
    objects="lattice modes=waves",
    tensors="powers",
    numbers="batch_shape size",
    caches="amplitudes_cache",
)
class LatticeBasis(Basis):
    """Independent waves with given power on a lattice's nodes, and the spline through their sum."""

    def __init__(self, lattice: Lattice, waves: Sequence[Waves], powers: Sequence[Tensor]) -> None:
        self.lattice, self.waves, self.powers = lattice, list(waves), list(powers)
        self.batch_shape = powers[0].shape[: -lattice.dim]
        self.size = sum(part.size for part in waves)
        self.amplitudes_cache: dict[tuple[torch.dtype, int], list[Tensor]] | None = None

    def prepare(self, z: Tensor) -> Tensor:
        return self._synthesize(z, self.lattice.margin)

    def evaluate(self, prepared: Tensor, at: Functionals) -> Tensor:
        return at.apply(lambda x, indices: [self.lattice.evaluate(prepared, x, index) for index in indices])

    def values(self, z: Tensor, domain: FiniteDomain) -> Tensor | None:
        if not isinstance(domain, Grid):
            return None
        strides = [
            round(step / fine) if n > 1 else size
            for step, fine, n, size in zip(
                domain.spacing, self.lattice.spacing, domain.shape, self.lattice.shape, strict=True
            )
        ]
        index: tuple[Any, ...] = (..., *(slice(None, None, stride) for stride in strides))
        return self._synthesize(z, 0)[index]

    def covariance(self, left: Functionals, right: Functionals) -> Tensor:
        table = self._coefficient_covariance(torch.cat([left.locations(), right.locations()]))
        return self._covariance(table, left, right)

    def variance(self, at: Functionals) -> Tensor:
        locations = at.locations()
        if len(locations) != len(at):
            table = self._coefficient_covariance(locations)
            blocks = (at[start : start + 8] for start in range(0, len(at), 8))
            return torch.cat(
                [self._covariance(table, block, block).diagonal(dim1=-2, dim2=-1) for block in blocks], -1
            )
        table = self._coefficient_covariance(locations[:1])

        def row(x: Tensor, a: MultiIndex) -> Tensor:
            return at.apply(lambda _, indices: [self._paired(table, x, a, x, b) for b in indices])

        return at.apply(lambda x, indices: [row(x, a) for a in indices])

    def _synthesize(self, z: Tensor, margin: int) -> Tensor:
        """Values on the nodes or, with a margin, spline coefficients."""
        amplitudes = self._amplitudes(z.dtype, margin)
        shape = [n + 2 * margin for n in self.lattice.shape]

        def summed(rows: Tensor) -> Tensor:
            pieces = rows.split([part.size for part in self.waves], -1)
            fields = [
                part.synthesize(piece * amplitude, self.lattice, margin)
                for part, piece, amplitude in zip(self.waves, pieces, amplitudes, strict=True)
            ]
            return sum(fields[1:], fields[0])

        if z.numel() == 0:
            return z.new_zeros(*broadcast_shapes(z.shape[:-1], self.batch_shape), *shape)
        tracked = torch.is_grad_enabled() and (z.requires_grad or amplitudes[0].requires_grad)
        if tracked or self.batch_shape or not eager() or z.numel() == self.size:
            return summed(z)
        rows = z.reshape(-1, self.size)
        fields = z.new_empty(len(rows), *shape)
        for part in chunks(len(rows), max(self.size, math.prod(shape)), z.device):
            fields[part] = summed(rows[part])
        return fields.reshape(*z.shape[:-1], *shape)

    def _amplitudes(self, dtype: torch.dtype, margin: int) -> list[Tensor]:
        def compute() -> list[Tensor]:
            powers = self._coefficient_powers() if margin else self.powers
            return [part.amplitudes(power, dtype) for part, power in zip(self.waves, powers, strict=True)]

        if not eager() or self.powers[0].requires_grad:
            return compute()
        self.amplitudes_cache = self.amplitudes_cache or {}
        if (dtype, margin) not in self.amplitudes_cache:
            with torch.inference_mode(False):
                self.amplitudes_cache[dtype, margin] = compute()
        return self.amplitudes_cache[dtype, margin]

    def _coefficient_powers(self) -> list[Tensor]:
        gains = (outer([self.lattice.symbol(theta) ** -2 for theta in part.angles]) for part in self.waves)
        return [power * gain for power, gain in zip(self.powers, gains, strict=True)]

    def _coefficient_covariance(self, points: Tensor) -> Tensor:
        """The covariance of two spline coefficients, centred, at every lag that occurs among these points."""
        lattice = self.lattice
        reach = list(lattice.shape) if len(points) > 1 else [0] * lattice.dim
        if len(points) > 1 and readable(points):
            firsts, _ = lattice.locate(points.detach(), (0,) * lattice.dim, points.dtype)
            reach = [int(first.max() - first.min()) for first in firsts]
        lags = [
            torch.arange(-n - lattice.degree, n + lattice.degree + 1, device=points.device) for n in reach
        ]
        tables = [
            part.lag_covariance(power, lags)
            for part, power in zip(self.waves, self._coefficient_powers(), strict=True)
        ]
        return sum(tables[1:], tables[0])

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
            for size, i, u, j, v in zip(
                sizes,
                *lattice.locate(x[rows], a, flat.dtype),
                *lattice.locate(y[rows], b, flat.dtype),
                strict=True,
            ):
                firsts.append(i - j + size // 2 - degree)
                shifted = [
                    torch.nn.functional.pad(u * v[tap], (0, 0, degree - tap, tap))
                    for tap in range(degree + 1)
                ]
                weights.append(sum(shifted[1:], shifted[0]))
            pieces.append(weighted_windows(flat, sizes, firsts, weights))
        return torch.cat(pieces, -1).reshape(*self.batch_shape, len(x))
