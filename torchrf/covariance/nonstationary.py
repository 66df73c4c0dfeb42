"""Paciorek and Schervish's covariance, whose lengthscale varies from place to place.

K(x, y) = |Σ(x)|^¼ |Σ(y)|^¼ |S|^−½ g((x − y)ᵀ S⁻¹ (x − y)), where S = (Σ(x) + Σ(y))/2. It is positive definite for
any field Σ of positive definite matrices if g is a mixture of Gaussians.

What depends on one point is computed once, and travels beside the point's coordinates as further columns. `_geometry`
then does the work for each pair: on tensors for values, in place where it may, and on jets for derivatives.
"""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchrf._core.devices import precise_dtype
from torchrf._core.execution import readable
from torchrf.covariance.base import Covariance, per_axis
from torchrf.covariance.jets import Jet, indices_up_to
from torchrf.covariance.pairs import Derivative, Pairs, product
from torchrf.covariance.radial import Radial
from torchrf.covariance.user_function import UserFunction
from torchrf.io import stored
from torchrf.operators import MultiIndex
from torchrf.operators.autodiff import autograd_partials, unit_index
from torchrf.special.tables import differentiated

# A pivot of Σ below this many roundings of its diagonal entry has too few digits left.
_SINGULAR = 4096

# A tensor or a jet.
Number = Any


@stored("covariance/nonstationary", objects="base field", tensors="unit")
class Nonstationary(Covariance):
    """An isotropic `base` at the local lengthscales that `field` gives. `unit` carries the batch shape."""

    _event_dims: ClassVar = {"unit": 0}
    stationary = False
    entrywise = False

    def __init__(self, base: Radial, field: UserFunction, unit: Tensor) -> None:
        self.base, self.field, self.unit = base, field, unit

    @property
    def uneven_part(self) -> Covariance:
        return self

    def _check_order(self, order: int) -> None:
        self.base._check_order(order)

    def _values(self, pairs: Pairs) -> Tensor:
        if self.field.batched:
            return self._one_by_one(pairs, lambda member, own: [member._values(own)])[0]
        if 0 in pairs.shape:
            return pairs.filled(0.0)
        dim, dtype, zero = pairs.dim, pairs.x.dtype, [(0,) * pairs.dim]
        x = self._extended(pairs.x, zero)
        y = x if pairs.y is pairs.x else self._extended(pairs.y, zero)
        columns = range(dim, x.shape[-1])
        if len(columns) == 2:
            # Matrices stay in the precise dtype, since Σ has the square of their condition number.
            x, y = x.to(dtype), y.to(dtype)
        weight = per_axis(self.base.lengthscale.to(x.dtype), 0) ** -2

        def evaluate(block: Pairs) -> list[Tensor]:
            lags = [block.difference(axis) for axis in range(dim)]
            s, factor = _geometry(lags, [block.left(i) for i in columns], [block.right(i) for i in columns])
            s = s * weight if weight.dim() > 2 else _times(s, weight)
            return [_times(self.base.profile(s)[0], factor).to(dtype)]

        return Pairs(x, y, pairs.paired).by_rows(evaluate, self.batch_shape.numel())[0]

    def _partials(self, pairs: Pairs, terms: list[Derivative]) -> list[Tensor]:
        if self.field.batched:
            return self._one_by_one(pairs, lambda member, own: member._partials(own, terms))
        if 0 in pairs.shape:
            return [pairs.filled(0.0) for _ in terms]
        dim, zero = pairs.dim, (0,) * pairs.dim
        # A jet's variables are those of x, then those of y.
        indices = indices_up_to([left + right for left, right in terms])
        in_x, in_y = indices_up_to([left for left, _ in terms]), indices_up_to([right for _, right in terms])
        x, y = self._extended(pairs.x, in_x), self._extended(pairs.y, in_y)
        count = (x.shape[-1] - dim) // len(in_x)
        weight, one = per_axis(self.base.lengthscale.to(x.dtype), 0) ** -2, x.new_ones(())

        def evaluate(block: Pairs) -> list[Tensor]:
            lags, lefts, rights = [], [], []
            for axis in range(dim):
                step = unit_index(axis, dim)
                lags.append(
                    Jet(indices, {zero + zero: block.difference(axis), step + zero: one, zero + step: -one})
                )
            for first in range(dim, dim + count):
                lefts.append(
                    Jet(indices, {i + zero: block.left(first + k * count) for k, i in enumerate(in_x)})
                )
                rights.append(
                    Jet(indices, {zero + i: block.right(first + k * count) for k, i in enumerate(in_y)})
                )
            s, factor = _geometry(lags, lefts, rights)
            partials = (s.scaled(weight).through(self.base.profile) * factor).partials
            return [partials[left + right].to(pairs.x.dtype) for left, right in terms]

        return Pairs(x, y, pairs.paired).by_rows(evaluate, self.batch_shape.numel() * len(indices))

    def _extended(self, points: Tensor, indices: list[MultiIndex]) -> Tensor:
        """The points (..., n, d) in the precise dtype, followed by each of these derivatives of `_local`."""
        partials = autograd_partials(self._local, points.flatten(0, -2), indices)
        columns = torch.cat(partials).mT.reshape(*points.shape[:-1], -1)
        return torch.cat([points.to(columns.dtype), columns], -1)

    def _local(self, points: Tensor) -> Tensor:
        """The rows ℓ²/2 and ℓ, (2, n); or for matrices, the lower triangle of Σ/2 and then |Σ|^¼."""
        count, dim = points.shape
        lengths = self.field(points).to(precise_dtype(points.device))
        if lengths.shape not in ((count,), (count, 1), (count, dim, dim)):
            hint = ". For a lengthscale on each axis, use torch.diag_embed" * (lengths.shape == points.shape)
            raise ValueError(
                f"lengthscale must map points (n, d) to (n,), or to matrices (n, d, d); it maps {(count, dim)} to "
                f"the shape {tuple(lengths.shape)}{hint}"
            )
        if lengths.dim() < 3 or dim == 1:
            lengths = lengths.reshape(count)
            if readable(lengths):
                _require(lengths.isfinite() & (lengths > 0), "positive and finite", lengths, points)
            return torch.stack([lengths.square() / 2, lengths])
        sigma = (lengths.unsqueeze(-2) * lengths.unsqueeze(-3)).sum(-1)
        pivots = torch.stack(_pivots(sigma), -1)
        if readable(lengths):
            _require(lengths.isfinite().flatten(1).all(1), "finite", lengths, points)
            least = _SINGULAR * torch.finfo(sigma.dtype).eps * sigma.diagonal(0, -2, -1)
            _require((pivots > least).all(1), "positive along every direction, not singular", lengths, points)
            # Other matrices may hold a rotation, whose signs mean nothing.
            if torch.equal(lengths, lengths.mT):
                positive = (torch.stack(_pivots(lengths.detach())) > 0).all(0)
                _require(positive, "positive definite if it is symmetric, not negative", lengths, points)
        lower = [sigma[:, i, j] / 2 for i in range(dim) for j in range(i + 1)]
        return torch.stack([*lower, product((pivots**0.25).unbind(-1))])


