"""What a sampler is asked (`Request`), what it plans (`Expansion`) and what it draws with (`Basis`).

Expansions and bases are plain objects of tensors and Python values. That is how they are moved, copied and
saved without code of their own. Attributes whose names end in `_cache` are dropped on the way.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchrf._core.memory import MEMORY_LIMIT, chunks
from torchrf._core.point_sets import PointSets
from torchrf.coefficients import Law
from torchrf.covariance import Covariance
from torchrf.domains import Domain, FiniteDomain
from torchrf.errors import ToleranceError
from torchrf.expansions import budget
from torchrf.io import stored
from torchrf.operators import Functionals, MultiIndex, functionals
from torchrf.operators.partials import partial_at


@stored("report/accuracy", numbers="error is_bound increments")
@dataclass(frozen=True)
class Accuracy:
    """How far the paths' covariance is from the kernel, before rounding to the field's dtype.

    Attributes:
        error: The largest difference on the domain, relative to the largest variance there. It covers the
            derivatives that were asked for, each relative to its own variance.
        is_bound: Whether `error` is a bound rather than an estimate.
        increments: On a Grid, the largest relative error in the variance of a difference of neighbours.
    """

    error: float
    is_bound: bool
    increments: float = 0.0

    def times(self, factor: float) -> "Accuracy":
        """Both errors, that much larger."""
        return Accuracy(factor * self.error, self.is_bound, factor * self.increments)

    @staticmethod
    def worst(accuracies: Iterable["Accuracy"]) -> "Accuracy":
        """The worst of several, with NaN counted as infinite."""
        found = list(accuracies)
        errors = [math.inf if math.isnan(a.error) else a.error for a in found]
        increments = [math.inf if math.isnan(a.increments) else a.increments for a in found]
        return Accuracy(max(errors), all(a.is_bound for a in found), max(increments))


@dataclass(frozen=True)
class Request:
    """The job that a method plans for.

    Attributes:
        members: Unbatched covariances in float64, without gradients: one for each member of the kernel's
            batch and each sampled value of `ranges`. One plan must serve them all. On a periodic Grid they
            are `Wrapped`.
        normal: Whether the coefficients are Gaussian.
        varying: Whether parameters will vary under a fixed z, as in inference.
        erratic: Whether the members differ as cosines of different periods do, so that points which suit each
            of them can alias one in between.
        conditioned: Whether the paths are for a posterior.
        fixed_basis: Whether only a fixed basis will do.
        findings: What one step of planning keeps for the next. Derived requests share it, so keys must say it all.
    """

    members: tuple[Covariance, ...]
    domain: Domain
    tol: float = 1e-3
    derivatives: int = 0
    memory_limit: float = MEMORY_LIMIT
    progress: bool = False
    normal: bool = True
    varying: bool = False
    erratic: bool = False
    conditioned: bool = False
    fixed_basis: bool = False
    findings: dict[Any, Any] = field(default_factory=dict, compare=False, repr=False)

    @property
    def rounding(self) -> float:
        """What the field's dtype adds to every error; on a periodic Grid, also the end of the wrapped sum."""
        wrapping = budget.WRAPPING * self.tol if self.domain.periodic else 0
        dtype = self.domain.dtype
        return torch.finfo(dtype).eps * (8 if dtype == torch.float32 else 64) + wrapping

    @property
    def smoothness(self) -> float:
        """That of the roughest member."""
        return min(member.smoothness for member in self.members)

    @property
    def target(self) -> float:
        """The part of `tol` that a method may spend."""
        return self.tol - self.rounding

    @property
    def increment_target(self) -> float:
        """Just under 1% at the default `tol` and below; a looser `tol` loosens it."""
        return budget.NEIGHBOR_SHARE * max(budget.NEIGHBOR_ERROR, budget.NEIGHBOR_ERROR_PER_TOL * self.tol)

    @property
    def smallest_increment(self) -> float:
        """The least variance of a difference, relative to the field's, that the dtype resolves."""
        return budget.SMALLEST_INCREMENT[self.domain.dtype]

    def accepts(self, accuracy: Accuracy) -> bool:
        """Whether this accuracy meets `tol` and the rule for neighbours."""
        return accuracy.error <= self.target and accuracy.increments <= self.increment_target

    def with_margin(self, accuracy: Accuracy) -> Accuracy:
        """The accuracy that a new plan answers for: a little worse, where the error was only sampled."""
        if accuracy.is_bound and not self.varying:
            return accuracy
        return replace(accuracy, error=budget.ESTIMATE_MARGIN * accuracy.error)

    def excess(self, accuracy: Accuracy) -> float:
        """The factor by which a new plan misses `tol` or the rule for neighbours; at most 1 if it meets both."""
        worst = Accuracy.worst([self.with_margin(accuracy)])
        return max(worst.error / self.target, worst.increments / self.increment_target)

    def out_of_reach(self, method: str, accuracy: Accuracy, remedy: str) -> ToleranceError:
        """The error to raise when `accuracy` is the best that a method can do."""
        reached = f"it reached an error of {accuracy.error + self.rounding:.3g}"
        if accuracy.increments > self.increment_target:
            reached += f", with differences of neighbouring nodes {accuracy.increments:.1%} off in variance"
        return ToleranceError(f"method {method!r} cannot reach tol={self.tol:g}: {reached}; {remedy}")


