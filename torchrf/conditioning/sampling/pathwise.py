"""Expanding a posterior by correcting a prior's paths (Matheron's rule; Wilson et al., 2021).

The data shrink the variance and kriging amplifies errors, so the prior needs a tighter tolerance than the posterior.
The first is the posterior's, rescaled; it is then tightened until the posterior error estimate reaches `tol`.
"""

import dataclasses
import functools
import math
from typing import Any, Self

import torch
from torch import Tensor

from torchrf._core.devices import move_like, precise_generator
from torchrf.coefficients import Law
from torchrf.conditioning.sampling.conditioned import Conditioned
from torchrf.conditioning.sampling.direct import PosteriorExpansion
from torchrf.conditioning.sampling.enclosing import EnclosingDomain
from torchrf.conditioning.sampling.error_estimate import ErrorEstimate, estimate_for
from torchrf.conditioning.sampling.intrinsic import remainder, stationary_part
from torchrf.conditioning.sampling.matheron import PathwiseBasis
from torchrf.conditioning.sampling.subgrid import SubgridBasis, SubgridCorrection
from torchrf.covariance import Covariance, Sum
from torchrf.covariance.nugget import is_white, split_nugget
from torchrf.covariance.outputs import MultiOutput, bases_of, map_bases
from torchrf.covariance.sites import Sites, is_single
from torchrf.domains import Box, Domain, FiniteDomain, Grid, LonLatGrid
from torchrf.errors import ToleranceError
from torchrf.expansions import Accuracy, Basis, Expansion, Request, budget
from torchrf.expansions.accuracy import largest_variances
from torchrf.expansions.nugget import NuggetBasis
from torchrf.expansions.outputs import OfOutputs, OutputBasis, plan_outputs
from torchrf.expansions.refinement import refine
from torchrf.expansions.sum_basis import SumBasis
from torchrf.expansions.translates.newton import Newton
from torchrf.field.target import choose_anchors
from torchrf.io import stored
from torchrf.operators import Functionals

# Tightening goes on while each step leaves at most this share of the excess.
_GAIN = 0.7
_TIGHTEST = 1e-13
_KRYLOV = ("lanczos", "chebyshev", "cg", "gradient_scan")


