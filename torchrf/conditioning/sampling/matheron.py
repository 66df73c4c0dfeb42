"""Matheron's rule as a basis."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes, combine
from torchrf._core.caching import cached
from torchrf._core.execution import readable
from torchrf._core.memory import TABLE_LIMIT, chunks
from torchrf._core.point_sets import PointSets
from torchrf.conditioning.sampling.conditioned import Conditioned
from torchrf.conditioning.sampling.corrected import PosteriorBasis
from torchrf.conditioning.sampling.enclosing import EnclosingDomain
from torchrf.conditioning.sampling.subgrid import SubgridBasis
from torchrf.conditioning.solvers.sparse.system import SparseSystem
from torchrf.conditioning.solvers.system import Coefficients
from torchrf.conditioning.solvers.term import TermSystem
from torchrf.conditioning.solvers.variances import standard_deviation
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.domains import FiniteDomain, Grid, LonLatGrid
from torchrf.expansions import Basis
from torchrf.expansions.base import values_on
from torchrf.expansions.lattice.synthesis import LatticeBasis
from torchrf.expansions.nugget import NuggetBasis
from torchrf.expansions.outputs import OutputBasis
from torchrf.expansions.sum_basis import SumBasis
from torchrf.io import stored
from torchrf.matrices import KernelMatrix
from torchrf.operators import Functionals, functionals

# Past this many observations, a variance's deviation from the posterior's is estimated from the heaviest observations.
_EXACT = 2048


@stored(
    "basis/pathwise",
    objects="observations=observed prior target enclosing_domain=enclosing",
    numbers="noisy coarse",
    caches="table_cache gap_cache",
)
class PathwiseBasis(PosteriorBasis):
    """Matheron's rule: a prior path, plus the kriging of what it and a draw of the noise miss of the data.

    z holds the prior's coefficients, then, if `noisy`, one for each observation.

    Args:
        posterior: The posterior.
        prior: A basis on `enclosing`, a domain that holds the field's and the data.
        target: The covariance that `prior` stands for.
        enclosing: Its domain, and where the field's points lie in that.
        noisy: Whether errors are drawn.
        coarse: Whether the prior may be drawn in float32.
    """

    def __init__(
        self,
        posterior: Conditioned,
        prior: Basis,
        target: Covariance,
        enclosing: EnclosingDomain,
        noisy: bool,
        coarse: bool,
    ) -> None:
        self.observed = posterior.observed
        super().__init__(posterior, prior.size + noisy * len(self.observed))
        self.batch_shape = broadcast_shapes(self.batch_shape, prior.batch_shape)
        self.prior, self.target, self.enclosing = prior, target, enclosing
        self.noisy, self.coarse = noisy, coarse
        self.table_cache: KernelMatrix | None = None
        self.gap_cache: Tensor | None = None

    @property
    def _nugget(self) -> NuggetBasis | None:
        return next(filter(None, map(_nugget_of, self._scalar_priors)), None)

    @property
    def _scalar_priors(self) -> list[Basis]:
        return self.prior.parts if isinstance(self.prior, OutputBasis) else [self.prior]

    @property
    def continuous(self) -> Basis:
        """The prior without its nugget."""
        parts = [_without_nugget(part) for part in self._scalar_priors]
        return OutputBasis(self.prior.kernel, parts) if isinstance(self.prior, OutputBasis) else parts[0]

    def _placed(self, at: Functionals) -> Functionals:
        """In float64 and, under a nugget, on the very points that they stand for, which kriging compares exactly."""
        if self._nugget and at.is_pointwise:
            return Functionals.of_output(self._nugget.sites.find(at.points)[1], at.stencils[0].output)
        return at.to(self.posterior.dtype)

    def _own(self, z: Tensor) -> Tensor:
        """The prior's coefficients: in float64, unless its tolerance leaves room for z's rounding."""
        own = z[..., : self.prior.size]
        return own if self.coarse else own.to(self.posterior.dtype)

    def prepare(self, z: Tensor) -> tuple[Any, Coefficients]:
        state = self.prior.prepare(self._own(z))
        return state, self._correction(self.observed.map(lambda part: self.prior.evaluate(state, part)), z)

    def _correction(self, at_data: Tensor, z: Tensor) -> Coefficients:
        system, at_data = self.posterior.system, at_data.to(self.posterior.dtype)
        if isinstance(system, TermSystem) and not system.white:
            at_data = at_data + combine(z[..., self.prior.size :].to(at_data), system.error_root())
        elif self.noisy:
            at_data = at_data + z[..., self.prior.size :] * standard_deviation(system.noise())
        return self.posterior.fit - system.coefficients(at_data)

    def evaluate(self, prepared: tuple[Any, Coefficients], at: Functionals) -> Tensor:
        at = self._placed(at)
        return self._corrected(self.prior.evaluate(prepared[0], at), prepared[1], at)

    def evaluate_sets(self, prepared: tuple[Any, Coefficients], at: Functionals, sets: PointSets) -> Tensor:
        at = self._placed(at)
        return self._corrected(self.prior.evaluate_sets(prepared[0], at, sets), prepared[1], at, sets)

    def values(self, z: Tensor, domain: FiniteDomain) -> Tensor | None:
        if self.outputs:
            return None
        enclosing, at = self.enclosing, functionals(domain.exact_points)
        if isinstance(enclosing.domain, Grid):
            state, function = self.prepare(z)
            values = _on_grid(self.prior, state, enclosing, at)
        elif isinstance(enclosing.domain, FiniteDomain) and enclosing.locations is not None:
            everywhere = values_on(self.prior, self._own(z), enclosing.domain)
            values = everywhere[..., enclosing.nodes]
            function = self._correction(everywhere[..., enclosing.locations], z)
        elif isinstance(enclosing.domain, LonLatGrid) and not self._nugget:
            values = values_on(self.prior, self._own(z), enclosing.domain).flatten(-2)
            function = self.prepare(z)[1]
        else:
            return None
        posterior = self.posterior
        if isinstance(posterior.system, SparseSystem):
            return self._corrected(values, function, at).unflatten(-1, domain.shape)
        matrix = cached(self, "table_cache", lambda: self._to_nodes(domain), reusable=readable(values))
        values = values + matrix.apply(function.kernel) + posterior.prior_mean(at)
        if posterior.system.contrasts.drift_size:
            values = values + function.drift @ posterior.drift(at).mT
        return values.unflatten(-1, domain.shape)

    def _to_nodes(self, domain: FiniteDomain) -> KernelMatrix:
        fits = len(self.observed) * domain.size * math.prod(self.posterior.batch_shape) <= TABLE_LIMIT
        at, storage = functionals(domain.exact_points), 8 * TABLE_LIMIT * fits
        # Storing the matrix costs more than using it saves, so a single draw goes without.
        return KernelMatrix(self.posterior.prior, at, self.observed, storage=storage, patience=1, lazy=True)

    def gap(self, a: FunctionalList, b: FunctionalList) -> Tensor:
        """The prior paths' covariance less the kernel."""

        def block(left: Functionals) -> Tensor:
            return b.map(lambda right: self.prior.covariance(left, right) - self.target(left, right))

        return a.map(block, -2)

    def deviation(
        self, a: FunctionalList, left: Tensor, b: FunctionalList, right: Tensor, observed: FunctionalList
    ) -> Tensor:
        """The paths' covariance less the posterior's, for two sets of targets with their weights on `observed`."""
        to_data = self.gap(a, observed)
        from_data = to_data.mT if a is b else self.gap(observed, b)
        return self.gap(a, b) - left @ from_data - (to_data - left @ self.data_gap(observed)) @ right.mT

    def data_gap(self, observed: FunctionalList) -> Tensor:
        """`gap` among observations, which is kept for the data's own."""
        reusable = (
            observed is self.observed and not torch.is_grad_enabled() and readable(observed.parts[0].points)
        )
        return cached(self, "gap_cache", lambda: self.gap(observed, observed), reusable=reusable)

    def features(self, at: Functionals) -> Tensor:
        """By the adjoint of the corrected prior: one transform for each functional, and none for the observations."""
        at, prior = self._placed(at), self.prior
        weights, pieces = self.posterior.weights(at), []
        for block in chunks(len(at), prior.size * math.prod(prior.batch_shape) // 4, at.points.device):

            def corrected(z: Tensor, block: slice = block) -> Tensor:
                state = prior.prepare(z)
                at_data = self.observed.map(functools.partial(prior.evaluate, state)).movedim(0, -2)
                own = prior.evaluate(state, at[block]).diagonal(dim1=0, dim2=-1)
                return (own - torch.linalg.vecdot(weights[..., block, :], at_data)).sum()

            zeros = weights.new_zeros(len(at[block]), *weights.shape[:-2], prior.size)
            pieces.append(_gradient(corrected, zeros).movedim(0, -1))
        features, system = torch.cat(pieces, -1), self.posterior.system
        if isinstance(system, TermSystem) and not system.white:
            return torch.cat([features, -system.error_root() @ weights.mT], -2)
        if self.noisy:
            return torch.cat([features, -(weights * standard_deviation(system.noise())[..., None, :]).mT], -2)
        return features

    @property
    def has_subgrid(self) -> bool:
        """A sub-grid correction has no covariance in closed form."""
        parts = map(_without_nugget, self._scalar_priors)
        return any(
            isinstance(part.parts[0] if isinstance(part, SumBasis) else part, SubgridBasis) for part in parts
        )

    def covariance(self, left: Functionals, right: Functionals) -> Tensor:
        if self.outputs and left.is_values:
            first = Functionals.interleaved(left.points, self.outputs)
            return self.covariance(
                first, first if right is left else Functionals.interleaved(right.points, self.outputs)
            )
        if self.has_subgrid:
            return super().covariance(left, right)
        posterior, same = self.posterior, right is left
        left = self._placed(left)
        right = left if same else self._placed(right)
        wanted = posterior.system.covariance(left, posterior.drift(left), right, posterior.drift(right))
        a = FunctionalList([left])
        b = a if same else FunctionalList([right])
        return wanted + self.deviation(a, posterior.weights(left), b, posterior.weights(right), self.observed)

    def variance(self, at: Functionals) -> Tensor:
        if self.has_subgrid:
            return super().variance(at) + self._padding(at)
        at = self._placed(at)
        whole = len(self.observed) <= _EXACT
        shared = self.data_gap(self.observed) if whole else None
        pieces = []
        for block in chunks(len(at), 2**10 if whole else 2**13, at.points.device):
            part, observed, weights = at[block], self.observed, self.posterior.weights(at[block])
            if not whole:
                observed, kept = observed.heaviest(weights, _EXACT // 2)
                weights = weights[..., kept]
            among = self.gap(observed, observed) if shared is None else shared
            through = torch.linalg.vecdot(
                weights, weights @ among - 2 * self.gap(FunctionalList([part]), observed)
            )
            pieces.append(self.prior.variance(part) - self.target.diagonal(part) + through)
        return self.posterior.diagonal(at) + torch.cat(pieces, -1)


def _nugget_of(basis: Basis) -> NuggetBasis | None:
    last = basis.parts[-1] if isinstance(basis, SumBasis) else None
    return last if isinstance(last, NuggetBasis) else None


def _without_nugget(basis: Basis) -> Basis:
    return basis.parts[0] if isinstance(basis, SumBasis) and _nugget_of(basis) else basis


def _gradient(function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    """Planning goes without `torch.func`, whose first use takes over a second."""
    if torch.is_grad_enabled() or torch.is_inference_mode_enabled() or not readable(z):
        return torch.func.grad(function)(z)
    with torch.enable_grad():
        return torch.autograd.grad(function(z.requires_grad_()), z)[0]


def _on_grid(basis: Basis, state: Any, enclosing: EnclosingDomain, at: Functionals) -> Tensor:
    """A prepared prior on the field's own nodes, `at`."""
    assert isinstance(enclosing.domain, Grid)
    if isinstance(basis, SumBasis):
        first, *others = (
            _on_grid(part, own, enclosing, at) for part, own in zip(basis.parts, state, strict=True)
        )
        return sum(others, first)
    if isinstance(basis, NuggetBasis) and basis.sites.grid is not None:
        return basis.values(state, basis.sites.grid).flatten(-enclosing.domain.dim)
    if isinstance(basis, SubgridBasis):
        return _on_grid(basis.base, state[0], enclosing, at)
    if isinstance(basis, LatticeBasis) and basis.lattice.shape == enclosing.domain.shape:
        dim = enclosing.domain.dim
        return basis.lattice.on_nodes(state, enclosing.nodes, (0,) * dim).flatten(-dim)
    return basis.evaluate(state, at)