class Basis:
    """The functions w₁ … wₘ at given parameter values. It never changes once it is made.

    Leading axes of `z` broadcast against `batch_shape`. Results may be in any float dtype; `Path` casts them.

    Attributes:
        any_grid: Whether `values` serves every Grid, not just the field's own.
        outputs: How many outputs the functions have; None if they are scalar.
        guards_products: Whether float32 z is safe from TF32 and autocast. If not, z comes in float64 under those.
        may_narrow: Whether a float32 copy is worth a trial on a device without float64.
    """

    batch_shape: torch.Size
    size: int
    any_grid = False
    guards_products = False
    may_narrow = True
    outputs: int | None = None

    def prepare(self, z: Tensor) -> Any:
        """The work on z `(..., m)` that does not depend on the points. A Path does it once."""
        return z

    def evaluate(self, prepared: Any, at: Functionals) -> Tensor:
        """Σ zₖ wₖ under n functionals, `(..., n)`, in chunks where memory needs it."""
        raise NotImplementedError

    def evaluate_sets(self, prepared: Any, at: Functionals, sets: PointSets) -> Tensor:
        """The same where each group of paths is read at its own block of `at` only; z has all the paths' axes.

        By default the groups take turns, which costs each its own points if `prepare` gives a tensor.
        """
        return sets.one_by_one(
            lambda pick, rows: self.evaluate(
                pick(prepared) if isinstance(prepared, Tensor) else prepared, at[rows]
            )
        )

    def values(self, z: Tensor, domain: FiniteDomain) -> Tensor | None:
        """The values `(..., *domain.shape)` on the field's own points, if there is a faster way to them."""
        return None

    def slopes(self, z: Tensor, domain: FiniteDomain, indices: list[MultiIndex]) -> list[Tensor]:
        """Some partial derivatives on the field's own points, each `(..., *domain.shape)`."""
        state, points = self.prepare(z), domain.exact_points
        return [
            self.evaluate(state, partial_at(points, index)).unflatten(-1, domain.shape) for index in indices
        ]

    def take(self, rows: Tensor) -> "Basis | None":
        """The members at these positions of the flattened batch, if the basis can pick them out."""
        return None

    def features(self, at: Functionals) -> Tensor:
        """Each wₖ under each functional, `(*batch, m, n)`. By default one backward pass per functional."""
        z = at.points.new_zeros(*self.batch_shape, self.size)
        values, pull_back = torch.func.vjp(lambda z: self.evaluate(self.prepare(z), at), z)[:2]
        units = torch.eye(len(at), dtype=values.dtype, device=values.device)
        return torch.stack([pull_back(unit.expand_as(values))[0] for unit in units], -1)

    def covariance(self, left: Functionals, right: Functionals) -> Tensor:
        """Σ left(wₖ) right(wₖ), `(*batch, n1, n2)`."""
        first = self.features(left)
        return first.mT @ (first if right is left else self.features(right))

    def variance(self, at: Functionals) -> Tensor:
        """The diagonal of `covariance`, `(*batch, n)`."""
        blocks = chunks(len(at), self.size * math.prod(self.batch_shape) // 8, at.points.device)
        return torch.cat([self.features(at[rows]).square().sum(-2) for rows in blocks], -1)

    def resolved_variance(self, at: Functionals) -> Tensor:
        """`variance`, or a cheaper figure that shows as well where the basis is too coarse."""
        return self.variance(at)


def values_on(basis: Basis, z: Tensor, domain: FiniteDomain) -> Tensor:
    """The values `(..., *domain.shape)` on a field's own points, by the basis's fastest route; any outputs last."""
    values = basis.values(z, domain)
    if values is None and basis.outputs:
        state, points = basis.prepare(z), domain.exact_points
        each = [basis.evaluate(state, Functionals.of_output(points, j)) for j in range(basis.outputs)]
        values = torch.stack(each, -1).unflatten(-2, domain.shape)
    elif values is None:
        values = basis.evaluate(basis.prepare(z), functionals(domain.points)).unflatten(-1, domain.shape)
    return values


class Expansion:
    """A plan: everything about a sampler that does not change with the kernel's parameters.

    A subclass that sets `method`, in a module of this package, is found by that name.

    Attributes:
        method: The name that `RandomField(method=)` takes.
        num_coefficients: m, the length of z.
        fixed_size: Whether the user set the size, so that the error is stated rather than enforced.
        least_cost: A floor under `cost`, which spares `"auto"` the estimate where another method is below it.
        linear: Whether paths are linear in z, up to an error that counts toward `tol`.
        fixed_basis: False if each path draws its own basis.
        cell_volumes: The volume of white noise that each coefficient stands for, if it does.
        outputs: How many outputs the field has; None if it is scalar.
    """

    method: ClassVar[str]
    num_coefficients: int
    fixed_size = False
    least_cost = 0.0
    linear = True
    fixed_basis = True
    cell_volumes: float | Tensor | None = None
    outputs: int | None = None

    @classmethod
    def supports(cls, request: Request) -> bool:
        """Whether the method serves this kind of kernel on this kind of domain."""
        return cls.obstacle(request) is None

    @classmethod
    def obstacle(cls, request: Request) -> str | None:
        """What the method needs and this job lacks, with a remedy, such as "needs a Grid; use 'auto'"."""
        return None

    @classmethod
    def plan(cls, request: Request) -> tuple[Self, Accuracy]:
        """Plan, and measure the plan over all members. Keyword-only arguments are the method's options.

        The job is one that it `supports`. Raises `ToleranceError` if `tol` is out of reach.
        """
        raise NotImplementedError

    @classmethod
    def cost(cls, request: Request) -> float:
        """Rough seconds for a typical job that it supports, from `costs`; infinite if it is never the best.

        The estimate itself must take no more than a millisecond or two.
        """
        return math.inf

    def basis(self, covariance: Covariance) -> Basis:
        """The basis at these parameter values, batched like them: differentiable, and free of host syncs."""
        raise NotImplementedError

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        """Measure this plan at other parameter values, given as one unbatched covariance."""
        raise NotImplementedError

    def measured(self, request: Request) -> tuple[Self, Accuracy]:
        """This plan, and its worst accuracy over the members."""
        return self, Accuracy.worst(self.accuracy(member, request) for member in request.members)

    def coefficient_law(self, law: Law) -> Law:
        """The law that z really has: Lévy noise follows the volume of the cells."""
        return law.on_cells(self.cell_volumes)

    def draw(
        self, basis: Basis, law: Law, shape: torch.Size, domain: Domain, generator: torch.Generator | None
    ) -> tuple[Basis, Tensor]:
        """A basis and coefficients for paths of leading shape `shape`. Random bases are redrawn here."""
        size = (*shape, self.num_coefficients)
        return basis, self.coefficient_law(law).sample(size, domain.dtype, domain.device, generator)

    def remarks(self) -> str:
        """What the report should add about this plan."""
        return ""