@stored(
    "conditioning/prior_sampler",
    objects="enclosing_domain=enclosing subgrid_correction=subgrid?",
    tensors="anchors? extent",
    numbers="derivatives noisy split errors",
)
class PriorSampler:
    """What a method is asked to draw for pathwise conditioning, and where.

    Kriging removes polynomials, so any positive definite form of a conditionally positive definite kernel
    will do: the anchored one, or, if `split`, a stationary part beside an anchored smooth remainder.

    Args:
        member: Any member of the posterior.
        enclosing: The prior's domain.
        derivatives: The order to which the prior is planned.
        noisy: Whether the observations' errors are drawn.
        stationary: Whether the method needs a stationary kernel.
    """

    def __init__(
        self,
        member: Conditioned,
        enclosing: EnclosingDomain,
        derivatives: int,
        noisy: bool,
        stationary: bool = False,
    ) -> None:
        self.enclosing, self.derivatives, self.noisy = enclosing, derivatives, noisy
        self.anchors = choose_anchors(member.prior, enclosing.domain)
        self.subgrid: SubgridCorrection | None = None
        self.extent = enclosing.domain.upper - enclosing.domain.lower
        self.split = (
            stationary and self.anchors is not None and bool(self.extent.all()) and not member.outputs
        )
        self.split = self.split and stationary_part(self._parts(member)[0], self.extent) is not None
        self.errors = noisy * len(member.observed)

    def _parts(self, member: Conditioned) -> tuple[Covariance, Covariance | None]:
        return split_nugget(member.prior, self.enclosing.domain.dim)

    def target(self, member: Conditioned) -> Covariance:
        """The covariance that the method draws. A nugget is left to coefficients of its own."""
        prior = map_bases(member.prior, lambda base: split_nugget(base, self.enclosing.domain.dim)[0])
        if self.anchors is None:
            return prior
        part = stationary_part(prior, self.extent) if self.split else None
        return prior.anchored(self.anchors) if part is None else part

    def nugget_sites(self, member: Conditioned, domain: Domain) -> Sites | None:
        """Where a nugget has its coefficients: on the field's points and the data's."""
        if not member.prior.has_nugget:
            return None
        if isinstance(self.enclosing.domain, Grid | LonLatGrid):
            return Sites.of(domain, member.observed.locations())
        assert isinstance(self.enclosing.domain, FiniteDomain)
        return Sites(self.enclosing.domain.points, single=is_single(domain))

    def rest(self, member: Conditioned) -> Covariance:
        """What a split leaves to a Newton basis."""
        assert self.anchors is not None
        return remainder(self._parts(member)[0], self.target(member), self.anchors)

    def request(self, request: Request, members: list[Conditioned], tol: float) -> Request:
        changes = {
            "domain": self.enclosing.domain,
            "tol": max(tol, _TIGHTEST),
            "derivatives": self.derivatives,
        }
        return dataclasses.replace(request, members=tuple(map(self.target, members)), **changes)  # type: ignore[arg-type]

    def rest_request(self, job: Request, members: list[Conditioned]) -> tuple[Request, float]:
        """The remainder's request, and its largest variance over that of the part that `job` asks for."""
        box = Box(job.domain.lower, job.domain.upper)
        rest = dataclasses.replace(job, members=tuple(map(self.rest, members)), domain=box)
        share = max(
            float((largest_variances(smooth, rest) / largest_variances(rough, job)).max())
            for smooth, rough in zip(rest.members, job.members, strict=True)
        )
        return dataclasses.replace(rest, tol=min(budget.REMAINDER * job.tol / share, 0.1)), share

    def _variances(self, estimate: ErrorEstimate) -> Tensor:
        job = dataclasses.replace(estimate.request, domain=self.enclosing.domain)
        return largest_variances(self.target(estimate.member), job)

    def ratio(self, estimate: ErrorEstimate) -> float:
        """The prior's largest variance over the posterior's."""
        return float((self._variances(estimate) / estimate.scale).max())

    def growth(self, estimate: ErrorEstimate) -> float:
        """The most by which kriging can multiply the prior's relative error."""
        target, variances = self.target(estimate.member), self._variances(estimate)

        def spread(part: Functionals) -> Tensor:
            own = target.diagonal(part).clamp_min(0)
            return (
                own.clamp_min(variances[part.stencils[0].output or 0]) if part.is_pointwise else own
            ).sqrt()

        return estimate.growth(variances, estimate.member.observed.map(spread))

    def first_tol(self, request: Request, estimates: list[ErrorEstimate], method: str) -> float:
        share = budget.PRIOR_ON_GRID if isinstance(self.enclosing.domain, Grid) else budget.PRIOR
        tol = share * request.target / max(1.0, *map(self.ratio, estimates))
        if self.subgrid is not None or method in _KRYLOV:
            # Here accuracy is cheap and measuring is dear, so the triangle inequality is aimed for.
            safe = budget.PRIOR_BY_BOUND * request.target / max(map(self.growth, estimates))
            tol = min(tol, max(safe, 1e-9))
        return max(tol, _TIGHTEST)

    def add_subgrid(self, members: list[Conditioned]) -> None:
        """Lay out the sub-grid correction, with a jitter that serves all members."""
        assert isinstance(self.enclosing.domain, Grid)
        self.subgrid = SubgridCorrection(self.enclosing.domain, members[0].observed.locations())
        if not len(self.subgrid):
            raise ToleranceError("no datum lies between the nodes")
        needed, leak, _ = zip(*map(self.subgrid_errors, members), strict=True)
        self.subgrid.jitter = 2 * max(needed) + max(leak) + 1e-13

    def corrects(self, base: Covariance) -> bool:
        """Whether a scalar field of the prior gets a sub-grid correction. A nugget alone needs none."""
        return self.subgrid is not None and not is_white(base, self.enclosing.domain.dim)

    def subgrid_errors(self, member: Conditioned) -> tuple[float, ...]:
        """`SubgridCorrection.errors`, the worst of the prior's scalar fields."""
        assert self.subgrid is not None
        pairs = zip(bases_of(member.prior), bases_of(self.target(member)), strict=True)
        found = [self.subgrid.errors(target) for base, target in pairs if self.corrects(base)]
        return tuple(map(max, zip((0.0, 0.0, 0.0), *found, strict=True)))


