"""Expanding a posterior by correcting a prior's paths."""

import dataclasses
import math
from typing import Any, Self

import torch
from torch import Tensor

from torchrf.coefficients import Law
from torchrf.conditioning.sampling.conditioned import Conditioned
from torchrf.conditioning.sampling.direct import PosteriorExpansion
from torchrf.conditioning.sampling.enclosing import Cover
from torchrf.conditioning.sampling.error_estimate import Survey
from torchrf.conditioning.sampling.intrinsic import remainder, stationary_part
from torchrf.conditioning.sampling.matheron import PathwiseBasis
from torchrf.conditioning.sampling.subgrid import PatchedBasis, Patches
from torchrf.covariance import Covariance, Sum
from torchrf.domains import Box, Domain, Grid
from torchrf.expansions import Accuracy, Basis, Expansion, Request
from torchrf.expansions.base import SumBasis
from torchrf.expansions.translates.newton import Newton
from torchrf.expansions.translates.power import largest_variances
from torchrf.field.planning import choose_anchors, make_plan
from torchrf.io import stored
from torchrf.operators import Functionals

# An estimate is accepted with this much room, since it is taken on probes.
_MARGIN = 1.25
_TIGHTENINGS = 4
_TIGHTEST = 1e-13
_KRYLOV = ("lanczos", "chebyshev", "cg", "gradient_scan")


@stored(
    "conditioning/prior_sampler",
    objects="enclosing_domain=cover subgrid_correction=patches?",
    tensors="anchors? extent",
    numbers="derivatives noisy split errors",
)
class Prior:
    """What a method is asked to draw for pathwise conditioning, and where.

    Kriging removes polynomials, so any positive definite form of a conditionally positive definite kernel
    will do: the anchored one, or, if `split`, a stationary part beside an anchored smooth remainder.

    Args:
        member: Any member of the posterior.
        cover: The prior's domain.
        derivatives: The order to which the prior is planned.
        noisy: Whether the rows' errors are drawn.
        stationary: Whether the method needs a stationary kernel.
    """

    def __init__(
        self, member: Conditioned, cover: Cover, derivatives: int, noisy: bool, stationary: bool = False
    ) -> None:
        self.cover, self.derivatives, self.noisy = cover, derivatives, noisy
        self.anchors = choose_anchors(member.prior, cover.domain)
        self.patches: Patches | None = None
        self.extent = cover.domain.upper - cover.domain.lower
        self.split = stationary and self.anchors is not None and bool(self.extent.all())
        self.split = self.split and stationary_part(member.prior, self.extent) is not None
        self.errors = noisy * len(member.system.contrasts.rows)

    def target(self, member: Conditioned) -> Covariance:
        """The covariance that the method draws."""
        if self.anchors is None:
            return member.prior
        part = stationary_part(member.prior, self.extent) if self.split else None
        return member.prior.anchored(self.anchors) if part is None else part

    def rest(self, member: Conditioned) -> Covariance:
        """What a split leaves to a Newton basis."""
        assert self.anchors is not None
        return remainder(member.prior, self.target(member), self.anchors)

    def request(self, request: Request, members: list[Conditioned], tol: float) -> Request:
        changes = {"domain": self.cover.domain, "tol": max(tol, _TIGHTEST), "derivatives": self.derivatives}
        return dataclasses.replace(request, members=tuple(map(self.target, members)), **changes)  # type: ignore[arg-type]

    def rest_request(self, job: Request, members: list[Conditioned]) -> tuple[Request, float]:
        """The remainder's request, and its largest variance over that of the part that `job` asks for."""
        box = Box(job.domain.lower, job.domain.upper)
        rest = dataclasses.replace(job, members=tuple(map(self.rest, members)), domain=box)
        share = max(
            float((largest_variances(smooth, rest) / largest_variances(rough, job)).max())
            for smooth, rough in zip(rest.members, job.members, strict=True)
        )
        return dataclasses.replace(rest, tol=min(0.2 * job.tol / share, 0.1)), share

    def serves(self, member: Conditioned) -> bool:
        """Whether the prior's own promise covers every row."""
        order = max(part.order for part in member.system.contrasts.rows.parts)
        return order <= self.derivatives and not isinstance(self.cover.domain, Grid)

    def _variances(self, survey: Survey) -> Tensor:
        job = dataclasses.replace(survey.request, domain=self.cover.domain)
        return largest_variances(self.target(survey.member), job)

    def ratio(self, survey: Survey) -> float:
        """The prior's largest variance over the posterior's."""
        return float((self._variances(survey) / survey.scale).max())

    def growth(self, survey: Survey) -> float:
        """The most by which kriging can multiply the prior's relative error."""
        target, variances = self.target(survey.member), self._variances(survey)

        def spread(part: Functionals) -> Tensor:
            own = target.diagonal(part).clamp_min(0)
            return (own.clamp_min(variances[0]) if part.is_values else own).sqrt()

        return survey.growth(variances, survey.member.system.contrasts.rows.map(spread))

    def first_tol(self, request: Request, surveys: list[Survey], method: str) -> float:
        # On a Grid the spline at the data takes much of the error, and accuracy on the nodes is cheap.
        share = 0.1 if isinstance(self.cover.domain, Grid) else 0.5
        tol = share * request.target / max(1.0, *[self.ratio(survey) for survey in surveys])
        if self.patches is not None or method in _KRYLOV:
            # Here accuracy is cheap and measuring is dear, so the triangle inequality is aimed for.
            safe = request.target / (4 * _MARGIN * max(self.growth(survey) for survey in surveys))
            tol = min(tol, max(safe, 1e-9))
        return max(tol, _TIGHTEST)


