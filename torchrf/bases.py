"""Ready bases for `RandomField.from_basis`: white noise on a box, weighted or smoothed."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchrf._core.checks import as_constant, as_count, as_points, as_positive
from torchrf._core.devices import move_like, sparing_float64
from torchrf._core.memory import MEMORY_LIMIT, chunks, require_memory
from torchrf._core.products import matmul
from torchrf.domains import Box, Domain
from torchrf.io import stored
from torchrf.kernels import freeze

__all__ = ["BoxBasis", "Cells", "Cosines", "HaarWavelets", "Hats"]

# By dimension, the quadrature nodes along each axis unless the user says otherwise.
_NODES = (2048, 64, 16)
# How far outside the box, as a share of its side, rounding may put a point that belongs to it.
_SLACK = 1e-6


@stored("functions/box", objects="smoother?", numbers="size bounds sobolev num_functions")
class BoxBasis(nn.Module):
    """Functions φ₁ … φₘ on a box, zero outside it, whose sum Σ zₙ φₙ approximates white noise there.

    A call maps points `(n, d)` to values `(n, m)`.

    Args:
        size: The number of functions along each axis.
        box: A `Box`, or any domain for its bounding box; by default the unit interval.
        sobolev: An order m ≥ 0. Function n gets the weight n^(−m/d), so paths have smoothness just under m − d/2.
        smoother: A kernel K, or a function or Module h of lags `(n, d) -> (n,)`. The functions become
            ∫ K(x, u) φₙ(u) du over the box alone, which is defined for every x. Its parameters train.
        nodes: The least number of Gauss nodes along each axis for that integral: 2048, 64 or 16 by default, in 1,
            2 or more dimensions. They must resolve the smoother.
        memory_limit: Tables that need more bytes are refused.

    Attributes:
        num_functions: m.

    Examples:
        >>> Cosines(4, sobolev=1)(torch.rand(10, 1)).shape
        torch.Size([10, 4])
    """

    # Whether the functions run from coarse to fine. If not, Sobolev weights act on their cosine transform.
    _graded = True
    _least_size = 1

    def __init__(
        self,
        size: int,
        box: Domain | None = None,
        *,
        sobolev: float = 0.0,
        smoother: Kernel | Callable[[Tensor], Tensor] | None = None,
        nodes: int | None = None,
        memory_limit: float = MEMORY_LIMIT,
    ) -> None:
        super().__init__()
        box = Box(0.0, 1.0) if box is None else box
        if not isinstance(box, Domain):
            raise TypeError(f"box must be a domain such as Box([0, 0], [1, 1]), got {box!r}")
        if not all(box.extent):
            raise ValueError(f"box must have some extent along every axis, got {box!r}")
        if not (smoother is None or callable(smoother)) or len(getattr(smoother, "batch_shape", ())):
            raise TypeError(f"smoother must be an unbatched kernel or a function of lags, got {smoother!r}")
        if smoother is None and nodes is not None:
            raise ValueError("nodes is for the smoother's integral; give smoother= too, or leave it out")
        self.size, self.bounds, self.smoother = as_count(size, "size", self._least_size), box.bounds, smoother
        self.sobolev = 0.0 if as_constant(sobolev, "sobolev") == 0 else as_positive(sobolev, "sobolev")
        self.num_functions = count = self.size**box.dim
        wanted = _NODES[min(box.dim, 3) - 1] if nodes is None else as_count(nodes, "nodes")
        panels = self._pieces() * math.ceil(wanted / 2 / self._pieces())
        tabulated = 0 if smoother is None else (2 * panels) ** box.dim
        rows = max(tabulated, 1 if self._graded or not sobolev else count)
        limit = as_positive(memory_limit, "memory_limit")
        require_memory(32 * rows * count, limit, f"a basis of {count} functions", "use fewer")
        self._prepare()
        self._hold("_weights", self._sobolev_weights() if self.sobolev else None)
        points = None if smoother is None else _gauss_nodes(panels, box.dim)
        self._hold("_nodes", points)
        share = 0 if points is None else math.prod(box.extent) / len(points)
        self._hold("_sources", None if points is None else self._weighted(points) * share)

    def forward(self, x: Any) -> Tensor:
        x = as_points(x, "x", len(self.bounds), validate=False)
        lower, upper = (x.new_tensor(ends) for ends in zip(*self.bounds, strict=True))
        if self.smoother is None:
            unit = (x - lower) / (upper - lower)
            inside = ((unit >= -_SLACK) & (unit <= 1 + _SLACK)).all(-1, keepdim=True)
            return self._weighted(unit) * inside
        nodes = move_like(self.get_buffer("_nodes"), x) * (upper - lower) + lower
        sources, smooth = move_like(self.get_buffer("_sources"), x), self._smoothing(x)
        blocks = chunks(len(x), len(nodes), x.device)
        return torch.cat([matmul(smooth(x[rows], nodes), sources) for rows in blocks])

    def extra_repr(self) -> str:
        return f"functions={self.num_functions}, bounds={self.bounds}, sobolev={self.sobolev:g}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(sparing_float64(fn), recurse)

    def _on_unit_box(self, unit: Tensor) -> Tensor:
        """The functions `(n, m)` for the unit box."""
        raise NotImplementedError

    def _pieces(self) -> int:
        """Into how many equal parts an axis is cut for a two-point Gauss rule to suit the functions."""
        return self.size

    def _prepare(self) -> None:
        """Make the tables that `_on_unit_box` needs."""

    def _hold(self, name: str, table: Tensor | None) -> None:
        self.register_buffer(name, table, persistent=False)

    def _weighted(self, unit: Tensor) -> Tensor:
        values = self._on_unit_box(unit) / math.sqrt(math.prod([high - low for low, high in self.bounds]))
        if not self.sobolev:
            return values
        weights = move_like(self.get_buffer("_weights"), values)
        return values * weights if self._graded else matmul(values, weights)

    def _sobolev_weights(self) -> Tensor:
        dim = len(self.bounds)
        numbers = torch.arange(1, self.num_functions + 1, dtype=torch.float64, device="cpu")
        weights = numbers ** (-self.sobolev / dim)
        if self._graded:
            return weights
        centres = (_indices(self.size, dim) + 0.5) / self.size
        transform = _cosines(centres, self.size)[:, _by_frequency(self.size, self.bounds)]
        return (transform * weights) @ transform.T / self.num_functions

    def _smoothing(self, like: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        smoother = self.smoother
        if isinstance(smoother, Kernel):
            return freeze(smoother, dtype=like.dtype, device=like.device)
        assert smoother is not None
        return lambda x, u: smoother((x[:, None] - u).flatten(0, 1)).reshape(len(x), len(u))


@stored("functions/cosines")
class Cosines(BoxBasis):
    """The orthonormal products of √2 cos(πku), 0 ≤ k < `size`, by rising frequency: `(n, d) -> (n, sizeᵈ)`.

    See `BoxBasis` for the arguments.

    Examples:
        >>> Cosines(3, sobolev=1)(torch.tensor([0.0]))
        tensor([[1.0000, 0.7071, 0.4714]]...)
    """

    def _prepare(self) -> None:
        self._hold("_order", _by_frequency(self.size, self.bounds))

    def _pieces(self) -> int:
        return 2 * self.size

    def _on_unit_box(self, unit: Tensor) -> Tensor:
        return _cosines(unit, self.size)[:, self.get_buffer("_order").to(unit.device)]


@stored("functions/haar_wavelets")
class HaarWavelets(BoxBasis):
    """The constant and `levels` levels of orthonormal Haar wavelets: `(n, d) -> (n, 2^(levels · d))`.

    More levels only add functions at the end. See `BoxBasis` for the other arguments.

    Examples:
        >>> HaarWavelets(2)(torch.tensor([0.3]))
        tensor([[ 1.0000,  1.0000, -1.4142,  0.0000]]...)
    """

    def __init__(self, levels: int, box: Domain | None = None, **options: Any) -> None:
        super().__init__(2 ** as_count(levels, "levels", 0), box, **options)

    def _on_unit_box(self, unit: Tensor) -> Tensor:
        columns = [torch.ones_like(unit[:, :1])]
        for level in range(self.size.bit_length() - 1):
            halves = [_indicators(axis, 2 ** (level + 1)).unflatten(-1, (-1, 2)) for axis in unit.unbind(1)]
            pairs = [(half[..., 0] + half[..., 1], half[..., 0] - half[..., 1]) for half in halves]
            kinds = list(itertools.product(*pairs))[1:]
            columns += [_products(list(factors)) * 2 ** (level * len(pairs) / 2) for factors in kinds]
        return torch.cat(columns, 1)


@stored("functions/cells")
class Cells(BoxBasis):
    """The indicators of `size` cells along each axis, over √volume, in row-major order: `(n, d) -> (n, sizeᵈ)`.

    Cells have no order of fineness, so Sobolev weights multiply the cosine transform of z. See `BoxBasis`.

    Examples:
        >>> Cells(4)(torch.tensor([0.3]))
        tensor([[0., 2., 0., 0.]]...)
    """

    _graded = False

    def _on_unit_box(self, unit: Tensor) -> Tensor:
        return _products([_indicators(axis, self.size) * math.sqrt(self.size) for axis in unit.unbind(1)])


@stored("functions/hats")
class Hats(BoxBasis):
    """Multilinear hats on `size` nodes along each axis, each over the root of its integral: `(n, d) -> (n, sizeᵈ)`.

    They are in row-major order, and Sobolev weights multiply the cosine transform of z. See `BoxBasis`.

    Examples:
        >>> Hats(5)(torch.tensor([0.375]))
        tensor([[0., 1., 1., 0., 0.]]...)
    """

    _graded = False
    _least_size = 2

    def _pieces(self) -> int:
        return self.size - 1

    def _on_unit_box(self, unit: Tensor) -> Tensor:
        cells, factors = self.size - 1, []
        steps = torch.arange(self.size, device=unit.device)
        heights = ((1 + (steps % cells == 0)) * cells).to(unit.dtype).sqrt()
        for axis in unit.unbind(1):
            # Taking each point's own cell gives a one-sided slope on a node, where |·| would give none.
            first = (axis.detach() * cells).floor().clamp(0, cells - 1)[:, None]
            offset = axis[:, None] * cells - first
            factors.append(((steps == first) * (1 - offset) + (steps == first + 1) * offset) * heights)
        return _products(factors)


def _products(factors: list[Tensor]) -> Tensor:
    """All products of one column from each `(n, mₐ)`, in row-major order."""
    return functools.reduce(lambda left, right: (left[:, :, None] * right[:, None]).flatten(1), factors)


def _indicators(axis: Tensor, count: int) -> Tensor:
    cell = (axis.detach() * count).floor().clamp(0, count - 1)
    return (cell[:, None] == torch.arange(count, device=axis.device)).to(axis.dtype)


def _cosines(unit: Tensor, size: int) -> Tensor:
    k = torch.arange(size, dtype=unit.dtype, device=unit.device)
    return _products([(math.pi * axis[:, None] * k).cos() * (1 + k.sign()).sqrt() for axis in unit.unbind(1)])


def _indices(size: int, dim: int) -> Tensor:
    steps = torch.arange(size, dtype=torch.float64, device="cpu")
    return torch.cartesian_prod(*[steps] * dim).reshape(-1, dim)


def _by_frequency(size: int, bounds: Any) -> Tensor:
    indices = _indices(size, len(bounds))
    frequencies = indices / indices.new_tensor([high - low for low, high in bounds])
    return frequencies.square().sum(1).argsort(stable=True)


def _gauss_nodes(panels: int, dim: int) -> Tensor:
    """The two-point rule on each panel of the unit box, whose weights are all equal."""
    centres = _indices(panels, 1) + 0.5
    line = (centres + centres.new_tensor([-0.5, 0.5]) / math.sqrt(3)).flatten() / panels
    return torch.cartesian_prod(*[line] * dim).reshape(-1, dim)