@stored("expansion/pathwise", objects="remainder=rest? prior [sites?]", numbers="tol")
class Pathwise(PosteriorExpansion):
    """Prior paths by any method on a domain that encloses the field's and the data, corrected by kriging."""

    sites: Sites | None = None

    def __init__(
        self,
        inner: Expansion,
        rest: Newton | None,
        prior: PriorSampler,
        tol: float,
        sites: Sites | None,
        kernel: Covariance,
    ) -> None:
        own, copies = 0, inner.copies if isinstance(inner, OfOutputs) else [1]
        for count, base in zip(copies, bases_of(kernel), strict=True):
            own += count * (
                prior.corrects(base) * len(prior.subgrid or ()) + base.has_nugget * len(sites or ())
            )
        super().__init__(inner, own + (rest.num_coefficients if rest else 0) + prior.errors)
        self.rest, self.prior, self.tol, self.sites = rest, prior, tol, sites

    @classmethod
    def build(
        cls,
        request: Request,
        estimates: list[ErrorEstimate],
        method: str,
        options: dict[str, Any],
        prior: PriorSampler,
    ) -> tuple[Self, Accuracy]:
        """Tighten the prior's tolerance until the posterior's holds, or tightening stops helping."""
        members = [estimate.member for estimate in estimates]
        prior_errors, excesses = [], [math.inf]
        sites = prior.nugget_sites(members[0], request.domain)

        @functools.cache
        def attempt(tol: float) -> tuple[Self, Accuracy]:
            job, rest = prior.request(request, members, tol), None
            inner, reached, _ = plan_outputs(job, method, options)
            if prior.split:
                smooth, share = prior.rest_request(job, members)
                rest, further = Newton.plan(smooth)
                reached = dataclasses.replace(reached, error=reached.error + share * further.error)
            prior_errors.append(reached.error)
            plan = cls(inner, rest, prior, tol, sites, members[0].prior)
            return plan, Accuracy.worst(plan._carried(estimate, reached) for estimate in estimates)

        def tighten(tol: float, accuracy: Accuracy) -> float | None:
            excesses.append(request.excess(accuracy))
            tol = min(tol, 2 * prior_errors[-1] or tol) / min(2 * excesses[-1], 1e3)
            # What the prior's own error cannot explain lies between its nodes, out of its tolerance's reach.
            unexplained = accuracy.error - prior_errors[-1] * max(map(prior.growth, estimates))
            between_nodes = isinstance(prior.enclosing.domain, Grid) and unexplained > request.target
            gains = excesses[-1] < _GAIN * excesses[-2]
            return tol if gains and not between_nodes and tol >= _TIGHTEST else None

        first = prior.first_tol(request, estimates, method)
        if attempt(first)[0].fixed_size:
            return attempt(first)
        remedy = "the data amplify the prior's error; raise tol, or try 'newton'"
        return refine(request, method, attempt, first, tighten, remedy)

    def basis(self, covariance: Covariance) -> PathwiseBasis:
        assert isinstance(covariance, Conditioned)
        return self._conditioned(covariance, self.inner.basis(self.prior.target(covariance)))

    def _conditioned(self, posterior: Conditioned, basis: Basis) -> PathwiseBasis:
        prior, target = self.prior, self.prior.target(posterior)
        coarse = self.tol >= 1e-5 and self.inner.method == "fft" and prior.subgrid is None
        if isinstance(basis, OutputBasis):
            terms = basis.kernel.terms
            each = zip(basis.parts, bases_of(target), bases_of(posterior.prior), strict=True)
            parts, bases = zip(*[self._completed(posterior, *own) for own in each], strict=True)
            target = MultiOutput([term.with_base(base) for term, base in zip(terms, bases, strict=True)])
            basis = OutputBasis(target, list(parts))
        else:
            basis, target = self._completed(posterior, basis, target, posterior.prior)
        return PathwiseBasis(posterior, basis, target, prior.enclosing, prior.noisy, coarse)

    def _completed(
        self, posterior: Conditioned, basis: Basis, target: Covariance, whole: Covariance
    ) -> tuple[Basis, Covariance]:
        """A scalar field's basis and covariance, with what the method left out of the `whole` prior."""
        prior = self.prior
        if prior.subgrid is not None and prior.corrects(whole):
            assert isinstance(prior.enclosing.domain, Grid)
            basis = SubgridBasis(basis, prior.enclosing.domain, prior.subgrid, target)
        if self.rest is not None:
            rest = prior.rest(posterior)
            basis, target = SumBasis([basis, self.rest.basis(rest)]), Sum([target, rest])
        if self.sites is not None and whole.has_nugget:
            white = split_nugget(whole, prior.enclosing.domain.dim)[1]
            assert white is not None
            basis, target = SumBasis([basis, NuggetBasis(white, self.sites)]), Sum([target, white])
        return basis, target

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        assert isinstance(member, Conditioned)
        if self.sites is not None and not self.sites.holds(member.observed.locations()):
            return Accuracy(math.inf, False)
        job = self.prior.request(request, [member], self.tol)
        reached = self.inner.accuracy(job.members[0], job)
        if self.rest is not None:
            smooth, share = self.prior.rest_request(job, [member])
            further = self.rest.accuracy(smooth.members[0], smooth)
            reached = dataclasses.replace(reached, error=reached.error + share * further.error)
        return self._carried(estimate_for(member, request), reached)

    def draw(
        self, basis: Basis, law: Law, shape: torch.Size, domain: Domain, generator: torch.Generator | None
    ) -> tuple[Basis, Tensor]:
        if self.fixed_basis:
            return super().draw(basis, law, shape, domain, generator)
        assert isinstance(basis, PathwiseBasis)
        enclosing = self.prior.enclosing.domain
        drawn, z = self.inner.draw(basis.continuous, law, shape, enclosing, precise_generator(generator))
        others = law.sample(
            (*shape, self.num_coefficients - z.shape[-1]), domain.dtype, domain.device, generator
        )
        return self._conditioned(basis.posterior, drawn), torch.cat([move_like(z, others), others], -1)

    def _carried(self, estimate: ErrorEstimate, reached: Accuracy) -> Accuracy:
        """The posterior's accuracy, given the prior's: by the triangle inequality if that does, else measured."""
        prior, request, member = self.prior, estimate.request, estimate.member
        error, increments = reached.error, reached.increments
        holds_at_data = member.data_order <= prior.derivatives and not isinstance(
            prior.enclosing.domain, Grid
        )
        if prior.subgrid is not None:
            needed, leak, total = prior.subgrid_errors(member)
            if not needed < prior.subgrid.jitter:
                return Accuracy(math.inf, False)
            error, holds_at_data = total**2 * error + total * leak + prior.subgrid.jitter, True
        error *= prior.growth(estimate)
        if prior.enclosing.domain.spacing is None:
            # The prior was planned with no rule for neighbours. An increment's variance has four terms.
            increments = 4 * error / estimate.least_increment
        if holds_at_data and request.excess(Accuracy(error, False, increments)) <= 1:
            return Accuracy(error, False, increments)
        measured = estimate.measure(self.basis(member))
        return dataclasses.replace(measured, error=max(measured.error, reached.error * prior.ratio(estimate)))
