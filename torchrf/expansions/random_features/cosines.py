"""Sums of Fourier features, at scattered points and on grids."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes, combine
from torchrf._core.execution import eager
from torchrf._core.memory import chunks
from torchrf._core.point_sets import PointSets
from torchrf._core.products import matmul
from torchrf._core.recompute import recomputed
from torchrf.domains import FiniteDomain, Grid
from torchrf.expansions.base import Basis
from torchrf.io import stored
from torchrf.operators import Functionals, MultiIndex

# Past this many phases, a backward pass computes them again rather than storing them.
STORED_PHASES = 2**24
# A line of up to this many nodes is evaluated point by point.
SHORT_LINE = 1024


class Cosines(NamedTuple):
    """Σⱼ weightsⱼ cos 2π(cyclesⱼ·x + offsetsⱼ), with cycles `(..., n, d)`, and the dtype to sum it in."""

    weights: Tensor
    cycles: Tensor
    offsets: Tensor
    dtype: torch.dtype


@stored("basis/fourier_features", tensors="cycles amplitudes origin", numbers="precise batch_shape size")
class FourierBasis(Basis):
    """aⱼ cos ωⱼ·(x − origin) for all j, then aⱼ sin ωⱼ·(x − origin).

    Phases are found in float64 and reduced to one turn before they are rounded, so neither map coordinates nor
    huge frequencies cost float32 any accuracy.

    Args:
        cycles: ω/2π, `(*batch, n, d)`.
        amplitudes: a, `(*batch, n)`.
        origin: `(d,)`.
        precise: Whether large features cancel, so that the sum needs float64.
    """

    def __init__(self, cycles: Tensor, amplitudes: Tensor, origin: Tensor, precise: bool) -> None:
        self.cycles, self.amplitudes, self.origin, self.precise = cycles, amplitudes, origin, precise
        self.batch_shape, self.size = amplitudes.shape[:-1], 2 * amplitudes.shape[-1]

    def take(self, rows: Tensor) -> "FourierBasis":
        """The members at these positions of the flattened batch."""
        cycles = self.cycles.reshape(-1, *self.cycles.shape[-2:])[rows]
        amplitudes = self.amplitudes.reshape(-1, self.size // 2)[rows]
        return FourierBasis(cycles, amplitudes, self.origin, self.precise)

    def prepare(self, z: Tensor) -> Cosines:
        dtype, z = self.cycles.dtype if self.precise else z.dtype, z.to(self.cycles.dtype)
        if z.shape[:-1] == self.batch_shape and not z.requires_grad:
            # A path with frequencies of its own needs one cosine for each pair of coefficients.
            even, odd = z.chunk(2, -1)
            offsets = torch.atan2(odd, even) / (-2 * math.pi)
            return Cosines(self.amplitudes * torch.hypot(even, odd), self.cycles, offsets, dtype)
        pairs = self._pairs()
        return Cosines(pairs.weights * z, pairs.cycles, pairs.offsets, dtype)

    def evaluate(self, prepared: Cosines, at: Functionals) -> Tensor:
        return at.to(self.origin.dtype).apply(
            lambda x, indices: [_summed(_partial(prepared, index), self._centred(x)) for index in indices]
        )

    def evaluate_sets(self, prepared: Cosines, at: Functionals, sets: PointSets) -> Tensor:
        def partial(x: Tensor, index: MultiIndex) -> Tensor:
            weights, cycles, offsets, dtype = _partial(prepared, index)
            parts = sets.grouped(weights.to(dtype), 1), sets.grouped(cycles, 2), sets.grouped(offsets, 1)
            return _summed_by_group(*parts, self._centred(x).unflatten(0, (sets.size, -1)))

        return at.to(self.origin.dtype).apply(lambda x, indices: [partial(x, index) for index in indices])

    def features(self, at: Functionals) -> Tensor:
        def partial(x: Tensor, index: MultiIndex) -> Tensor:
            weights, cycles, offsets, dtype = _partial(self._pairs(), index)
            return weights[..., None] * _angles(cycles, offsets, self._centred(x), dtype).cos()

        return at.to(self.origin.dtype).apply(lambda x, indices: [partial(x, index) for index in indices])

    def values(self, z: Tensor, domain: FiniteDomain) -> Tensor | None:
        """On a grid exp(iω·x) is a product over the axes, so the sum over features is a matrix product."""
        if not isinstance(domain, Grid) or (domain.size == max(domain.shape) <= SHORT_LINE) or not z.numel():
            return None
        down, across = (self._centred(points) for points in _rows_and_columns(domain))
        across = across - across[:1]
        leading = broadcast_shapes(z.shape[:-1], self.batch_shape)
        prepared = self.prepare(z)
        weights = prepared.weights.expand(*leading, -1).reshape(-1, prepared.weights.shape[-1])
        offsets = prepared.offsets.expand(*leading, -1).reshape(weights.shape)
        cycles = prepared.cycles.expand(*leading, -1, -1).reshape(*weights.shape, -1)
        weights, blocks = weights.to(prepared.dtype), []
        for paths in chunks(len(weights), weights.shape[1] * (len(down) + len(across)), z.device):
            block = None
            for part in chunks(weights.shape[1], min(len(down) + len(across), 2048), z.device):
                first = _angles(cycles[paths, part], offsets[paths, part], down, prepared.dtype)
                second = _angles(cycles[paths, part], None, across, prepared.dtype)
                left = torch.cat([first.cos(), first.sin()], 1)
                weight = weights[paths, part, None]
                right = torch.cat([second.cos() * weight, second.sin() * -weight], 1)
                if block is None:
                    block = left.mT @ right
                else:
                    block = block.baddbmm_(left.mT, right) if eager() else block + left.mT @ right
            assert block is not None
            blocks.append(block.flatten(1)[:, : domain.size])
        return (blocks[0] if len(blocks) == 1 else torch.cat(blocks)).reshape(*leading, *domain.shape)

    def _pairs(self) -> Cosines:
        zeros = self.cycles.new_zeros(self.size // 2)
        weights, cycles = torch.cat([self.amplitudes] * 2, -1), torch.cat([self.cycles] * 2, -2)
        return Cosines(weights, cycles, torch.cat([zeros, zeros - 0.25]), cycles.dtype)

    def _centred(self, x: Tensor) -> Tensor:
        return x.to(self.origin.dtype) - self.origin


def _rows_and_columns(grid: Grid) -> tuple[Tensor, Tensor]:
    """The first column and the first row of the nodes, laid out as a nearly square matrix."""
    width = min((math.prod(grid.shape[axis:]) for axis in range(grid.dim)), key=lambda n: n + grid.size // n)
    if grid.size == max(grid.shape):
        width = math.isqrt(grid.size)
        # Rows and columns share the one axis, so their roundings would not add up to a node's.
        grid = grid.to(torch.float64)
    steps = torch.arange(max(width, math.ceil(grid.size / width)), device=grid.device)
    return grid.take(width * steps[: math.ceil(grid.size / width)]), grid.take(steps[:width])


def _partial(cosines: Cosines, index: MultiIndex) -> Cosines:
    weights, cycles, offsets, dtype = cosines
    for axis, order in enumerate(index):
        if order:
            weights = weights * (2 * math.pi * cycles[..., axis]) ** order
    return Cosines(weights, cycles, offsets + sum(index) / 4 if any(index) else offsets, dtype)


def _angles(cycles: Tensor, offsets: Tensor | None, x: Tensor, dtype: torch.dtype) -> Tensor:
    """The phase of each feature at each point, `(..., features, n)`, within a turn or so of zero."""
    turns = (cycles @ x.mT).frac_().to(dtype)
    if offsets is None:
        return turns.mul_(2 * math.pi)
    return torch.add((2 * math.pi * offsets[..., None]).to(dtype), turns, alpha=2 * math.pi)


def _block(weights: Tensor, cycles: Tensor, offsets: Tensor, x: Tensor) -> Tensor:
    return combine(weights, _angles(cycles, offsets, x, weights.dtype).cos_())


class _BlockInPoints(torch.autograd.Function):
    """`_block` for paths with frequencies of their own, differentiated in x alone, as an optimiser does.

    It stores no phase, and its backward pass is one more cosine and one product.
    """

    @staticmethod
    def forward(ctx: Any, weights: Tensor, cycles: Tensor, offsets: Tensor, x: Tensor) -> Tensor:
        ctx.save_for_backward(weights, cycles, offsets, x)
        return _block(weights, cycles, offsets, x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        weights, cycles, offsets, x = ctx.saved_tensors
        rates = (2 * math.pi * weights[..., None] * cycles).to(weights.dtype)
        slopes = matmul(rates.mT, _angles(cycles, offsets + 0.25, x, weights.dtype).cos_()).mT
        return None, None, None, (gradient[..., None] * slopes).sum_to_size(x.shape).to(x.dtype)


def _block_for(phases: int, weights: Tensor, cycles: Tensor, x: Tensor) -> Callable[..., Tensor]:
    """`_block`, in a form that stores few enough phases for the backward pass."""
    if not (eager() and torch.is_grad_enabled()) or torch.autograd.forward_ad._current_level >= 0:
        return _block
    learning = weights.requires_grad or cycles.requires_grad
    if x.requires_grad and not learning and weights.numel() == math.prod(cycles.shape[:-1]):
        return _BlockInPoints.apply
    too_many = (learning or x.requires_grad) and phases > STORED_PHASES
    return functools.partial(recomputed, _block) if too_many else _block


def _summed_by_group(weights: Tensor, cycles: Tensor, offsets: Tensor, x: Tensor) -> Tensor:
    """Sums `(paths, groups * n)` at points `(groups, n, d)`. The others begin with `(paths, groups)`, or broadcast."""
    (groups, count, _), width = x.shape, max(len(cycles), len(offsets)) * weights.shape[-1]
    block, pieces = _block_for(width * groups * count, weights, cycles, x), []
    for some in chunks(groups, 4 * width * count, x.device):
        own = [part[:, some] if part.shape[1] > 1 else part for part in (weights, cycles, offsets)]
        # Without an axis for the paths that share them, the cosines are not copied for each.
        own[1:] = [part.squeeze(0) for part in own[1:]]
        pieces += [block(*own, x[some, rows]).flatten(1) for rows in chunks(count, 4 * width, x.device)]
    return torch.cat(pieces, -1)


def _summed(cosines: Cosines, x: Tensor) -> Tensor:
    weights, cycles, offsets, dtype = cosines
    weights, (count, dim), leading = weights.to(dtype), cycles.shape[-2:], weights.shape[:-1]
    if not weights.numel() or not x.shape[0]:
        return weights.new_zeros(*leading, x.shape[0])
    sets = math.prod(cycles.shape[:-2])
    block = _block_for(sets * count * x.shape[0], weights, cycles, x)

    def along(weights: Tensor, cycles: Tensor, offsets: Tensor) -> Tensor:
        width = math.prod(cycles.shape[:-1]) * (4 if weights.numel() == math.prod(cycles.shape[:-1]) else 1)
        pieces = [block(weights, cycles, offsets, x[rows]) for rows in chunks(x.shape[0], width, x.device)]
        return torch.cat(pieces, -1)

    if sets == 1 or cycles.shape[:-2] != leading:
        return along(weights, cycles, offsets)
    weights, offsets = weights.reshape(sets, count), offsets.expand(*leading, count).reshape(sets, count)
    cycles = cycles.reshape(sets, count, dim)
    groups = chunks(sets, 4 * count * x.shape[0], x.device)
    return torch.cat([along(weights[g], cycles[g], offsets[g]) for g in groups]).reshape(*leading, x.shape[0])
