"""Covariances with several outputs.

Such a field is a sum of independent terms. Each term is a linear operator on a few scalar fields, its *sources*,
which share one `base` covariance: a multitask kernel mixes them, and a divergence-free one differentiates them. So a
functional of the outputs is a sum of functionals of the sources, and all that is known of scalar fields carries over.
"""

import copy
import functools
from collections.abc import Callable
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.execution import full_precision
from torchrf._core.products import matmul
from torchrf.covariance.base import Covariance
from torchrf.covariance.batching import Batched
from torchrf.covariance.composite import Scaled, Selected, Sum
from torchrf.covariance.pairs import Derivative, Pairs, total
from torchrf.io import stored
from torchrf.operators import Functionals
from torchrf.operators.algebra import merge
from torchrf.operators.autodiff import add_indices, unit_index
from torchrf.operators.bound import Stencil

# The covariance of a source under two sets of functionals: `(..., n1, n2)`, or `(..., n, 1)` if they are paired.
Between = Callable[[Functionals, Functionals], Tensor]


class OutputTerm(Batched):
    """A linear operator on scalar fields.

    Attributes:
        base: The covariance of the independent fields from which the sources are mixed.
        order: How many derivatives of them it takes.
    """

    base: Covariance
    order: ClassVar[int]

    @property
    def outputs(self) -> int:
        raise NotImplementedError

    @property
    def sources(self) -> int:
        raise NotImplementedError

    def mixing(self) -> Tensor | None:
        """A `(*batch, sources, sources)`, with sources = A · independent fields; None for the identity."""
        return None

    def of_sources(self, at: Functionals) -> dict[int, Functionals]:
        """Functionals of the outputs, as a sum of functionals of some sources."""
        raise NotImplementedError

    def between(self, a: Functionals, b: Functionals, scalar: Between, paired: bool) -> Tensor | None:
        """The covariance of functionals of the outputs, given that of one independent field. None is zero."""
        raise NotImplementedError

    def interleaved(self, x: Tensor, y: Tensor, scalar: Between, paired: bool) -> Tensor:
        """The same for the values of all outputs, in GPyTorch's order."""
        raise NotImplementedError

    def with_base(self, base: Covariance) -> Self:
        changed = copy.copy(self)
        changed.base = base
        return changed

    def selected(self, dims: tuple[int, ...]) -> Self:
        """The term on these axes of the points."""
        return self.with_base(Selected(self.base, dims))

    def check_dimension(self, dim: int) -> None:
        self.base.check_dimension(dim)


@stored("covariance/coregional", objects="base", tensors="factor variance")
class Coregional(OutputTerm):
    """K_ij = B_ij base, with B = factor factorᵀ + diag(variance), of shapes `(*batch, t, rank)` and `(*batch, t)`."""

    _event_dims: ClassVar = {"factor": 2, "variance": 1}
    order = 0

    def __init__(self, base: Covariance, factor: Tensor, variance: Tensor) -> None:
        self.base, self.factor, self.variance = base, factor, variance

    @property
    def outputs(self) -> int:
        return self.factor.shape[-2]

    @property
    def sources(self) -> int:
        return self.outputs

    def matrix(self) -> Tensor:
        """B."""
        return matmul(self.factor, self.factor.mT) + torch.diag_embed(self.variance)

    def mixing(self) -> Tensor:
        """The Cholesky factor of B, by QR, which loses no digits where B is singular or its diagonal uneven.

        One rounding error on the diagonal keeps the gradient finite there.
        """
        info = torch.finfo(self.factor.dtype)
        floor = info.eps * self.factor.square().sum(-1) + info.tiny**0.5
        own = torch.diag_embed((self.variance + floor).sqrt())
        upper = torch.linalg.qr(torch.cat([self.factor.expand(*own.shape[:-1], -1), own], -1).mT).R
        return upper.mT * upper.diagonal(0, -2, -1).sign().unsqueeze(-2)

    def of_sources(self, at: Functionals) -> dict[int, Functionals]:
        return at.by_output(self.outputs)

    def between(self, a: Functionals, b: Functionals, scalar: Between, paired: bool) -> Tensor:
        matrix, left, parts = self.matrix(), _by_stencil(a), []
        for i, first in left:
            rows = self._chosen(i) @ matrix if isinstance(i, Tensor) else matrix[..., i, None, :]
            for j, second in left if b is a else _by_stencil(b):
                if isinstance(j, Tensor):
                    entries = (rows * self._chosen(j)).sum(-1, True) if paired else rows @ self._chosen(j).mT
                else:
                    entries = rows[..., j, None]
                parts.append(scalar(first, second) * entries)
        return total(parts)

    def _chosen(self, outputs: Tensor) -> Tensor:
        """Unit vectors `(..., n, t)`. Products with them pick entries of B, and have a far quicker gradient."""
        return (outputs.unsqueeze(-1) == torch.arange(self.outputs, device=outputs.device)).to(
            self.factor.dtype
        )

    def interleaved(self, x: Tensor, y: Tensor, scalar: Between, paired: bool) -> Tensor:
        left, matrix = Functionals(x), self.matrix()
        matrix = matrix.diagonal(0, -2, -1).unsqueeze(-1) if paired else matrix
        plain = scalar(left, left if y is x else Functionals(y))
        return (plain[..., :, None, :, None] * matrix[..., None, :, None, :]).flatten(-2).flatten(-3, -2)


