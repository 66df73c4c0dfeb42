"""A regular lattice, and tensor-product B-splines on it."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, grid_sample

from torchrf._core.devices import precise_dtype
from torchrf._core.execution import eager
from torchrf._core.memory import chunks
from torchrf._core.products import matmul
from torchrf.domains import Grid
from torchrf.io import stored
from torchrf.operators import MultiIndex


@stored("lattice/spline", tensors="pieces", numbers="origin spacing shape degree periodic margin")
class Lattice:
    """The nodes `origin + i * spacing`, and the spline of odd `degree` through values on them.

    Spline coefficients extend `margin` nodes past each end, so the spline reaches one cell beyond the nodes.
    Further out it is constant, unless the lattice is periodic.
    """

    # The share of a cell by which the fastest route may round a position.
    rounding = 2.0**-13

    def __init__(
        self,
        origin: Sequence[float],
        spacing: Sequence[float],
        shape: Sequence[int],
        degree: int,
        periodic: bool,
        device: torch.device,
    ) -> None:
        self.origin, self.spacing, self.shape = tuple(origin), tuple(spacing), tuple(shape)
        self.degree, self.periodic = degree, periodic
        self.margin = (degree + 1) // 2
        self.pieces = torch.tensor(_spline_pieces(degree), dtype=torch.float64, device=device)

    @property
    def dim(self) -> int:
        return len(self.shape)

    @property
    def lengths(self) -> list[float]:
        return [n * step for n, step in zip(self.shape, self.spacing, strict=True)]

    @property
    def cells(self) -> list[int]:
        return [n - (not self.periodic) for n in self.shape]

    def cells_in(self, lengths: Sequence[float]) -> list[int]:
        """How many cells it takes to span a length along each axis."""
        return [math.ceil(length / step) for length, step in zip(lengths, self.spacing, strict=True)]

    def lags(self, steps: Sequence[Tensor]) -> list[Tensor]:
        """Numbers of cells along each axis, as lengths."""
        return [count.to(self.pieces.dtype) * step for count, step in zip(steps, self.spacing, strict=True)]

    def strides(self, grid: Grid) -> list[int] | None:
        """How many cells lie between a grid's nodes along each axis; None unless those are whole numbers."""
        axes = zip(grid.spacing, self.spacing, grid.shape, strict=True)
        ratios = [step / fine if n > 1 else 1.0 for step, fine, n in axes]
        whole = all(abs(ratio - round(ratio)) <= 1e-9 * ratio for ratio in ratios)
        return [round(ratio) for ratio in ratios] if whole else None

    def weights(self, offset: Tensor, order: int = 0) -> Tensor:
        """The weights `(degree + 1, n)` of a cell's coefficients, or a derivative of them, at offsets in [0, 1]."""
        if order > self.degree:
            return offset.new_zeros(self.degree + 1, offset.shape[0])
        powers = [torch.ones_like(offset), offset]
        while len(powers) <= self.degree:
            powers.append(powers[-1] * offset)
        return matmul(self.pieces[order].to(offset.dtype), torch.stack(powers))

    def response(self, angles: Tensor, position: Tensor, order: int = 0) -> Tensor:
        """The spline through exp(iθk), k an integer, or a derivative of it, at positions: `(positions, angles)`."""
        cell = position.floor()
        taps = torch.arange(self.degree + 1, device=angles.device) - self.margin + 1
        modes = torch.exp(1j * taps[:, None] * angles)
        local = self.weights(position - cell, order).T.to(modes.dtype) @ modes
        return torch.exp(1j * cell[:, None] * angles) * local / self.symbol(angles)

    def symbol(self, angles: Tensor) -> Tensor:
        """The factor by which a mode's values on the nodes exceed its spline coefficients."""
        taps = torch.arange(self.degree + 1, device=angles.device) - self.margin + 1
        return self.pieces[0, :, 0] @ torch.cos(taps[:, None] * angles)

    def locate(self, x: Tensor, index: MultiIndex, dtype: torch.dtype) -> tuple[list[Tensor], list[Tensor]]:
        """Per axis, the first coefficient `(n,)` that each point touches and the weights of a partial derivative."""
        firsts, weights = [], []
        for column, origin, step, n, order in zip(
            x.unbind(1), self.origin, self.spacing, self.shape, index, strict=True
        ):
            position = (column.to(precise_dtype(x.device)) - (origin - step)) * (1 / step)
            held = (position - 1).remainder(n) + 1 if self.periodic else position.clamp(0, n + 1)
            # The second clamp keeps the index of an unchecked NaN in range.
            first = held.detach().long().clamp(0, n)
            weight = self.weights((held - first).to(dtype), order)
            if order:
                weight = weight * (step**-order * (1 if self.periodic else (held == position).to(dtype)))
            firsts.append(first)
            weights.append(weight)
        return firsts, weights

    def on_nodes(
        self, coefficients: Tensor, nodes: Sequence[tuple[int, int, int]], index: MultiIndex
    ) -> Tensor:
        """A partial derivative of splines on a range (start, stop, step) of the nodes along each axis."""
        for axis, ((start, stop, step), order) in enumerate(zip(nodes, index, strict=True)):
            taps = self.pieces[order, : self.degree, 0] * self.spacing[axis] ** -order
            after = [slice(None)] * (self.dim - axis - 1)
            windows: list[tuple] = [
                (..., slice(start + k, stop + k, step), *after) for k in range(1, self.degree + 1)
            ]
            shifted, weights = [coefficients[each] for each in windows], taps.to(coefficients.dtype).unbind()
            coefficients = shifted[0] * weights[0]
            for weight, term in zip(weights[1:], shifted[1:], strict=True):
                coefficients = torch.addcmul(coefficients, term, weight)
        return coefficients

    def evaluate(self, coefficients: Tensor, x: Tensor, index: MultiIndex) -> Tensor:
        """A partial derivative `(..., n)` of splines with coefficients `(..., *(shape + 2 margin))`."""
        leading, sizes = coefficients.shape[: -self.dim], coefficients.shape[-self.dim :]
        paths, taps = math.prod(leading), (self.degree + 1) ** self.dim
        table = coefficients.reshape(paths, math.prod(sizes))
        plain = eager() and not (torch.is_grad_enabled() and (table.requires_grad or x.requires_grad))
        if not plain:
            pieces = [
                weighted_windows(table, sizes, *self.locate(x[rows], index, table.dtype))
                for rows in chunks(x.shape[0], taps * paths // 8, x.device)
            ]
            return torch.cat(pieces, -1).reshape(*leading, x.shape[0])
        # Many paths share each point's weights, which a fused lookup with the paths last makes use of.
        bagged = paths >= 4 and len(x) * taps >= table.shape[1]
        values = table.new_empty(paths, len(x))
        if not bagged and not any(index) and self._suits_bilinear_lookups(table, x):
            for rows in chunks(len(x), 8, x.device):
                positions = self._positions(x[rows], table.dtype)
                _bilinear_lookups(table.reshape(1, paths, *sizes), positions, values[:, rows])
            return values.reshape(*leading, len(x))
        columns = table.T.contiguous() if bagged else table
        for rows in chunks(len(x), max(taps, paths) if bagged else taps * paths, x.device):
            located = self.locate(x[rows], index, table.dtype)
            values[:, rows] = (_bagged_windows if bagged else weighted_windows)(columns, sizes, *located)
        return values.reshape(*leading, len(x))

    def evaluate_groups(self, coefficients: Tensor, x: Tensor, index: MultiIndex) -> Tensor:
        """`evaluate` for coefficients `(paths, groups, ...)`, of which group k serves block k of x: `(paths, n)`."""
        (paths, groups, *sizes), table = coefficients.shape, coefficients.flatten(1)
        width = len(x) // groups
        plain = eager() and not (torch.is_grad_enabled() and (table.requires_grad or x.requires_grad))
        if plain and not any(index) and self._suits_bilinear_lookups(table, x) and width <= 2**16:
            values = table.new_empty(paths, len(x))
            for some in chunks(groups, 8 * paths * width, x.device):
                rows = slice(some.start * width, some.stop * width)
                positions = self._positions(x[rows], table.dtype)
                _bilinear_lookups(coefficients[:, some].transpose(0, 1), positions, values[:, rows])
            return values
        pieces = []
        for rows in chunks(len(x), paths * (self.degree + 1) ** self.dim // (1 if plain else 8), x.device):
            firsts, weights = self.locate(x[rows], index, table.dtype)
            # The groups lie end to end along the first axis.
            group = torch.arange(rows.start, rows.stop, device=x.device) // width
            firsts[0] = firsts[0] + group * sizes[0]
            pieces.append(weighted_windows(table, sizes, firsts, weights))
        return torch.cat(pieces, -1)

    def _suits_bilinear_lookups(self, table: Tensor, x: Tensor) -> bool:
        """They round positions to the table's dtype, relative to its whole side, which must stay negligible."""
        resolved = max(self.shape) * torch.finfo(table.dtype).eps <= self.rounding
        return self.dim == 2 and self.degree == 3 and resolved and len(x) >= 2**12 and len(table) > 0

    def _positions(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Where `locate` holds the points, `(d, n)`. The origin is taken off in two parts, to keep small offsets."""
        positions = x.new_empty(x.shape[::-1], dtype=dtype)
        for row, column, origin, step, n in zip(
            positions, x.unbind(1), self.origin, self.spacing, self.shape, strict=True
        ):
            start = origin - step
            near = start if x.dtype == torch.float64 else float(np.float32(start))
            torch.sub(column, near, out=row).mul_(1 / step).add_((near - start) / step)
            if self.periodic:
                row.sub_(1).remainder_(n).add_(1)
            else:
                row.clamp_(0, n + 1)
        return positions


def _bilinear_lookups(image: Tensor, positions: Tensor, out: Tensor) -> None:
    """A bicubic B-spline by four bilinear lookups (Sigg and Hadwiger 2005), which `grid_sample` fuses.

    Two neighbouring coefficients with positive weights are one linear interpolation, times the weights' sum.

    Args:
        image: The coefficients `(groups, paths, rows, columns)`. Group k serves block k of the positions.
        positions: `(2, n)`, in cells.
        out: `(paths, n)`.
    """
    first = positions.floor()
    t = positions.sub_(first)
    square, rest = t * t, 1 - t
    cube = square * t
    # Six times the weight of the last two coefficients. That of the very last is t³, of the very first (1 − t)³.
    upper = square.add_(t).mul_(3).sub_(cube, alpha=2).add_(1)
    sides = t.new_empty(2, 2, t.shape[1])
    torch.addcdiv(first + 1, rest.pow_(3), upper - 6, out=sides[:, 0])
    torch.addcdiv(first.add_(2), cube, upper, out=sides[:, 1])
    # The four pairs of a row and a column, column first and from −1 to 1, as `grid_sample` takes them.
    grid, start = t.new_empty(2, 2, 2, t.shape[1]), t.new_full((), -1)
    for axis, (side, size) in enumerate(zip(sides, image.shape[2:], strict=True)):
        torch.add(start, side.unsqueeze(1 - axis).expand(2, 2, -1), alpha=2 / (size - 1), out=grid[1 - axis])
    grid = grid.reshape(2, 4, len(image), -1).movedim(0, -1)
    if len(image) == 1:
        # Threads share out the first axis only.
        found = grid_sample(image.expand(4, -1, -1, -1), grid, align_corners=True)[:, :, 0]
    else:
        found = grid_sample(image, grid.transpose(0, 1), align_corners=True).permute(2, 1, 0, 3).flatten(2)
    by_column = torch.lerp(found[:2], found[2:], upper.div_(6)[0])
    torch.lerp(by_column[0], by_column[1], upper[1], out=out)


def weighted_windows(
    table: Tensor, sizes: Sequence[int], firsts: list[Tensor], weights: list[Tensor]
) -> Tensor:
    """Σⱼ Πₐ weights[a][jₐ] · table[:, firsts + j], for tables `(paths, prod(sizes))`: `(paths, n)`."""
    start, offsets = _window(sizes, firsts, weights[0].shape[0])
    values = table.gather(1, (offsets[:, None] + start).reshape(1, -1).expand(table.shape[0], -1))
    values = values.reshape(table.shape[0], *(weight.shape[0] for weight in weights), start.shape[0])
    for weight in reversed(weights):
        values = (values * weight).sum(-2)
    return values


def _bagged_windows(
    columns: Tensor, sizes: Sequence[int], firsts: list[Tensor], weights: list[Tensor]
) -> Tensor:
    start, offsets = _window(sizes, firsts, weights[0].shape[0])
    products = weights[0]
    for weight in weights[1:]:
        products = (products[:, None] * weight).flatten(0, 1)
    rows = start.int()[:, None] + offsets.int()
    return embedding_bag(rows, columns, per_sample_weights=products.T.contiguous(), mode="sum").T


def _window(sizes: Sequence[int], firsts: list[Tensor], taps: int) -> tuple[Tensor, Tensor]:
    steps = torch.arange(taps, device=firsts[0].device)
    start, offsets = firsts[0], steps
    for size, first in zip(sizes[1:], firsts[1:], strict=True):
        start, offsets = torch.add(first, start, alpha=size), (offsets[:, None] * size + steps).flatten()
    return start, offsets


@functools.cache
def _spline_pieces(degree: int) -> list[list[list[float]]]:
    """Entry [r][j][k]: the coefficient of tᵏ in the r-th derivative of a cell's j-th B-spline."""
    span = range(degree + 1)
    pieces = [[[0.0 for _ in span] for _ in span] for _ in span]
    for tap, power in itertools.product(span, span):
        knots, rest = range(degree - tap + 1), degree - power
        total = sum((-1) ** k * math.comb(degree + 1, k) * (degree - tap - k) ** rest for k in knots)
        for order in range(power + 1):
            count = math.comb(degree, power) * math.perm(power, order)
            pieces[order][tap][power - order] = total * count / math.factorial(degree)
    return pieces
