"""Covariances made of others: multiples, sums and linear maps of the points. `normal_form.py` has products."""

from typing import ClassVar

import torch
from torch import Tensor

from torchrf._core.products import matmul
from torchrf.covariance.base import Covariance
from torchrf.covariance.pairs import Derivative, Form, Pairs, total
from torchrf.io import stored
from torchrf.operators import MultiIndex
from torchrf.operators.autodiff import add_indices, unit_index


@stored("covariance/scaled", objects="base", tensors="variance")
class Scaled(Covariance):
    """variance · base, for a variance of shape (*batch,)."""

    _event_dims: ClassVar = {"variance": 0}

    def __init__(self, base: Covariance, variance: Tensor) -> None:
        self.base, self.variance = base, variance

    def support(self, dim: int) -> Tensor | None:
        widths = self.base.support(dim)
        return None if widths is None else widths.expand(*self.batch_shape, dim)

    def _values(self, pairs: Pairs) -> Tensor:
        return self.base.values(pairs) * self.variance[..., None, None]

    def _forms(self, pairs: Pairs, forms: list[Form]) -> list[Tensor]:
        return [part * self.variance[..., None, None] for part in self.base.forms(pairs, forms)]

    def _density(self, omega: Tensor) -> Tensor:
        return self.base._density(omega) * self.variance.unsqueeze(-1)


@stored("covariance/sum", objects="parts")
class Sum(Covariance):
    """The sum of its parts."""

    def __init__(self, parts: list[Covariance]) -> None:
        self.parts = list(parts)

    def support(self, dim: int) -> Tensor | None:
        widths = supports(self.parts, dim)
        return widths.amax(0) if widths is not None and len(widths) == len(self.parts) else None

    def _values(self, pairs: Pairs) -> Tensor:
        return total([part.values(pairs) for part in self.parts])

    def _forms(self, pairs: Pairs, forms: list[Form]) -> list[Tensor]:
        return [total(same) for same in zip(*[part.forms(pairs, forms) for part in self.parts], strict=True)]

    def _density(self, omega: Tensor) -> Tensor:
        return total([part._density(omega) for part in self.parts])


def supports(parts: list[Covariance], dim: int) -> Tensor | None:
    """The supports of those parts that have one, along a first axis."""
    widths = [width for width in [part.support(dim) for part in parts] if width is not None]
    return torch.stack(torch.broadcast_tensors(*widths)) if widths else None


@stored("covariance/selected", objects="base", numbers="dims")
class Selected(Covariance):
    """`base` on the axes `dims` of the points."""

    def __init__(self, base: Covariance, dims: tuple[int, ...]) -> None:
        self.base, self.dims = base, dims

    def check_dimension(self, dim: int) -> None:
        if not all(0 <= axis < dim for axis in self.dims):
            raise ValueError(f"the kernel's active_dims {self.dims} do not fit points of dimension {dim}")
        self.base.check_dimension(len(self.dims))

    def support(self, dim: int) -> Tensor | None:
        widths = self.base.support(len(self.dims))
        if widths is None or len(set(self.dims)) < dim:
            return None
        return torch.stack([widths[..., self.dims.index(axis)] for axis in range(dim)], -1)

    def _inner_dimension(self, dim: int) -> int:
        return len(self.dims)

    def anchored(self, points: Tensor) -> Covariance:
        return Selected(self.base.anchored(self.select(points)), self.dims)

    def choose_anchors(self, points: Tensor) -> Tensor:
        inner = self.base.choose_anchors(self.select(points))
        anchors = points[:1].to(inner).repeat(len(inner), 1)
        anchors[:, self.dims] = inner
        return anchors

    def select(self, points: Tensor) -> Tensor:
        return torch.stack([points[..., axis] for axis in self.dims], -1)

    def _values(self, pairs: Pairs) -> Tensor:
        return self.base.values(pairs.map(self.select))

    def _forms(self, pairs: Pairs, forms: list[Form]) -> list[Tensor]:
        if len(set(self.dims)) < len(self.dims):
            matrix = self.select(torch.eye(pairs.dim, dtype=pairs.x.dtype, device=pairs.x.device)).mT
            return Mapped(self.base, matrix).forms(pairs, forms)
        inner = []
        for form in forms:
            kept = {}
            for (left, right), weight in form.items():
                term = (tuple([left[axis] for axis in self.dims]), tuple([right[axis] for axis in self.dims]))
                # A derivative along an axis that the kernel does not see is zero.
                if sum(term[0]) + sum(term[1]) == sum(left) + sum(right):
                    kept[term] = weight
            inner.append(kept)
        wanted = [form for form in inner if form]
        results = iter(self.base.forms(pairs.map(self.select), wanted) if wanted else [])
        return [next(results) if form else pairs.filled(0.0) for form in inner]

    def _density(self, omega: Tensor) -> Tensor:
        if sorted(self.dims) != list(range(omega.shape[-1])):
            raise ValueError(
                f"kernel has no spectral density in {omega.shape[-1]} dimensions, since it is constant along "
                f"the axes outside its active_dims {self.dims}"
            )
        return self.base._density(self.select(omega))