def _by_stencil(at: Functionals) -> list[tuple[int | Tensor, Functionals]]:
    """The output of each stencil, and what it does to that."""
    return [
        (each.output, Functionals(at.points, [Stencil(each.offsets, each.weights)]))
        for each in at.stencils
        if each.output is not None
    ]


@stored("covariance/potential", objects="base", numbers="table axes?")
class Potential(OutputTerm):
    """A vector of first derivatives of independent potentials.

    Args:
        base: The covariance of each potential.
        table: For each output, the terms (source, axis, sign) of Σ sign · ∂source/∂x_axis.

    Attributes:
        axes: The axes of the points that those of the table stand for; None if they are all of them.
    """

    order = 1

    def __init__(self, base: Covariance, table: tuple[tuple[tuple[int, int, float], ...], ...]) -> None:
        self.base, self.table = base, table
        self.axes: tuple[int, ...] | None = None

    @property
    def outputs(self) -> int:
        return len(self.table)

    @property
    def sources(self) -> int:
        return 1 + max([source for row in self.table for source, _, _ in row])

    def selected(self, dims: tuple[int, ...]) -> Self:
        changed = super().selected(dims)
        changed.axes = dims if self.axes is None else tuple([dims[axis] for axis in self.axes])
        return changed

    def check_dimension(self, dim: int) -> None:
        if (seen := dim if self.axes is None else len(self.axes)) != self.outputs:
            raise ValueError(
                f"the vector kernel has dim={self.outputs}, but the points have dimension {seen}"
            )
        super().check_dimension(dim)

    def of_sources(self, at: Functionals) -> dict[int, Functionals]:
        """Terms that cancel are left out, which makes the divergence of a curl exactly zero."""
        found: dict[int, list[Stencil]] = {}
        for output, own in at.by_output(self.outputs).items():
            for source, axis, sign in self.table[output]:
                step = unit_index(axis if self.axes is None else self.axes[axis], at.points.shape[-1])
                found.setdefault(source, []).extend(
                    Stencil(each.offsets, {add_indices(k, step): sign * w for k, w in each.weights.items()})
                    for each in own.stencils
                )
        result = {}
        for source, stencils in found.items():
            stencils = merge(stencils)
            for each in stencils:
                each.weights = {k: w for k, w in each.weights.items() if isinstance(w, Tensor) or w != 0}
            if stencils := [each for each in stencils if each.weights]:
                result[source] = Functionals(at.points, stencils)
        return result

    def between(self, a: Functionals, b: Functionals, scalar: Between, paired: bool) -> Tensor | None:
        left = self.of_sources(a)
        right = left if b is a else self.of_sources(b)
        parts = [scalar(own, right[source]) for source, own in left.items() if source in right]
        return total(parts) if parts else None

    def interleaved(self, x: Tensor, y: Tensor, scalar: Between, paired: bool) -> Tensor:
        block: Callable = functools.partial(self.between, scalar=scalar, paired=paired)
        left = [Functionals.of_output(x, j) for j in range(self.outputs)]
        right = left if y is x else [Functionals.of_output(y, j) for j in range(self.outputs)]
        if paired:
            rows = [block(a, b) for a, b in zip(left, right, strict=True)]
        else:
            rows = [torch.stack([block(a, b) for b in right], -1).flatten(-2) for a in left]
        return torch.stack(rows, -2).flatten(-3, -2)


