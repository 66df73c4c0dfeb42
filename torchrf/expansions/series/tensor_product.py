"""Bases of products of one function from each axis, summed at points or, axis by axis, on a grid."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchrf._core.devices import precise_dtype
from torchrf._core.memory import chunks
from torchrf.domains import FiniteDomain, Grid
from torchrf.expansions.base import Basis
from torchrf.io import stored
from torchrf.linalg.tensor_products import along_axis, contract
from torchrf.operators import Functionals, MultiIndex
from torchrf.operators.partials import partial_at

# Up to this many nodes or functions on an axis, a matrix product beats the FFT.
_MATRIX_LIMIT = 384


class AxisFunctions:
    """The `size` functions of one axis."""

    size: int

    def table(self, x: Tensor, order: int = 0) -> Tensor:
        """A derivative of each function at coordinates `(n,)`: `(*batch, size, n)`."""
        raise NotImplementedError

    def on_nodes(self, weights: Tensor, grid: Grid, axis: int) -> Tensor:
        """Sum the functions along an axis of `weights`, counted from the end, at a grid's nodes."""
        steps = torch.arange(grid.shape[axis], dtype=precise_dtype(weights.device), device=weights.device)
        nodes = grid.bounds[axis][0] + grid.spacing[axis] * steps
        blocks = [
            along_axis(weights, self.table(nodes[rows]).to(weights.dtype).mT, axis, grid.dim)
            for rows in chunks(len(nodes), self.size // 8, weights.device)
        ]
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks, axis)


@stored("lattice/axis_basis", objects="basis", numbers="size")
class AxisBasis(AxisFunctions):
    """The functions of a basis on a line."""

    def __init__(self, basis: Basis) -> None:
        self.basis, self.size = basis, basis.size

    def table(self, x: Tensor, order: int = 0) -> Tensor:
        return self.basis.features(partial_at(x[:, None], (order,)))


@stored("lattice/harmonics", tensors="wavenumbers omega weights", numbers="low period top cosines sines size")
class Harmonics(AxisFunctions):
    """The eigenfunctions of −d²/dx² on one axis up to the wavenumber `top`: the cosines, then the sines.

    Attributes:
        wavenumbers: Each function's number of cycles in a period.
        omega: Its angular frequency.
        weights: One over its squared norm.
    """

    def __init__(self, low: float, period: float, boundary: str, top: int, device: torch.device) -> None:
        self.low, self.period, self.top = low, period, top
        self.cosines = 0 if boundary == "dirichlet" else top + 1
        self.sines = 0 if boundary == "neumann" else top
        self.size = self.cosines + self.sines
        steps = torch.arange(top + 1, dtype=torch.float64, device=device)
        self.wavenumbers = torch.cat([steps[: self.cosines], steps[1 : 1 + self.sines]])
        self.omega = self.wavenumbers * (2 * math.pi / period)
        side = period if boundary == "periodic" else period / 2
        self.weights = (1 + self.wavenumbers.sign()) / side

    def table(self, x: Tensor, order: int = 0) -> Tensor:
        phase = self.omega[:, None] * (x.to(self.omega.dtype) - self.low) + order * math.pi / 2
        table = torch.cat([phase[: self.cosines].cos(), phase[self.cosines :].sin()])
        return table * self.omega[:, None] ** order if order else table

    def on_nodes(self, weights: Tensor, grid: Grid, axis: int) -> Tensor:
        count, start, step = grid.shape[axis], grid.bounds[axis][0], grid.spacing[axis]
        cells = round(self.period / step)
        aligned = abs(cells * step / self.period - 1) < 1e-12 and abs(start - self.low) < 1e-12 * self.period
        large = min(count, self.size) > _MATRIX_LIMIT or count * self.size > 2**20
        if aligned and large and cells <= 2 * count:
            return self._by_fft(weights.movedim(axis, -1), count, cells).movedim(-1, axis)
        return super().on_nodes(weights, grid, axis)

    def _by_fft(self, weights: Tensor, count: int, cells: int) -> Tensor:
        def transform(part: Tensor, first: int) -> Tensor:
            # On the nodes, wavenumbers that differ by the number of cells are the same function.
            laps = math.ceil((self.top + 1) / cells)
            padded = torch.nn.functional.pad(part, (first, laps * cells - self.top - 1))
            return torch.view_as_real(torch.fft.rfft(padded.unflatten(-1, (laps, cells)).sum(-2)))

        nodes = torch.arange(count, device=weights.device) % cells
        mirrored = torch.minimum(nodes, cells - nodes)
        terms = []
        if self.cosines:
            terms.append(transform(weights[..., : self.cosines], 0)[..., 0].index_select(-1, mirrored))
        if self.sines:
            odd = transform(weights[..., self.cosines :], 1)[..., 1].index_select(-1, mirrored)
            terms.append(torch.where(nodes == mirrored, -odd, odd))
        return sum(terms[1:], terms[0])


