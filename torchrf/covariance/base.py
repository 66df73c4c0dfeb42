"""A kernel frozen at some parameter values, and how functionals are applied to it."""

import copy
import itertools
import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.checks import as_points
from torchrf._core.devices import precise_dtype
from torchrf._core.execution import eager, full_precision
from torchrf.covariance.anchoring import AnchorKriging, checked_anchors, unisolvent
from torchrf.covariance.batching import Batched
from torchrf.covariance.pairs import Derivative, Form, Pairs, combine, terms_of, total
from torchrf.errors import SmoothnessError
from torchrf.io import stored
from torchrf.operators import Functionals, MultiIndex, functionals
from torchrf.operators.bound import NEEDS_OUTPUTS, Stencil, Weight

# The most entries of the kernel that are held at once while quadrature rules are summed over.
_QUADRATURE_BLOCK = 2**22


class Covariance(Batched):
    """A kernel frozen at some parameter values: a plain object of tensors in natural units. See `freeze`.

    A subclass gives `_partials` or `_forms` if it has derivatives, and `_values` if it has none or that is quicker.

    Attributes:
        outputs: How many numbers the field has at each point; None for a scalar field.
    """

    outputs: int | None = None

    @property
    def stationary(self) -> bool:
        """Whether K depends on x − y only."""
        return all(part.stationary for part in self._parts())

    @property
    def uneven_part(self) -> "Covariance | None":
        """The prior covariance, if a formula of the user's can give it narrow features anywhere; else None."""
        return self if any(part.uneven_part is not None for part in self._parts()) else None

    @property
    def smoothness(self) -> float:
        """ν: derivatives of order k exist if k < ν. Infinite if all do, or if it is unknown."""
        return min([math.inf] + [part.smoothness for part in self._parts()])

    @property
    def unconditioned(self) -> "Covariance":
        """The prior's covariance if this is a posterior's, and otherwise itself."""
        return self

    @property
    def has_nugget(self) -> bool:
        """Whether K jumps where points coincide, so that it cannot be interpolated. See `split_nugget`."""
        return any(part.has_nugget for part in self._parts())

    @property
    def trusted(self) -> bool:
        """Whether K is known to be positive definite, conditionally if `drift_degree` ≥ 0."""
        return all(part.trusted for part in self._parts())

    @property
    def drift_degree(self) -> int:
        """The degree of the polynomials modulo which K is positive definite; −1 if it is so outright."""
        return max([-1] + [part.drift_degree for part in self._parts()])

    @property
    def dtype(self) -> torch.dtype:
        for value in vars(self).values():
            if isinstance(value, Tensor):
                return value.dtype
        return self._parts()[0].dtype

    def _parts(self) -> "list[Covariance]":
        return [child for child in self._children() if isinstance(child, Covariance)]

    @property
    def entrywise(self) -> bool:
        """Whether the work is all per entry, so that cutting a matrix into small blocks repeats none."""
        return all(part.entrywise for part in self._parts())

    def check_dimension(self, dim: int) -> None:
        """Raise ValueError if the kernel does not fit, or is not positive definite in, `dim` dimensions."""
        for part in self._parts():
            part.check_dimension(dim)

    def in_dimension(self, dim: int) -> "Covariance":
        """The same covariance, with each convolution in it worked out for `dim` dimensions."""
        if not self._has_convolution:
            return self
        result, inner = copy.copy(self), self._inner_dimension(dim)
        for name, value in vars(self).items():
            if isinstance(value, Covariance):
                setattr(result, name, value.in_dimension(inner))
            elif name == "parts":
                setattr(result, name, [part.in_dimension(inner) for part in value])
        return result

    @property
    def _has_convolution(self) -> bool:
        return any(part._has_convolution for part in self._parts())

    def _inner_dimension(self, dim: int) -> int:
        return dim

    def support(self, dim: int) -> Tensor | None:
        """The half-widths (*batch, d) of a box of lags outside which K is 0; None if there is none."""
        return None

    def spectral_density(self, omega: Any) -> Tensor:
        """S (*batch, n) at the angular frequencies (n, d), where K(τ) = ∫ S(ω) exp(iω·τ) dω."""
        omega = as_points(omega, "omega", validate=False)
        self.check_dimension(omega.shape[-1])
        if not self.stationary:
            raise ValueError("kernel must be stationary to have a spectral density")
        density = self._density(omega.to(torch.promote_types(omega.dtype, self.dtype)))
        return density.expand(*self.batch_shape, omega.shape[0])

    def _density(self, omega: Tensor) -> Tensor:
        raise ValueError(
            f"kernel has no spectral density that can be computed: its {type(self).__name__} part is unknown, "
            "or has a spectrum of separate lines"
        )

    def anchored(self, points: Tensor) -> "Covariance":
        """The positive definite form of a conditionally positive definite kernel, zero at the points."""
        return Anchored(self, checked_anchors(points, self.drift_degree))

    def choose_anchors(self, points: Tensor) -> Tensor:
        """The fewest anchors (q, d) for `anchored`: well spread, and among the points if those allow it."""
        return unisolvent(points, self.drift_degree)

    def __call__(self, a: Tensor | Functionals, b: Tensor | Functionals) -> Tensor:
        """The covariances (*batch, n1, n2) between two sets of points or functionals."""
        return self._between(functionals(a), functionals(b), False)

    def diagonal(self, a: Tensor | Functionals, b: Tensor | Functionals | None = None) -> Tensor:
        """The covariances (*batch, n) of row i of `a` with row i of `b`, by default the variances."""
        return self._between(functionals(a), functionals(a if b is None else b), True).squeeze(-1)

    @full_precision
    def _between(self, a: Functionals, b: Functionals, paired: bool) -> Tensor:
        dim = a.points.shape[-1]
        if b.points.shape[-1] != dim:
            raise ValueError(
                f"both sets of points must have one dimension; got {dim} and {b.points.shape[-1]}"
            )
        if paired and a.points.shape[-2] != b.points.shape[-2]:
            raise ValueError(f"a diagonal needs as many points on each side; got {len(a)} and {len(b)}")
        self.check_dimension(dim)
        dtype = torch.promote_types(torch.promote_types(a.points.dtype, b.points.dtype), self.dtype)
        pairs = Pairs(a.points.to(dtype), b.points.to(dtype), paired)
        if a.is_values and b.is_values:
            result = self.values(pairs)
        elif a.has_outputs or b.has_outputs:
            raise ValueError(NEEDS_OUTPUTS)
        else:
            result = total(
                [self._stencils(pairs, left, right) for left in a.stencils for right in b.stencils]
            )
        shape = (*broadcast_shapes(self.batch_shape, pairs.shape[:-2]), *pairs.shape[-2:])
        return (result if result.shape == shape else result.expand(shape)).contiguous()

    def _stencils(self, pairs: Pairs, left: Stencil, right: Stencil) -> Tensor:
        """Two stencils applied to the kernel, one on each side."""
        count, width = pairs.shape[-2:]
        step = max(1, _QUADRATURE_BLOCK // max(1, width * left.size * right.size))
        if left.size * right.size > 1 and count > step and eager():
            blocks = []
            for start in range(0, count, step):
                rows = slice(start, start + step)
                y, other = (pairs.y[..., rows, :], right.rows(rows)) if pairs.paired else (pairs.y, right)
                blocks.append(
                    self._stencils(Pairs(pairs.x[..., rows, :], y, pairs.paired), left.rows(rows), other)
                )
            return torch.cat(blocks, -2)
        x, y = left.locations(pairs.x), right.locations(pairs.y)
        if pairs.paired:
            x = x.repeat_interleave(right.size, -2)
            y = y.unflatten(-2, (count, 1, right.size))
            y = y.expand(*y.shape[:-3], left.size, -1, -1).flatten(-4, -2)
        groups = [(first, second) for first in _groups(left) for second in _groups(right)]
        forms = [{(i, j): u * v for i, u in a[0].items() for j, v in b[0].items()} for a, b in groups]
        terms = []
        for values, ((_, u), (_, v)) in zip(
            self.forms(Pairs(x, y, pairs.paired), forms), groups, strict=True
        ):
            if pairs.paired:
                values = values.squeeze(-1).unflatten(-1, (count, left.size, right.size)).transpose(-3, -2)
                values = values.flatten(-2)
            values = right.reduce(values, v.unsqueeze(-3) if isinstance(v, Tensor) else v)
            u = u.unsqueeze(-3) if isinstance(u, Tensor) else u
            terms.append(
                left.reduce(values.mT.flatten(-2).unsqueeze(-2) if pairs.paired else values.mT, u).mT
            )
        return total(terms)

    def values(self, pairs: Pairs) -> Tensor:
        """K at the pairs. The result may lack batch axes along which it is constant."""
        if pairs.is_small or not self.entrywise:
            return self._values(pairs)
        return pairs.by_rows(lambda block: [self._values(block)], self.batch_shape.numel())[0]

    def forms(self, pairs: Pairs, forms: list[Form]) -> list[Tensor]:
        """Each form applied to K, at the pairs."""
        terms = terms_of(forms)
        order = max([sum(index) for term in terms for index in term])
        if order == 0:
            partials = {terms[0]: self.values(pairs)}
            return [combine(form, partials) for form in forms]
        self._check_order(order)
        if pairs.is_small or not self.entrywise:
            return self._forms(pairs, forms)
        return pairs.by_rows(lambda block: self._forms(block, forms), self.batch_shape.numel())

    def partials(self, pairs: Pairs, terms: list[Derivative]) -> dict[Derivative, Tensor]:
        """∂_x^left ∂_y^right K at the pairs, for each term."""
        distinct = list(dict.fromkeys(terms))
        return dict(zip(distinct, self.forms(pairs, [{term: 1.0} for term in distinct]), strict=True))

    def _one_by_one(self, pairs: Pairs, evaluate: Callable[[Self, Pairs], list[Tensor]]) -> list[Tensor]:
        """`evaluate` for each member of the batch on its own points, for code that takes no batch axes."""
        shape, results = broadcast_shapes(self.batch_shape, pairs.shape[:-2]), []
        x, y = pairs.x.expand(*shape, -1, -1), pairs.y.expand(*shape, -1, -1)
        for index in itertools.product(*[range(size) for size in shape]):
            results.append(evaluate(self._member(shape, index), Pairs(x[index], y[index], pairs.paired)))
        return [torch.stack(same).unflatten(0, shape) for same in zip(*results, strict=True)]

    def _check_order(self, order: int) -> None:
        # A composite leaves the check to its parts: each may see only some of the axes.
        if not self._parts():
            require_smoothness(self.smoothness, order)

    def _values(self, pairs: Pairs) -> Tensor:
        zero = (0,) * pairs.dim
        return self._forms(pairs, [{(zero, zero): 1.0}])[0]

    def _forms(self, pairs: Pairs, forms: list[Form]) -> list[Tensor]:
        terms = terms_of(forms)
        partials = dict(zip(terms, self._partials(pairs, terms), strict=True))
        return [combine(form, partials) for form in forms]

    def _partials(self, pairs: Pairs, terms: list[Derivative]) -> list[Tensor]:
        raise NotImplementedError


@stored("covariance/anchored", objects="base", tensors="anchors")
class Anchored(Covariance):
    """The covariance of an intrinsic field given that it is 0 at the anchors (q, d).

    With the functions φ and the matrix M of `AnchorKriging`, this is K(x, y) − φ(x)ᵀ M⁻¹ φ(y).
    """

    stationary = False
    drift_degree = -1
    entrywise = False

    def __init__(self, base: Covariance, anchors: Tensor) -> None:
        self.base, self.anchors = base, anchors

    @property
    def dtype(self) -> torch.dtype:
        return self.base.dtype

    def check_dimension(self, dim: int) -> None:
        if dim != self.anchors.shape[-1]:
            raise ValueError(
                f"the anchors have dimension {self.anchors.shape[-1]}, but the points have {dim}"
            )
        self.base.check_dimension(dim)

    def _partials(self, pairs: Pairs, terms: list[Derivative]) -> list[Tensor]:
        dtype, count = pairs.x.dtype, self.anchors.shape[0]
        # The terms cancel near the anchors.
        pairs = pairs.map(lambda points: points.to(precise_dtype(points.device)))
        kriging = AnchorKriging(self.base, self.anchors.to(pairs.x.dtype))
        system = kriging.system()
        # The polynomials are brought to the size of the kernel, so that pivoting treats both fairly.
        size = system[..., :count, :count].detach().abs().amax((-2, -1), keepdim=True)
        scale = torch.where(
            (torch.arange(system.shape[-1], device=size.device) < count) | (size == 0), 1.0, size
        )
        system = scale.mT * system * scale
        lefts = {index: scale * kriging.functions(pairs.x, index) for index in {i: None for i, _ in terms}}
        rights = {
            index: torch.linalg.solve_ex(system, (scale * kriging.functions(pairs.y, index)).mT)[0].mT
            for index in {j: None for _, j in terms}
        }
        plain = self.base.partials(pairs, terms)
        return [(plain[i, j] - pairs.inner(lefts[i], rights[j])).to(dtype) for i, j in terms]


def _groups(stencil: Stencil) -> list[tuple[dict[MultiIndex, float], Weight]]:
    """A stencil as a sum of weights times constant-coefficient operators, which a kernel can apply at once."""
    constant = {index: weight for index, weight in stencil.weights.items() if not isinstance(weight, Tensor)}
    groups: list[tuple[dict[MultiIndex, float], Weight]] = [(constant, 1.0)] if constant else []
    return groups + [({index: 1.0}, w) for index, w in stencil.weights.items() if isinstance(w, Tensor)]


def require_smoothness(nu: float, order: int) -> None:
    """Refuse a derivative that a field of smoothness ν does not have."""
    if nu == 0 and order:
        raise SmoothnessError(
            f"the kernel has smoothness ν = 0, as a NuggetKernel has, so no derivative, but order {order} was asked "
            "for; leave out the nugget, or give its variance as the observations' noise"
        )
    if order >= nu and order:
        raise SmoothnessError(
            f"the kernel has smoothness ν = {nu:g}, so derivatives up to order {math.ceil(nu) - 1} only, "
            f"but order {order} was asked for; use a kernel with nu > {order}, or an operator of lower order"
        )


def check_axes(name: str, size: int, dim: int) -> None:
    """Refuse a per-axis parameter that is neither shared nor one for each of `dim` axes."""
    if size not in (1, dim):
        raise ValueError(f"the kernel has {size} {name}, one per axis, but the points have dimension {dim}")


def per_axis(parameter: Tensor, axis: int) -> Tensor:
    """One axis's entry of a parameter (*batch, 1 or d), shaped to meet a matrix."""
    return parameter[..., min(axis, parameter.shape[-1] - 1), None, None]
