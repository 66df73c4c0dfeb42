"""Haar white noise, smoothed."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchrf._core.checks import as_count
from torchrf._core.memory import chunks, require_memory
from torchrf.covariance import Covariance
from torchrf.domains import Grid
from torchrf.errors import ToleranceError
from torchrf.expansions.base import Accuracy, Basis, Request
from torchrf.expansions.lattice.convolution import check_smoother, refine_cells
from torchrf.expansions.lattice.embedding import OnLattice
from torchrf.expansions.lattice.filters import Filter, make_filter
from torchrf.expansions.lattice.measure import measure_cells
from torchrf.expansions.lattice.spacing import dividing
from torchrf.expansions.lattice.spline import Lattice
from torchrf.expansions.lattice.synthesis import CellBasis
from torchrf.io import stored
from torchrf.linalg.tensor_products import outer
from torchrf.operators import Functionals

Shape = tuple[int, ...]

# By dimension, the least depth of the lattice that smooths. Up to it, `levels` only selects among fixed functions.
_LEAST_DEPTH = (12, 7, 4)
# The most numbers in the features from which the error of a truncated series is measured.
_PROBED_NUMBERS = 2**22
# With `levels=` given, `tol` is not worth a lattice that needs more bytes than this.
_SPARING_MEMORY = 2**27


@stored(
    "expansion/haar",
    objects="_filter",
    numbers="_shapes levels fixed_size num_coefficients",
    mixed="cell_volumes",
)
class Haar(OnLattice):
    """f = h * Σ zₖ ψₖ for orthonormal Haar wavelets ψₖ, ordered from coarse to fine.

    The series starts with the indicators of a few blocks, each about the domain's size, that reach as far past
    it as the smoother h needs. Each level halves the cells. So a field with more levels, given the same leading
    coefficients, adds detail to the same path.

    Options:
        levels: How often the blocks are halved. The error is then stated, not enforced.
        smoother: As for `"convolution"`; by default the kernel's convolution root.
        reach: As for `"convolution"`.

    Attributes:
        levels: As given, or the fewest that reach `tol`.
    """

    method = "haar"

    def __init__(self, smoothing: Filter, shapes: list[Shape], levels: int, fixed_size: bool = False) -> None:
        self._filter, self._shapes, self.levels, self.fixed_size = smoothing, shapes, levels, fixed_size
        counts = [math.prod(shape) for shape in shapes[: levels + 1]]
        self.num_coefficients = counts[-1]
        # A wavelet stands for the noise on the cell that it splits.
        whole, like = smoothing.cell_volume * math.prod(shapes[-1]), smoothing.lattice.pieces
        self.cell_volumes = torch.cat(
            [like.new_full(counts[:1], whole / counts[0])]
            + [like.new_full((fine - coarse,), whole / coarse) for coarse, fine in itertools.pairwise(counts)]
        )

    @classmethod
    def plan(
        cls, request: Request, *, levels: int | None = None, smoother: Any = None, reach: float | None = None
    ) -> tuple[Self, Accuracy]:
        def attempt(job: Request, lattice: Lattice, tightness: float) -> tuple[tuple[Self, float], Accuracy]:
            cells, depths = _dyadic_cells(lattice, job)
            smoothing = make_filter(dividing(job, cells), job, tightness, lambda n: _whole_blocks(n, depths))
            shapes = _level_shapes(smoothing.torus.shape, depths)
            plan, accuracy = cls(smoothing, shapes, max(depths)).measured(job)
            return (plan, tightness), accuracy

        check_smoother(request, smoother, reach)
        if levels is None:
            (full, _), accuracy = refine_cells(request, cls.method, partial(attempt, request), "levels")
            return full._shortened(accuracy, request)
        levels = as_count(levels, "levels", 0)
        sparing = dataclasses.replace(request, memory_limit=min(request.memory_limit, _SPARING_MEMORY))
        try:
            (full, tightness), _ = refine_cells(sparing, cls.method, partial(attempt, sparing), "levels")
        except ToleranceError:
            # The user accepts the error, so the coarsest lattice will do.
            (full, tightness), _ = attempt(request, _coarsest(request), 1.0)
        deep = full if levels <= full.levels else full._deepened(levels - full.levels, request, tightness)
        return cls(deep._filter, deep._shapes, levels, fixed_size=True).measured(request)

    def basis(self, covariance: Covariance) -> "HaarBasis":
        return HaarBasis(self._filter, self._filter.transfer(covariance), self._shapes[: self.levels + 1])

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        if self.levels == len(self._shapes) - 1:
            # The whole transform is orthogonal, so the covariance is that of independent cells.
            return self._filter.accuracy(member, request)
        count = min(24, _PROBED_NUMBERS // math.prod(self._shapes[-1]))
        target, safety = self._filter.target(member, request)
        return measure_cells(self.basis(member), target, request, count).times(safety)

    def remarks(self) -> str:
        blocks = " x ".join(map(str, self._shapes[0]))
        return f"{self.levels} levels of Haar wavelets on {blocks} blocks, smoothed with {self._filter.name}"

    def _shortened(self, accuracy: Accuracy, request: Request) -> tuple[Self, Accuracy]:
        """The fewest levels that reach `tol`. Only a lattice that is finer than it needs can have some to spare."""
        found, too_few, enough = (self, accuracy), -1, self.levels
        if self.levels > _LEAST_DEPTH[request.domain.dim - 1]:
            return found
        while enough - too_few > 1:
            # Mostly there are none to spare, which the first trial settles.
            levels = enough - 1 if enough == self.levels else (too_few + enough + 1) // 2
            shorter = type(self)(self._filter, self._shapes, levels).measured(request)
            if request.excess(shorter[1]) > 1:
                too_few = levels
            else:
                found, enough = shorter, levels
        return found

    def _deepened(self, extra: int, request: Request, tightness: float) -> Self:
        """The same blocks on a lattice with `extra` more levels."""
        split = [n > 1 for n in self._shapes[-1]]
        size = 64 * math.prod(self._shapes[-1]) * 2.0 ** min(extra * sum(split), 900)
        require_memory(size, request.memory_limit, f"levels={self.levels + extra}", "use fewer levels")
        finer = [
            tuple(n << k if cut else n for n, cut in zip(self._shapes[-1], split, strict=True))
            for k in range(1, extra + 1)
        ]
        lattice = dividing(request, [count << extra for count in self._filter.lattice.cells])
        smoothing = make_filter(lattice, request, tightness, lambda _: finer[-1])
        return type(self)(smoothing, self._shapes + finer, self.levels + extra)


@stored("basis/haar", numbers="shapes")
class HaarBasis(CellBasis):
    """Smoothed wavelets. `shapes` counts the cells after each level that z has coefficients for."""

    def __init__(self, smoothing: Filter, transfer: Tensor, shapes: list[Shape]) -> None:
        # The filter is centred on a cell's lower corner, so it moves by half a cell. The highest mode cannot move.
        angles = smoothing.torus.angles
        shifts = [torch.exp(-0.5j * theta * (theta.abs() < math.pi - 1e-9)) for theta in angles]
        if not transfer.is_complex():
            # A traced product of a real and a complex tensor gets a complex gradient, which autograd refuses.
            transfer = torch.complex(transfer, torch.zeros_like(transfer))
        super().__init__(smoothing.lattice, smoothing.torus, transfer * outer(shifts))
        self.shapes, self.size = shapes, math.prod(shapes[-1])

    def noise(self, z: Tensor) -> Tensor:
        cells, sides = inverse_haar(z, self.shapes), zip(self.shapes[-1], self.torus.shape, strict=True)
        for axis, (coarse, fine) in enumerate(sides, -self.lattice.dim):
            if fine > coarse:
                cells = (cells * math.sqrt(coarse / fine)).repeat_interleave(fine // coarse, axis)
        return cells

    def features(self, at: Functionals) -> Tensor:
        """The backward passes of several functionals at once, since one is mostly the overhead of its levels."""
        z = at.points.new_zeros(*self.batch_shape, self.size)
        values, pull_back = torch.func.vjp(lambda z: self.evaluate(self.prepare(z), at), z)[:2]
        units = torch.eye(len(at), dtype=values.dtype, device=values.device)
        pull_many = torch.func.vmap(lambda unit: pull_back(unit.expand_as(values))[0], out_dims=-1)
        blocks = chunks(len(at), 2 * self.transfer.numel(), values.device)
        return torch.cat([pull_many(units[block]) for block in blocks], -1)

    def covariance(self, left: Functionals, right: Functionals) -> Tensor:
        return (CellBasis if self._is_whole else Basis).covariance(self, left, right)

    def variance(self, at: Functionals) -> Tensor:
        return (CellBasis if self._is_whole else Basis).variance(self, at)

    @property
    def _is_whole(self) -> bool:
        return self.shapes[-1] == self.torus.shape


def inverse_haar(z: Tensor, shapes: Sequence[Shape]) -> Tensor:
    """The orthogonal map from wavelet coefficients `(..., m)` to those of the cells, `(..., *shapes[-1])`."""
    counts, dim = [math.prod(shape) for shape in shapes], len(shapes[0])
    first, *details = z.split([fine - coarse for coarse, fine in itertools.pairwise([0, *counts])], -1)
    cells = first.unflatten(-1, shapes[0])
    for detail, (coarse, fine) in zip(details, itertools.pairwise(shapes), strict=True):
        axes = [axis - dim for axis in range(dim) if fine[axis] > coarse[axis]]
        kinds = torch.cat([cells.unsqueeze(-dim - 1), detail.unflatten(-1, (-1, *coarse))], -dim - 1)
        for axis in axes:
            even, odd = kinds.chunk(2, -dim - 1)
            kinds = torch.stack([even + odd, even - odd], axis).flatten(axis - 1, axis)
        cells = kinds.squeeze(-dim - 1) * 0.5 ** (len(axes) / 2)
    return cells


def _dyadic_cells(lattice: Lattice, request: Request) -> tuple[list[int], list[int]]:
    """Per axis, at least the lattice's cells across the domain, and how often a block is halved to give them."""
    domain, needed, own = request.domain, lattice.cells, _coarsest(request).cells
    cells = [n << _ceil_log2(wish / n) if n and wish else 0 for n, wish in zip(own, needed, strict=True)]
    # A period is a whole number of blocks.
    depths = [(n & -n).bit_length() - 1 if lattice.periodic else _ceil_log2(n) for n in cells]
    extra = max(0, _LEAST_DEPTH[domain.dim - 1] - _ceil_log2(max(cells)))
    return [n << extra for n in cells], [k + extra if n else 0 for k, n in zip(depths, cells, strict=True)]


def _coarsest(request: Request) -> Lattice:
    domain = request.domain
    if isinstance(domain, Grid):
        return dividing(request, [n - (not domain.periodic) for n in domain.shape])
    return dividing(request, [int(length > 0) for length in domain.extent])


def _whole_blocks(least: Sequence[int], depths: Sequence[int]) -> list[int]:
    return [math.ceil(n / 2**depth) << depth for n, depth in zip(least, depths, strict=True)]


def _level_shapes(finest: Shape, depths: Sequence[int]) -> list[Shape]:
    """An axis with fewer halvings than the others joins in at the later levels."""
    return [
        tuple(n >> min(depth, left) for n, depth in zip(finest, depths, strict=True))
        for left in range(max(depths), -1, -1)
    ]


def _ceil_log2(value: float) -> int:
    return max(0, math.ceil(math.log2(value) - 1e-9)) if value else 0
