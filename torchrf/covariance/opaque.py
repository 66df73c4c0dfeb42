"""The fallback for a kernel whose formula is unknown: a private copy is called, and autograd differentiates it."""

from typing import Any, Self

import torch
from gpytorch.kernels import Kernel, PiecewisePolynomialKernel, RFFKernel
from linear_operator import to_dense
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchrf._core.batches import broadcast_shapes
from torchrf._core.execution import eager, readable
from torchrf.covariance.base import Covariance
from torchrf.covariance.distances import squared_distance
from torchrf.covariance.pairs import Derivative, Pairs
from torchrf.covariance.user_function import UserFunction
from torchrf.errors import warn_accuracy
from torchrf.io import stored
from torchrf.operators import MultiIndex
from torchrf.operators.autodiff import autograd_partials

# Diagonals are taken in runs: a kernel may build the whole matrix in spite of `diag=True`, or we may have to.
_DIAGONAL_RUN = 1024
_DENSE_RUN = 96
# A length that a kernel's own tensors are unlikely to have.
_TRIAL_RUN = 37
# In units of the points' extent: pairs this close count as coincident, and are compared with pairs a step apart.
_COINCIDENT = 1e-6
_STEP = 1e-4


class _SquareWatch(TorchFunctionMode):
    """Notes whether any tensor is made that has two axes as long as the trial run."""

    seen = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.seen |= isinstance(result, Tensor) and result.shape.count(_TRIAL_RUN) > 1
        return result