def _require(valid: Tensor, what: str, lengths: Tensor, points: Tensor) -> None:
    if not bool(valid.all()):
        first = int(valid.int().argmin())
        found = str(lengths[first].tolist()).replace("nan", "NaN")
        raise ValueError(
            f"lengthscale must be {what}, but it is {found} at the point {points[first].tolist()}"
        )


def _geometry(lags: list[Number], lefts: list[Number], rights: list[Number]) -> tuple[Number, Number]:
    """The squared distance under S and the factor before g, from x − y and the rows of `_local` on each side."""
    dim = len(lags)
    means = [left + right for left, right in zip(lefts[:-1], rights[:-1], strict=True)]
    if len(means) == 1:
        inverse, s = _power(means[0], -1), _times(lags[0], lags[0])
        for lag in lags[1:]:
            s = _add_product(s, lag, lag)
        s = _times(s, inverse)
        # The ratio is at most 1, so its power stays in range. Cubes and roots are much quicker than other powers.
        ratio = _times(_times(inverse, lefts[1]), rights[1])
        return s, ratio if dim == 2 else _power(_power(ratio, 3), 0.5) if dim == 3 else _power(ratio, dim / 2)
    rows = _eliminated([means[math.comb(i + 1, 2) : math.comb(i + 2, 2)] for i in range(dim)] + [lags])
    s, determinant = rows[dim][0] / rows[0][0], rows[0][0]
    s = _times(s, rows[dim][0])
    for k in range(1, dim):
        s = _add_product(s, rows[dim][k] / rows[k][k], rows[dim][k])
        determinant = _times(determinant, rows[k][k])
    return s, _times(_times(_power(determinant, -0.5), lefts[-1]), rights[-1])


def _eliminated(rows: list[list[Number]]) -> list[list[Number]]:
    """Gaussian elimination on the lower triangle of S = U D Uᵀ. The diagonal becomes D, and a further row v U⁻¹v."""
    dim = len(rows[-1])
    for k in range(dim):
        for j in range(k + 1, dim):
            multiple = rows[j][k] / rows[k][k]
            for row in rows[j:]:
                row[j] = _add_product(row[j], multiple, row[k], -1)
    return rows


def _pivots(matrices: Tensor) -> list[Tensor]:
    dim = matrices.shape[-1]
    rows = _eliminated([[matrices[:, i, j].clone() for j in range(i + 1)] for i in range(dim)])
    return [row[-1] for row in rows]


def _may_overwrite(*numbers: Number) -> bool:
    return isinstance(numbers[0], Tensor) and not differentiated(*numbers)


def _times(own: Number, other: Number) -> Number:
    """own · other. Like the next two, it may overwrite `own`."""
    return own.mul_(other) if _may_overwrite(own, other) else own * other


def _power(own: Number, exponent: float) -> Number:
    return own.pow_(exponent) if _may_overwrite(own) else own**exponent


def _add_product(own: Number, first: Number, second: Number, sign: int = 1) -> Number:
    if _may_overwrite(own, first, second):
        return own.addcmul_(first, second, value=sign)
    return own + first * second if sign == 1 else own + first * -second
