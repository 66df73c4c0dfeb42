"""The functionals of several observations, as the rows of one system."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchrf._core.devices import precise_dtype
from torchrf._core.memory import chunks
from torchrf._core.recompute import recomputed
from torchrf.covariance.base import Covariance
from torchrf.io import stored
from torchrf.operators import Functionals, MultiIndex, functionals
from torchrf.operators.partials import multi_indices, partial_at


def in_blocks(
    function: Callable[..., Tensor],
    shared: tuple,
    targets: Functionals,
    *per_row: Tensor,
    width: int,
    known: Tensor | None = None,
) -> Tensor:
    """`function(*shared, targets, *per_row)`, `(..., t)`, in bounded memory, gradients or not.

    A result that is `known` is not computed again, and only gets its gradients.
    """
    blocks = list(chunks(len(targets), width, targets.points.device))
    if len(blocks) == 1 and known is None:
        return function(*shared, targets, *per_row)
    pieces = []
    for block in blocks:
        inputs = *shared, targets[block], *[item[block] for item in per_row]
        pieces.append(recomputed(function, *inputs, value=None if known is None else known[..., block]))
    return torch.cat(pieces, -1)


def distinct(points: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct points, and each point's place among them. Many times faster than `unique(dim=0)`."""
    order = torch.arange(len(points), device=points.device)
    for column in points.unbind(1)[::-1]:
        order = order[column[order].argsort(stable=True)]
    ranked = points[order]
    new = (ranked != ranked.roll(1, 0)).any(1)
    new[:1] = True
    return ranked[new], torch.empty_like(order).index_copy_(0, order, new.cumsum(0) - 1)


@stored("conditioning/selection", tensors="flat parts")
class Selection:
    """Some rows in rising order: `flat` numbers them across all parts, `parts` within each."""

    def __init__(self, flat: Tensor, sizes: list[int]) -> None:
        self.flat = flat
        self.parts = []
        start = 0
        for size in sizes:
            self.parts.append(flat[(flat >= start) & (flat < start + size)] - start)
            start += size


@stored("conditioning/observations", objects="parts")
class Rows:
    """Functionals of different kinds, end to end. There is always one part, though it may be empty."""

    def __init__(self, parts: list[Functionals]) -> None:
        self.parts = parts

    def __len__(self) -> int:
        return sum(self.sizes)

    @property
    def sizes(self) -> list[int]:
        return [len(part) for part in self.parts]

    @property
    def points(self) -> Tensor:
        return torch.cat([part.points for part in self.parts])

    @property
    def is_values(self) -> bool:
        return all(part.is_values for part in self.parts)

    def locations(self) -> Tensor:
        return torch.cat([part.locations() for part in self.parts])

    def select(self, selection: Selection) -> "Rows":
        parts = [part[index] for part, index in zip(self.parts, selection.parts, strict=True)]
        return Rows([part for part in parts if len(part)] or parts[:1])

    def heaviest(self, weights: Tensor, count: int) -> tuple["Rows", Tensor]:
        """The rows that get the largest of the weights `(..., n)`, and their numbers."""
        kept = weights.detach().abs().reshape(-1, len(self)).amax(0).topk(count).indices.sort().values
        return self.select(Selection(kept, self.sizes)), kept

    def blocks(self, width: int) -> Iterator[Functionals]:
        """The rows in pieces small enough to be set against `width` columns."""
        for part in self.parts:
            for block in chunks(len(part), width, part.points.device):
                yield part[block]

    def map(self, function: Callable[[Functionals], Tensor], dim: int = -1) -> Tensor:
        """`function` of each part, joined along `dim`."""
        pieces = [function(part) for part in self.parts]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim)

    def against(self, covariance: Covariance, targets: Functionals) -> Tensor:
        """The covariance of the targets with these rows, `(*batch, len(targets), len(self))`."""
        return self.map(lambda part: covariance(targets, part))

    def first_equal(self, among: Tensor) -> Tensor:
        """For each row, the first one that is the same functional. Only rows marked in `among` are compared."""
        first = torch.arange(len(self), device=among.device)
        index = first[among]
        if len(index) < 2:
            return first
        site = distinct(self.points[index])[1]
        if int(site.max()) + 1 == len(index):
            return first
        marks = self._fingerprints()[:, index]
        # Each round settles one kind of functional at every shared point.
        while len(index):
            position = torch.arange(len(index), device=index.device)
            leader = position.new_full((int(site.max()) + 1,), len(index))
            leader = leader.scatter_reduce(0, site, position, "amin")[site]
            equal = (marks - marks[:, leader]).abs().amax(0) <= 1e-14 * marks.abs().amax(0)
            first[index[equal]] = index[leader[equal]]
            index, site, marks = index[~equal], site[~equal], marks[:, ~equal]
        return first

    def _fingerprints(self) -> Tensor:
        """The rows applied to a few plane waves, `(4, n)`: equal only for equal functionals."""
        spots = self.locations()
        center, reach = spots.mean(0), float((spots.amax(0) - spots.amin(0)).max()) or 1.0
        steps = torch.arange(1, 4 * spots.shape[1] + 1, dtype=spots.dtype, device=spots.device)
        waves = steps.square().sin().reshape(4, -1) / reach

        def function(points: Tensor) -> Tensor:
            return (waves @ (points - center).mT + 0.7).sin()

        return self.map(lambda part: part.apply_to(function))


@stored("operator/point_functionals", objects="groups", tensors="points kinds ungroup?", numbers="indices")
class Sites:
    """A list of functionals, each the value or one partial derivative at a point.

    Args:
        points: `(m, d)`.
        kinds: `(m,)` positions in `indices`.
        indices: The multi-indices that occur.
    """

    def __init__(self, points: Tensor, kinds: Tensor, indices: list[MultiIndex]) -> None:
        self.points, self.kinds, self.indices = points, kinds, indices
        self.ungroup: Tensor | None = None
        if len(indices) == 1:
            self.groups = [functionals(points)]
        else:
            self.groups = [partial_at(points[kinds == kind], index) for kind, index in enumerate(indices)]
            self.ungroup = kinds.argsort(stable=True).argsort()

    @classmethod
    def at(cls, points: Tensor, order: int) -> "Sites":
        """Every partial derivative up to an order, at every point; the values come first."""
        indices = multi_indices(points.shape[1], order)
        kinds = torch.arange(len(indices), device=points.device).repeat_interleave(len(points))
        return cls(points.to(precise_dtype(points.device)).repeat(len(indices), 1), kinds, indices)

    def __len__(self) -> int:
        return self.points.shape[0]

    def __getitem__(self, rows: Tensor | slice) -> "Sites":
        return Sites(self.points[rows], self.kinds[rows], self.indices)

    def __add__(self, other: "Sites") -> "Sites":
        return Sites(
            torch.cat([self.points, other.points]), torch.cat([self.kinds, other.kinds]), self.indices
        )

    def against(self, covariance: Covariance, other: "Sites | Functionals") -> Tensor:
        """The covariance of these functionals with others, `(*batch, m, n)`."""
        if isinstance(other, Sites):
            return other._joined([self.against(covariance, group) for group in other.groups], -1)
        return self._joined([covariance(group, other) for group in self.groups], -2)

    def variances(self, covariance: Covariance) -> Tensor:
        """Their own variances, `(*batch, m)`."""
        return self._joined([covariance.diagonal(group) for group in self.groups], -1)

    def _joined(self, blocks: list[Tensor], axis: int) -> Tensor:
        return blocks[0] if self.ungroup is None else torch.cat(blocks, axis).index_select(axis, self.ungroup)