@stored("covariance/multi_output", objects="terms", numbers="outputs")
class MultiOutput(Covariance):
    """A sum of terms with equally many outputs. Plain points stand for all outputs, in GPyTorch's interleaved order."""

    outputs: int

    def __init__(self, terms: list[OutputTerm]) -> None:
        self.terms, self.outputs = terms, terms[0].outputs

    def _parts(self) -> list[Covariance]:
        return [term.base for term in self.terms]

    @property
    def smoothness(self) -> float:
        return min([term.base.smoothness - term.order for term in self.terms])

    @property
    def drift_degree(self) -> int:
        return max([-1] + [term.base.drift_degree - term.order for term in self.terms])

    @property
    def uneven_part(self) -> Covariance | None:
        return scalar_part(self).uneven_part

    def check_dimension(self, dim: int) -> None:
        for term in self.terms:
            term.check_dimension(dim)

    def anchored(self, points: Tensor) -> Covariance:
        return map_bases(self, lambda base: base if base.drift_degree < 0 else base.anchored(points))

    def choose_anchors(self, points: Tensor) -> Tensor:
        return max(self._parts(), key=lambda base: base.drift_degree).choose_anchors(points)

    @full_precision
    def _between(self, a: Functionals, b: Functionals, paired: bool) -> Tensor:
        self.check_dimension(a.points.shape[-1])
        scalars: list[Between] = [functools.partial(base._between, paired=paired) for base in self._parts()]
        return self.given(scalars, a, b, paired)

    def given(self, scalars: list[Between], a: Functionals, b: Functionals, paired: bool) -> Tensor:
        """The covariance, if each term's independent fields have that of `scalars`."""
        pairs = list(zip(self.terms, scalars, strict=True))
        if a.is_values and b.is_values:
            return total([term.interleaved(a.points, b.points, scalar, paired) for term, scalar in pairs])
        a, b = [Functionals.interleaved(at.points, self.outputs) if at.is_values else at for at in (a, b)]
        for side in (a, b):
            self.require_outputs(side)
        if paired and len(a) != len(b):
            raise ValueError(f"a diagonal needs as many functionals on each side; got {len(a)} and {len(b)}")
        parts = [part for term, own in pairs if (part := term.between(a, b, own, paired)) is not None]
        shape = Pairs(a.points, b.points, paired).shape
        shape = (*broadcast_shapes(self.batch_shape, shape[:-2]), *shape[-2:])
        if not parts:
            return a.points.new_zeros(shape, dtype=torch.promote_types(a.points.dtype, self.dtype))
        result = total(parts)
        return result if result.shape == shape else result + result.new_zeros(shape)

    def require_outputs(self, at: Functionals) -> None:
        """Refuse functionals that do not say which outputs they read, or read one that there is not."""
        if not at.has_outputs:
            raise ValueError(
                f"the kernel has {self.outputs} outputs, but a single one is needed here; choose it by Component"
            )
        for stencil in at.stencils:
            if isinstance(stencil.output, int) and stencil.output >= self.outputs:
                raise ValueError(
                    f"Component({stencil.output}) is out of range: there are {self.outputs} outputs"
                )

    def _partials(self, pairs: Pairs, terms: list[Derivative]) -> list[Tensor]:
        raise ValueError(_not_single("a kernel inside another", self.outputs))


def bases_of(covariance: Covariance) -> list[Covariance]:
    """The covariances of the scalar fields that it is made of: itself, if it is scalar."""
    return covariance._parts() if isinstance(covariance, MultiOutput) else [covariance]


def differentiates(covariance: Covariance) -> bool:
    """Whether its values are derivatives of those scalar fields."""
    return isinstance(covariance, MultiOutput) and any(term.order for term in covariance.terms)


def map_bases(covariance: Covariance, change: Callable[[Covariance], Covariance]) -> Covariance:
    """The same operators on other scalar fields."""
    if not isinstance(covariance, MultiOutput):
        return change(covariance)
    return MultiOutput([term.with_base(change(term.base)) for term in covariance.terms])


def scalar_part(covariance: Covariance) -> Covariance:
    """A scalar covariance with the same lengths and the same need for anchors."""
    bases = bases_of(covariance)
    return bases[0] if len(bases) == 1 else Sum(bases)


def summed(parts: list[Covariance]) -> Covariance:
    """The sum of covariances with equally many outputs."""
    vectors = [part for part in parts if isinstance(part, MultiOutput)]
    if not vectors:
        return Sum(parts)
    if any(part.outputs != vectors[0].outputs for part in parts):
        counts = [part.outputs or 1 for part in parts]
        raise ValueError(
            f"the terms of a sum must have equally many outputs, but they have {counts}; "
            "put a scalar term in a MultitaskKernel"
        )
    return MultiOutput([term for part in vectors for term in part.terms])


def scaled_by(covariance: Covariance, variance: Tensor) -> Covariance:
    """A multiple of any covariance."""
    return map_bases(covariance, lambda base: Scaled(base, variance))


def selected(covariance: Covariance, dims: tuple[int, ...]) -> Covariance:
    """Any covariance, on some axes of the points."""
    if isinstance(covariance, MultiOutput):
        return MultiOutput([term.selected(dims) for term in covariance.terms])
    return Selected(covariance, dims)


def single_output(covariance: Covariance, what: str) -> Covariance:
    """The covariance, which must be scalar."""
    if covariance.outputs:
        raise ValueError(_not_single(what, covariance.outputs))
    return covariance


def _not_single(what: str, outputs: int) -> str:
    return (
        f"{what} must have a single output, but has {outputs}; a kernel with several can only be scaled and added, "
        "so change its base instead"
    )