@stored("expansion/pathwise", objects="remainder=rest? prior", numbers="tol")
class Pathwise(PosteriorExpansion):
    """Prior paths by any method on a cover of the domain and the data, corrected by kriging."""

    def __init__(self, inner: Expansion, rest: Newton | None, prior: Prior, tol: float) -> None:
        patches = 0 if prior.patches is None else len(prior.patches)
        super().__init__(inner, patches + (rest.num_coefficients if rest else 0) + prior.errors)
        self.rest, self.prior, self.tol = rest, prior, tol

    @classmethod
    def build(
        cls, request: Request, surveys: list[Survey], method: str, options: dict[str, Any], prior: Prior
    ) -> tuple[Self, Accuracy]:
        """Tighten the prior's tolerance until the posterior's holds, or tightening stops helping."""
        members = [survey.member for survey in surveys]
        tol, best = prior.first_tol(request, surveys, method), math.inf
        for _ in range(_TIGHTENINGS):
            job, rest = prior.request(request, members, tol), None
            inner, reached, _ = make_plan(job, method, options, None)
            if prior.split:
                smooth, share = prior.rest_request(job, members)
                rest, further = Newton.plan(smooth)
                reached = dataclasses.replace(reached, error=reached.error + share * further.error)
            plan = cls(inner, rest, prior, tol)
            accuracy = Accuracy.worst(plan._carried(survey, reached) for survey in surveys)
            excess = max(
                _MARGIN * accuracy.error / request.target, accuracy.increments / request.increment_target
            )
            if inner.fixed_size or excess <= 1:
                return plan, accuracy
            tol = min(tol, 2 * reached.error or tol) / min(2 * excess, 1e3)
            # What the prior's own error cannot explain lies between its nodes, out of its tolerance's reach.
            explained = reached.error * max(prior.growth(survey) for survey in surveys)
            beyond = isinstance(job.domain, Grid) and accuracy.error - explained > request.target
            if beyond or not excess < 0.7 * best or tol < _TIGHTEST:
                break
            best = excess
        remedy = "the data amplify the prior's error; raise tol, or try 'newton'"
        raise request.out_of_reach(
            method, dataclasses.replace(accuracy, error=_MARGIN * accuracy.error), remedy
        )

    def basis(self, covariance: Covariance) -> PathwiseBasis:
        assert isinstance(covariance, Conditioned)
        return self._conditioned(covariance, self.inner.basis(self.prior.target(covariance)))

    def _conditioned(self, posterior: Conditioned, basis: Basis) -> PathwiseBasis:
        prior, target = self.prior, self.prior.target(posterior)
        coarse = self.tol >= 1e-5 and self.inner.method == "fft"
        if prior.patches is not None:
            assert isinstance(prior.cover.domain, Grid)
            basis, coarse = PatchedBasis(basis, prior.cover.domain, prior.patches, target), False
        if self.rest is not None:
            rest = prior.rest(posterior)
            basis, target = SumBasis([basis, self.rest.basis(rest)]), Sum([target, rest])
        return PathwiseBasis(posterior, basis, target, prior.cover, prior.noisy, coarse)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        assert isinstance(member, Conditioned)
        job = self.prior.request(request, [member], self.tol)
        reached = self.inner.accuracy(job.members[0], job)
        if self.rest is not None:
            smooth, share = self.prior.rest_request(job, [member])
            further = self.rest.accuracy(smooth.members[0], smooth)
            reached = dataclasses.replace(reached, error=reached.error + share * further.error)
        return self._carried(Survey(member, request), reached)

    def draw(
        self, basis: Basis, law: Law, shape: torch.Size, domain: Domain, generator: torch.Generator | None
    ) -> tuple[Basis, Tensor]:
        if self.fixed_basis:
            return super().draw(basis, law, shape, domain, generator)
        assert isinstance(basis, PathwiseBasis)
        drawn, z = self.inner.draw(basis.prior, law, shape, self.prior.cover.domain, generator)
        errors = law.sample((*shape, self.prior.errors), domain.dtype, domain.device, generator)
        return self._conditioned(basis.posterior, drawn), torch.cat([z.to(errors), errors], -1)

    def _carried(self, survey: Survey, reached: Accuracy) -> Accuracy:
        """The posterior's accuracy, given the prior's: by the triangle inequality if that does, else measured."""
        prior, request, member = self.prior, survey.request, survey.member
        error, covered = reached.error, prior.serves(member)
        if prior.patches is not None:
            needed, leak, total = prior.patches.errors(prior.target(member))
            if not needed < prior.patches.jitter:
                return Accuracy(math.inf, False)
            error, covered = total**2 * error + total * leak + prior.patches.jitter, True
        carried = Accuracy(error * prior.growth(survey), False, reached.increments)
        if covered and _MARGIN * carried.error <= request.target:
            return carried
        measured = survey.measure(self.basis(member))
        return dataclasses.replace(measured, error=max(measured.error, reached.error * prior.ratio(survey)))