@stored("covariance/opaque", objects="function", tensors="unit", numbers="own_shape index?")
class Opaque(Covariance):
    """A kernel known only by its values. In a member of a batch, `index` picks among the kernel's own members."""

    trusted = False
    entrywise = False

    def __init__(self, unit: Tensor, function: UserFunction) -> None:
        self.unit, self.function = unit, function
        self.own_shape = tuple(self.kernel.batch_shape)
        self.index: tuple[int, ...] | None = None

    @property
    def kernel(self) -> Kernel:
        return self.function.function

    @property
    def stationary(self) -> bool:
        # GPyTorch calls any kernel with a lengthscale stationary, which is not always so; its own word counts.
        kernel = self.kernel
        return (
            type(kernel) in (PiecewisePolynomialKernel, RFFKernel)
            or vars(type(kernel)).get("is_stationary") is True
        )

    @property
    def uneven_part(self) -> Covariance | None:
        return None if self.stationary else self

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast_shapes(self.own_shape if self.index is None else (), self.function.batch_shape)

    def check_dimension(self, dim: int) -> None:
        size = self.kernel.ard_num_dims
        if size not in (None, dim):
            raise ValueError(f"the kernel has ard_num_dims={size}, but the points have dimension {dim}")

    def _member(self, shape: torch.Size, index: tuple[int, ...]) -> Self:
        member = super()._member(shape, index)
        if self.index is None:
            tail = index[len(index) - len(self.own_shape) :]
            member.index = tuple(i % size for i, size in zip(tail, self.own_shape, strict=True))
        return member

    def _values(self, pairs: Pairs) -> Tensor:
        return self._evaluate(pairs, pairs.paired and (pairs.x is pairs.y or self._pairs_rows(pairs)))

    def _pairs_rows(self, pairs: Pairs) -> bool:
        """Whether `diag=True` pairs the rows of x with those of y. Some kernels give the variances at x."""
        if not readable(pairs.x) or 0 in pairs.shape:
            return False
        with torch.no_grad():
            gaps = (pairs.x - pairs.y).abs().sum(-1).reshape(-1, pairs.shape[-2]).amax(0)
            rows = gaps.topk(min(8, len(gaps))).indices
            few = pairs.map(lambda points: points[..., rows, :])
            return torch.allclose(self._evaluate(few, True), self._evaluate(few, False), rtol=1e-6, atol=0)

    def _evaluate(self, pairs: Pairs, use_diag: bool) -> Tensor:
        if 0 in pairs.shape:
            return pairs.filled(0.0)
        if self.function.batched:
            return self._one_by_one(pairs, lambda member, own: [member._evaluate(own, use_diag)])[0]
        with self.function.in_place(pairs.x):
            if pairs.paired:
                run = _DIAGONAL_RUN if use_diag and not self._builds_matrix(pairs) else _DENSE_RUN
                runs = zip(pairs.x.split(run, -2), pairs.y.split(run, -2), strict=True)
                values = torch.cat([self._diagonal(x, y, use_diag) for x, y in runs], -1).unsqueeze(-1)
            elif self._takes_stacks(pairs):
                values = to_dense(self.kernel.forward(pairs.x, pairs.y))
            else:
                values = self._in_turn(pairs)
        if self.index:
            batch = broadcast_shapes(self.own_shape, values.shape[:-2])
            member: tuple = (..., *self.index, slice(None), slice(None))
            values = values.expand(*batch, -1, -1)[member]
        return values.to(pairs.x.dtype)

    def _takes_stacks(self, pairs: Pairs) -> bool:
        """Whether the kernel can be given these points at once. One written for (n, d) alone errs on more axes."""
        if self.own_shape or max(pairs.x.dim(), pairs.y.dim()) == 2 or not eager():
            return True
        x, y = (points.detach().flatten(0, -2) for points in (pairs.x, pairs.y))
        # Spread over all the points, in shapes that no other reading of the axes would fit.
        x, y = (z[torch.arange(2 * n, device=z.device) * len(z) // (2 * n)] for z, n in ((x, 5), (y, 7)))
        few = Pairs(x.unflatten(0, (2, 5)), y.unflatten(0, (2, 7)))
        with torch.no_grad():
            try:
                whole = to_dense(self.kernel.forward(few.x, few.y))
            except (RuntimeError, IndexError, ValueError):
                return False
            if whole.shape != few.shape or not readable(whole):
                return whole.shape == few.shape
            wanted = self._in_turn(few)
            return bool((whole - wanted).abs().max() <= 1e-4 * wanted.abs().max())

    def _in_turn(self, pairs: Pairs) -> Tensor:
        xs, ys = (points.expand(*pairs.shape[:-2], -1, -1).flatten(0, -3) for points in (pairs.x, pairs.y))
        blocks = [to_dense(self.kernel.forward(x, y)) for x, y in zip(xs, ys, strict=True)]
        return torch.stack(blocks).reshape(pairs.shape)

    def _builds_matrix(self, pairs: Pairs) -> bool:
        """Whether the kernel builds the whole matrix in spite of `diag=True`. Only long diagonals ask."""
        if pairs.shape[-2] <= _DIAGONAL_RUN or not readable(pairs.x):
            return False
        with torch.no_grad(), _SquareWatch() as watch:
            self._diagonal(pairs.x[..., :_TRIAL_RUN, :], pairs.y[..., :_TRIAL_RUN, :], True)
        return watch.seen

    def _diagonal(self, x: Tensor, y: Tensor, use_diag: bool) -> Tensor:
        values = to_dense(self.kernel.forward(x, y, diag=use_diag))
        whole = values.dim() > len(broadcast_shapes(self.own_shape, x.shape[:-2], y.shape[:-2])) + 1
        return values.diagonal(0, -2, -1) if whole or not use_diag else values

    def _partials(self, pairs: Pairs, terms: list[Derivative]) -> list[Tensor]:
        results = self._autograd(pairs, terms)
        if readable(pairs.x) and 0 not in pairs.shape:
            with torch.no_grad():
                self._check_coincident(pairs, terms, results)
        return results

    def _autograd(self, pairs: Pairs, terms: list[Derivative]) -> list[Tensor]:
        def derivative(left: MultiIndex, right: MultiIndex) -> Tensor:
            def along_y(x: Tensor) -> Tensor:
                return autograd_partials(
                    lambda y: self._evaluate(Pairs(x, y, pairs.paired), False), pairs.y, [right]
                )[0]

            return autograd_partials(along_y, pairs.x, [left])[0]

        try:
            return [derivative(*term) for term in terms]
        except NotImplementedError:
            # torch.cdist has no second derivative, and GPyTorch does without it for diagonals.
            return self._autograd_by_pair(pairs, terms)

    def _autograd_by_pair(self, pairs: Pairs, terms: list[Derivative]) -> list[Tensor]:
        shape, dim = pairs.shape, pairs.dim
        x, y = pairs.x.unsqueeze(-2), pairs.y.unsqueeze(-2 if pairs.paired else -3)
        both = torch.cat(torch.broadcast_tensors(x, y), -1).flatten(-3, -2)

        def values(points: Tensor) -> Tensor:
            return self._evaluate(Pairs(points[..., :dim], points[..., dim:], True), True).squeeze(-1)

        partials = autograd_partials(values, both, [left + right for left, right in terms])
        return [partial.unflatten(-1, shape[-2:]) for partial in partials]

    def _reach(self, points: Tensor) -> float:
        """The least power of ten over which the kernel changes by a tenth, from a point that alone shows no units."""
        point = points.flatten(0, -2)[:1]
        steps = torch.logspace(-12, 12, 25, dtype=point.dtype, device=point.device)
        values = self._values(Pairs(point, torch.cat([point, point + steps[:, None]]))).reshape(-1, 26)[0]
        changed = (values[1:] - values[0]).abs() > 0.1 * values[0].abs()
        return float(steps[changed][0]) / 10 if changed.any() else 1.0

    def _check_coincident(self, pairs: Pairs, terms: list[Derivative], results: list[Tensor]) -> None:
        """Warn if a derivative at r = 0 is not the limit of those nearby, as with a clamped distance."""
        distance = squared_distance(pairs, pairs.x.new_ones(1)).sqrt()
        lengthscale = self.kernel.lengthscale
        # Along a diagonal every distance is zero, and only the points' spread shows their units.
        spread = torch.maximum(distance.max(), (pairs.x.amax(-2) - pairs.x.amin(-2)).max())
        extent = float(spread if lengthscale is None else lengthscale.min()) or self._reach(pairs.x)
        close = distance <= _COINCIDENT * extent
        if not close.any():
            return
        step = _STEP * extent * (1 if pairs.x.dtype == torch.float64 else 100)
        if pairs.x.dim() == pairs.y.dim() == 2:
            rows, columns = close.nonzero().unbind(-1)
            results = [result[..., rows, columns].unsqueeze(-1) for result in results]
            pairs, close = Pairs(pairs.x[rows], pairs.y[rows if pairs.paired else columns], True), close.any()
        sides = [self._autograd(Pairs(pairs.x, pairs.y + h, pairs.paired), terms) for h in (step, -step)]
        size = self._values(pairs).abs().max()
        for (left, right), result, above, below in zip(terms, results, *sides, strict=True):
            scale = above.abs() + below.abs() + size / extent ** sum(left + right)
            agrees = ((above + below) / 2 - result).abs() <= 0.02 * scale
            if (close & ~agrees).any():
                warn_accuracy(
                    f"{type(self.kernel).__name__} is differentiated by autograd, which is unsafe at "
                    "r = 0: its derivatives at coincident points are not the limits of those nearby. Use a "
                    "kernel that torchrf knows, or write this one without a square root or a clamp at r = 0"
                )
                return