@stored("covariance/mapped", objects="base", tensors="matrix")
class Mapped(Covariance):
    """base(M x, M y), for a matrix M of shape (*batch, k, d)."""

    _event_dims: ClassVar = {"matrix": 2}

    def __init__(self, base: Covariance, matrix: Tensor) -> None:
        self.base, self.matrix = base, matrix

    def check_dimension(self, dim: int) -> None:
        rows, columns = self.matrix.shape[-2:]
        if columns != dim:
            raise ValueError(
                f"the kernel's matrix has {columns} columns, but the points have dimension {dim}"
            )
        self.base.check_dimension(rows)

    def support(self, dim: int) -> Tensor | None:
        widths = self.base.support(self.matrix.shape[-2])
        # Along a direction that M sends to zero, the kernel is constant.
        if widths is None or bool((torch.linalg.matrix_rank(self.matrix.detach()) < dim).any()):
            return None
        return (torch.linalg.pinv(self.matrix).abs() * widths.unsqueeze(-2)).sum(-1)

    def _inner_dimension(self, dim: int) -> int:
        return self.matrix.shape[-2]

    def _mapped(self, pairs: Pairs) -> Pairs:
        if self.base.stationary and pairs.y.shape[-2] > 0:
            centre = pairs.y[..., :1, :].detach()
            pairs = pairs.map(lambda points: points - centre)
        # Unlike a matrix product, this rounds equal points equally wherever they stand.
        columns = self.matrix.unsqueeze(-3).unbind(-1)
        return pairs.map(lambda points: total([points[..., j, None] * row for j, row in enumerate(columns)]))

    def _values(self, pairs: Pairs) -> Tensor:
        return self.base.values(self._mapped(pairs))

    def _chain_rule(self, index: MultiIndex) -> dict[MultiIndex, Tensor]:
        """∂^index in x, as a sum of derivatives in M x."""
        rows = self.matrix.shape[-2]
        terms = {(0,) * rows: self.matrix.new_ones(())}
        for axis in [axis for axis, order in enumerate(index) for _ in range(order)]:
            lower, terms = terms, {}
            for inner, weight in lower.items():
                for row in range(rows):
                    key = add_indices(inner, unit_index(row, rows))
                    terms[key] = weight * self.matrix[..., row, axis, None, None] + terms.get(key, 0.0)
        return terms

    def _partials(self, pairs: Pairs, terms: list[Derivative]) -> list[Tensor]:
        rules = [(self._chain_rule(left), self._chain_rule(right)) for left, right in terms]
        inner = self.base.partials(self._mapped(pairs), [(a, b) for us, vs in rules for a in us for b in vs])
        return [
            total([u * v * inner[a, b] for a, u in us.items() for b, v in vs.items()]) for us, vs in rules
        ]

    def _density(self, omega: Tensor) -> Tensor:
        matrix = self.matrix.to(omega.dtype)
        if matrix.shape[-2] != matrix.shape[-1]:
            raise ValueError(f"matrix must be square for a spectral density; got {tuple(matrix.shape[-2:])}")
        volume = torch.linalg.det(matrix).abs().unsqueeze(-1)
        return self.base._density(matmul(omega, torch.linalg.inv(matrix))) / volume
