"""Lists of functionals of several kinds: the data of a posterior, or the centres of a basis."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from torchrf._core.devices import precise_dtype
from torchrf.covariance.base import Covariance
from torchrf.io import stored
from torchrf.operators import Functionals
from torchrf.operators.partials import multi_indices, partial_at


@stored("operator/functional_list", objects="parts", tensors="order?")
class FunctionalList:
    """n functionals in a given order, held in parts that each have one operator, so that a kernel takes each whole.

    Args:
        parts: At least one. Any may be empty.
        kinds: For each functional, the part that it is in, `(n,)`. By default the parts follow one another.

    Attributes:
        order: Where each functional is when the parts are laid end to end; None if that is the list's own order.
    """

    def __init__(self, parts: list[Functionals], kinds: Tensor | None = None) -> None:
        self.parts = parts
        self.order = None if kinds is None or len(parts) == 1 else kinds.argsort(stable=True).argsort()

    @classmethod
    def partials(cls, points: Tensor, order: int, outputs: int | None = None) -> "FunctionalList":
        """Every partial derivative up to an order at every point, in full precision. The values come first.

        With several outputs, each derivative has a part for each of them.
        """
        points, each = points.to(precise_dtype(points.device)), range(outputs) if outputs else [None]
        return cls(
            [partial_at(points, index, j) for index in multi_indices(points.shape[1], order) for j in each]
        )

    def __len__(self) -> int:
        return sum([len(part) for part in self.parts])

    @property
    def points(self) -> Tensor:
        return self.map(lambda part: part.points, 0)

    @property
    def kinds(self) -> Tensor:
        numbers = [
            part.points.new_full((len(part),), k, dtype=torch.long) for k, part in enumerate(self.parts)
        ]
        return self.joined(numbers)

    @property
    def is_values(self) -> bool:
        return all(part.is_values for part in self.parts)

    @property
    def is_pointwise(self) -> bool:
        return all(part.is_pointwise for part in self.parts)

    def merged(self) -> Functionals:
        """A list that `is_pointwise` as one item, which can be indexed by tiles."""
        if self.is_values:
            return Functionals(self.points)
        kinds = self.kinds
        outputs = kinds.new_tensor([part.stencils[0].output for part in self.parts])
        return Functionals.of_output(self.points, outputs[kinds])

    def locations(self) -> Tensor:
        """Every point that is touched, part by part."""
        return torch.cat([part.locations() for part in self.parts])

    def __getitem__(self, index: Tensor | slice) -> "FunctionalList":
        if len(self.parts) == 1:
            return FunctionalList([self.parts[0][index]])
        kinds = self.kinds
        return self.take(self.by_part(torch.arange(len(self), device=kinds.device)[index]), kinds[index])

    def by_part(self, index: Tensor) -> list[Tensor]:
        """Positions in the list, as positions in each part. This reads values, and `take` does not."""
        places = index if self.order is None else self.order[index]
        ends = itertools.accumulate(map(len, self.parts), initial=0)
        return [places[(places >= start) & (places < end)] - start for start, end in itertools.pairwise(ends)]

    def take(self, by_part: list[Tensor], kinds: Tensor | None = None) -> "FunctionalList":
        """Some functionals of each part."""
        return FunctionalList([part[index] for part, index in zip(self.parts, by_part, strict=True)], kinds)

    def heaviest(self, weights: Tensor, count: int) -> tuple["FunctionalList", Tensor]:
        """The functionals that get the largest of the weights `(..., n)`, and their positions."""
        kept = weights.detach().abs().reshape(-1, len(self)).amax(0).topk(count).indices.sort().values
        return self[kept], kept

    def __add__(self, other: "FunctionalList") -> "FunctionalList":
        """Both lists. Their parts must have the same operators, with constant coefficients, as `partials` do."""
        pairs = zip(self.parts, other.parts, strict=True)
        parts = [Functionals(torch.cat([a.points, b.points]), a.stencils) for a, b in pairs]
        return FunctionalList(parts, torch.cat([self.kinds, other.kinds]))

    def moved(self, points: Tensor) -> "FunctionalList":
        """The same operators at other points, `(n, d)`."""
        kinds = self.kinds
        parts = [Functionals(points[kinds == k], part.stencils) for k, part in enumerate(self.parts)]
        return FunctionalList(parts, kinds)

    def map(self, function: Callable[[Functionals], Tensor], dim: int = -1) -> Tensor:
        """`function` of each part, with one entry along `dim` for each functional."""
        return self.joined(
            [function(part) for part in self.parts if len(part)] or [function(self.parts[0])], dim
        )

    def joined(self, pieces: list[Tensor], dim: int = -1) -> Tensor:
        """Results that run through the parts in turn, in the list's order."""
        whole = pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim)
        return whole if self.order is None else whole.index_select(dim, self.order)

    def against(self, covariance: Covariance, other: "FunctionalList | Functionals") -> Tensor:
        """The covariance of these functionals with others, `(*batch, n, len(other))`."""
        if isinstance(other, FunctionalList):
            return other.map(lambda part: self.against(covariance, part))
        return self.map(lambda part: covariance(part, other), -2)

    def variances(self, covariance: Covariance) -> Tensor:
        """Their own variances, `(*batch, n)`."""
        return self.map(covariance.diagonal)


def distinct(points: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct points, and each point's place among them. Many times faster than `unique(dim=0)`."""
    order = torch.arange(len(points), device=points.device)
    for column in points.unbind(1)[::-1]:
        order = order[column[order].argsort(stable=True)]
    ranked = points[order]
    new = (ranked != ranked.roll(1, 0)).any(1)
    new[:1] = True
    return ranked[new], torch.empty_like(order).index_copy_(0, order, new.cumsum(0) - 1)