@stored("basis/tensor_product", objects="axes", tensors="amplitudes places?", numbers="batch_shape size")
class TensorProductBasis(Basis):
    """All products of one function from each axis, with given amplitudes.

    Args:
        axes: The functions of each axis.
        amplitudes: `(*batch, *sizes of the axes)`.
        places: Where in z each product's coefficient is, in row-major order; None if z is in that order.
    """

    any_grid = True

    def __init__(
        self, axes: Sequence[AxisFunctions], amplitudes: Tensor, places: Tensor | None = None
    ) -> None:
        self.axes, self.amplitudes, self.places = list(axes), amplitudes, places
        self.batch_shape, self.size = amplitudes.shape[: -len(axes)], math.prod([axis.size for axis in axes])

    def prepare(self, z: Tensor) -> Tensor:
        ordered = z if self.places is None else z.gather(-1, self.places.expand(z.shape))
        return ordered.unflatten(-1, [axis.size for axis in self.axes]) * self.amplitudes.to(z.dtype)

    def evaluate(self, prepared: Tensor, at: Functionals) -> Tensor:
        def partial(x: Tensor, index: MultiIndex) -> Tensor:
            return torch.cat([contract(prepared, tables) for tables in self._tables(x, index, prepared)], -1)

        return at.apply(lambda x, indices: [partial(x, index) for index in indices])

    def values(self, z: Tensor, domain: FiniteDomain) -> Tensor | None:
        if not isinstance(domain, Grid) or z.numel() == 0:
            return None
        values = self.prepare(z)
        for axis in range(-1, -1 - domain.dim, -1):
            values = self.axes[axis].on_nodes(values, domain, axis)
        return values

    def features(self, at: Functionals) -> Tensor:
        products = self._slab(at, slice(None))
        return products if self.places is None else products.index_select(-2, self.places.argsort())

    def covariance(self, left: Functionals, right: Functionals) -> Tensor:
        slabs = self._slabs(len(left) + len(right))
        terms = (self._slab(left, rows).mT @ self._slab(right, rows) for rows in slabs)
        return sum(terms, next(terms))

    def variance(self, at: Functionals) -> Tensor:
        if not at.is_values:
            terms = (self._slab(at, rows).square().sum(-2) for rows in self._slabs(len(at)))
            return sum(terms, next(terms))
        power = self.amplitudes.square()
        blocks = self._tables(at.points, (0,) * len(self.axes), power)
        return torch.cat([contract(power, [table.square() for table in tables]) for tables in blocks], -1)

    def _tables(self, x: Tensor, index: MultiIndex, weights: Tensor) -> Iterator[list[Tensor]]:
        """Each axis's table, for as many points at a time as `contract` can take with these weights."""
        width = weights.numel() // self.axes[-1].size // 4 + sum(axis.size for axis in self.axes)
        for rows in chunks(len(x), width, x.device):
            yield [axis.table(x[rows, k], index[k]) for k, axis in enumerate(self.axes)]

    def _slabs(self, points: int) -> Iterator[slice]:
        first = self.axes[0].size
        return chunks(first, points * self.amplitudes.numel() // first // 4, self.amplitudes.device)

    def _slab(self, at: Functionals, rows: slice) -> Tensor:
        """The products that begin with some of the first axis's functions, `(*batch, products, n)`."""

        def partial(x: Tensor, index: MultiIndex) -> Tensor:
            first, *others = [axis.table(x[:, k], index[k]) for k, axis in enumerate(self.axes)]
            product = first[..., rows, :]
            for table in others:
                product = (product.unsqueeze(-2) * table.unsqueeze(-3)).flatten(-3, -2)
            return product

        lead = len(self.batch_shape)
        amplitudes = self.amplitudes[(slice(None),) * lead + (rows,)].flatten(lead)
        precise = at.to(precise_dtype(amplitudes.device))
        return amplitudes[..., None] * precise.apply(lambda x, indices: [partial(x, k) for k in indices])
