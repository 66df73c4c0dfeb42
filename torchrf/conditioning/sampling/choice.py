"""The ways to expand a posterior, as candidates for the one chooser.

A method serves either *directly*, on the posterior's own covariance, or *pathwise*: it draws the prior on a domain
that encloses the data too, and kriging corrects each path. On a Grid, a lattice method errs at data between the
nodes, so it is offered several times: on finer grids, and with a sub-grid correction.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import torch

from torchrf._core import work
from torchrf.conditioning.sampling.conditioned import Conditioned
from torchrf.conditioning.sampling.direct import Direct
from torchrf.conditioning.sampling.enclosing import EnclosingDomain, enclosing_domain, enclosing_grid
from torchrf.conditioning.sampling.error_estimate import estimate_for
from torchrf.conditioning.sampling.pathwise import Pathwise, PriorSampler
from torchrf.conditioning.sampling.subgrid import MOST_LOCATIONS, REACH
from torchrf.conditioning.solvers.sparse.system import SparseSystem
from torchrf.conditioning.solvers.term import TermSystem
from torchrf.covariance.outputs import bases_of, differentiates
from torchrf.domains import FiniteDomain, Grid
from torchrf.errors import ToleranceError
from torchrf.expansions import Accuracy, Expansion, Request, budget, costs
from torchrf.expansions.candidate import Candidate
from torchrf.expansions.catalogue import methods_for
from torchrf.expansions.choice import Choice, choose
from torchrf.expansions.nugget import require_drawable
from torchrf.expansions.outputs import scalar_requests
from torchrf.field.refusals import require_reachable

DIRECT = ("newton", "karhunen_loeve")
_ON_LATTICES = ("fft", "convolution", "haar")
_REFINEMENTS = [1, 2, 3, 4, 6, 8, 12, 16]
# From this smoothness on, a spline converges fast, and the nodes around a datum screen off the others poorly.
_SMOOTH = 1.25

_OWN = "a basis of the posterior's own covariance"
_CORRECTED = "prior paths corrected by kriging"
_SUBGRID = _CORRECTED + ", after each datum between the nodes is drawn given the nodes around it"


class PosteriorPlanner:
    """Lists the candidates for a request whose members are `Conditioned`. `noisy` paths draw errors of the data."""

    def __init__(self, request: Request, method: str, options: dict[str, Any], noisy: bool) -> None:
        request = dataclasses.replace(request, conditioned=True)
        self.request, self.options, self.noisy, self.named = request, options, noisy, method != "auto"
        self.methods = methods_for(method, options)
        require_reachable(request)
        self.members = [member for member in request.members if isinstance(member, Conditioned)]
        for member in self.members:
            for base in bases_of(member.prior):
                require_drawable(base, request.domain)
        self.estimates = [estimate_for(member, request) for member in self.members]
        self.member = self.members[0]

    def plan(self) -> Choice:
        candidates = [candidate for method in self.methods for candidate in self._candidates(method)]
        if not candidates:
            method = self.methods[0]
            job = self._on_own_domain.request(self.request, self.members, self.request.tol)
            lack = next(filter(None, map(method.obstacle, scalar_requests(job))), None)
            raise ValueError(f"method {method.method!r} {lack}")
        try:
            choice = choose(self.request, candidates, self.options, self.named)
        except ToleranceError as failure:
            shrunk = min(float(estimate.largest[0]) for estimate in self.estimates)
            raise type(failure)(
                f"the posterior's paths cannot reach tol={self.request.tol:g} of its largest variance, "
                f"{shrunk:.3g}. {failure}"
            ) from None
        unit = "the error is relative to the largest posterior variance"
        return choice._replace(
            reason="; ".join(filter(None, [choice.reason, choice.expansion.remarks(), unit]))
        )

    def _candidates(self, method: type[Expansion]) -> Iterator[Candidate]:
        name, domain = method.method, self.request.domain
        # A nugget gives the posterior's own covariance full rank, and the sparse solver has none to expand.
        direct = not (self.member.prior.has_nugget or isinstance(self.member.system, SparseSystem))
        # The direct methods expand scalar covariances.
        direct = direct and not self.member.outputs
        if name in DIRECT and direct:
            yield self._direct(method)
        elif name in _ON_LATTICES and isinstance(domain, Grid):
            # Each is charged for measuring those before it, which keeps them in order.
            for turn, (prior, subgrid) in enumerate(self._grid_samplers(name, domain), 1):
                yield from self._pathwise(method, prior, turn + subgrid, subgrid)
        elif name == "spherical_harmonics" and domain.sphere_radius is not None:
            # Its paths keep `tol` all over the sphere, so a grid need not be extended to the data.
            if domain.holds(self.member.observed.locations().detach()):
                order = max(self.request.derivatives, self.member.data_order)
                own = EnclosingDomain(domain.to(torch.float64))
                yield from self._pathwise(method, PriorSampler(self.member, own, order, self.noisy))
            elif self.named:
                raise ValueError(f"method {name!r} needs all data on the surface of {domain!r}; use 'auto'")
        else:
            if name == "cholesky" and direct and self._is_dense and method.supports(self.request):
                yield self._factorised(method)
            for prior in self._split_samplers if name == "fft" else self._whole_samplers:
                yield from self._pathwise(method, prior)

    @property
    def _is_dense(self) -> bool:
        return self.member.system.is_dense

    def _direct(self, method: type[Expansion]) -> Candidate:
        """It costs what the prior would at the same absolute error, and more as each entry passes through a solve."""
        request, estimate = self.request, self.estimates[0]
        data = len(self.member.observed) * (1 if self._is_dense else costs.ITERATIVE_SOLVE)
        slowdown = costs.POSTERIOR_ENTRY + costs.POSTERIOR_ENTRY_PER_DATUM * data

        def seconds() -> float:
            # Beside the data, neighbouring nodes differ far less than under the prior, and that too must hold.
            tol = min(request.tol, request.increment_target * estimate.least_increment)
            job = self._on_own_domain.request(request, self.members, tol / self._shrinkage)
            # A search calls the covariance once for each pair of partial derivatives.
            calls = costs.DOMAIN_SEARCH * (len(estimate.largest) ** 2 - 1)
            return slowdown * (method.cost(job) + calls)

        def build() -> tuple[Expansion, Accuracy]:
            with work.slower(slowdown):
                return Direct.build(request, self.estimates, method.method, self.options)

        return Candidate(method, seconds, build, _OWN)

    def _factorised(self, method: type[Expansion]) -> Candidate:
        solves = 2 * costs.MULTIPLY_ADD * self.request.domain.size * len(self.member.observed) ** 2
        build = functools.partial(Direct.factorise, self.request, self.estimates)
        return Candidate(method, lambda: 2 * method.cost(self.request) + solves, build, _OWN)

    def _pathwise(
        self, method: type[Expansion], prior: PriorSampler, measurements: int = 1, subgrid: bool = False
    ) -> Iterator[Candidate]:
        """The candidate, if the method can draw this prior; a named one is left to say why it cannot."""
        request, name, system = self.request, method.method, self.member.system
        if isinstance(system, TermSystem) and not system.can_draw_errors:
            if self.named or self.member.prior.has_nugget:
                raise ValueError(
                    "this term's paths need the other terms drawn at the data, which are too many or too "
                    "ill-conditioned for that; a term without a nugget can use method='newton'"
                )
            return
        share = budget.PRIOR
        if name in _ON_LATTICES and not isinstance(request.domain, Grid):
            # Between its nodes a lattice errs at the data too, so it will be tightened and measured again.
            share, measurements = budget.PRIOR_BETWEEN_NODES, measurements + 1

        def seconds() -> float:
            job = prior.request(request, self.members, share * request.tol / self._shrinkage)
            drawing = sum(map(method.cost, scalar_requests(job)))
            return drawing + measurements * sum(estimate.seconds for estimate in self.estimates)

        def build() -> tuple[Expansion, Accuracy]:
            if subgrid:
                prior.add_subgrid(self.members)
            return Pathwise.build(request, self.estimates, name, self.options, prior)

        if self.named or all(
            map(method.supports, scalar_requests(prior.request(request, self.members, request.tol)))
        ):
            yield Candidate(method, seconds, build, _SUBGRID if subgrid else _CORRECTED)

    @functools.cached_property
    def _on_own_domain(self) -> PriorSampler:
        return PriorSampler(
            self.member, EnclosingDomain(self.request.domain), self.request.derivatives, False
        )

    @functools.cached_property
    def _shrinkage(self) -> float:
        """The factor by which the data lower the largest variance, at least 1."""
        return max(1.0, self._on_own_domain.ratio(self.estimates[0]))

    @functools.cached_property
    def _whole_samplers(self) -> list[PriorSampler]:
        return self._samplers(split=False)

    @functools.cached_property
    def _split_samplers(self) -> list[PriorSampler]:
        return self._whole_samplers if self.member.prior.drift_degree < 0 else self._samplers(split=True)

    def _samplers(self, split: bool) -> list[PriorSampler]:
        """Priors on the enclosing domain. Between points, one that leaves out the data's derivatives may do."""
        domain, observed, wanted = self.request.domain, self.member.observed, self.request.derivatives
        needed, enclosing = max(wanted, self.member.data_order), enclosing_domain(domain, observed)
        orders = [needed] if isinstance(domain, FiniteDomain) else sorted({wanted, needed})
        return [PriorSampler(self.member, enclosing, order, self.noisy, split) for order in orders]

    def _grid_samplers(self, name: str, grid: Grid) -> list[tuple[PriorSampler, bool]]:
        """Priors on grids around the field's own, in the order to try, and whether each gets a sub-grid correction."""

        def sampler(refinement: int = 1, margin: int = 0) -> PriorSampler:
            enclosing = enclosing_grid(grid, self.member.observed, refinement, margin)
            return PriorSampler(self.member, enclosing, self.request.derivatives, self.noisy, name == "fft")

        plain = sampler()
        target = plain.target(self.member)
        is_stationary, is_smooth = target.stationary, target.smoothness >= _SMOOTH
        corrected = []
        if is_stationary and self._allows_subgrid(grid):
            corrected = [(sampler(margin=REACH[grid.dim] + 1), True)]
        refinements = self._promising_refinements(grid, plain) if name == "fft" and is_stationary else [1]
        if not refinements and is_smooth:
            # Close data share a smooth field's error: the forecast overstates it, and the correction cannot mend it.
            refinements, corrected = [4, 8, 16], []
        elif not refinements and self.named and not corrected:
            refinements = [4]
        refined = [(sampler(factor) if factor > 1 else plain, False) for factor in refinements]
        if is_smooth:
            return refined[:2] + corrected + refined[2:]
        # For a rough kernel, the correction costs less than any refinement.
        if 1 in refinements:
            return refined[:1] + corrected + refined[1:]
        return corrected + refined

    def _allows_subgrid(self, grid: Grid) -> bool:
        values_only = not (
            self.request.derivatives or self.member.data_order or differentiates(self.member.prior)
        )
        return (
            values_only and grid.dim in REACH and 0 < len(self.member.observed.locations()) <= MOST_LOCATIONS
        )

    def _promising_refinements(self, grid: Grid, prior: PriorSampler) -> list[int]:
        """The first factors by which to refine a grid that leave its spline a chance at the data."""
        observed = self.member.observed
        if not observed.is_values or self.request.derivatives or not len(observed):
            return [1, 2, 4, 8]
        forecasts = [
            item.spline_errors(prior.target(item.member), grid, _REFINEMENTS) for item in self.estimates
        ]
        errors, allowed = torch.stack(forecasts).amax(0).tolist(), budget.SPLINE_AT_DATA * self.request.target
        return [factor for factor, error in zip(_REFINEMENTS, errors, strict=True) if error <= allowed][:3]
