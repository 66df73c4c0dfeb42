"""The two ways to expand a posterior: through its own covariance, or by correcting a prior's paths."""

import dataclasses
import math
from typing import Any, Self

import torch
from torch import Tensor

from torchrf._planning import choose_anchors, make_plan
from torchrf.coefficients import Law
from torchrf.conditioning.bases import DirectBasis, PathwiseBasis
from torchrf.conditioning.conditioned import Conditioned
from torchrf.conditioning.covers import Cover
from torchrf.conditioning.patches import PatchedBasis, Patches
from torchrf.conditioning.survey import Survey
from torchrf.conditioning.system import Coefficients
from torchrf.domains import Domain, Grid
from torchrf.expansions._lattice.basis import LatticeBasis
from torchrf.expansions._power import largest_variances
from torchrf.expansions._translates import Sites, TranslateBasis
from torchrf.expansions.base import Accuracy, Basis, Expansion, Request
from torchrf.expansions.newton import Newton
from torchrf.kernels import Covariance

# An estimate is accepted with this much room, since it is taken on probes.
_MARGIN = 1.25
_TIGHTENINGS = 4


@dataclasses.dataclass(frozen=True)
class PosteriorRequest(Request):
    """A request that leaves alone the increments which drown in the posterior's rounding errors."""

    least_increment: float = 0.0

    @property
    def smallest_increment(self) -> float:
        return self.least_increment


class PosteriorExpansion(Expansion):
    """A plan around an `inner` one, whose own attributes, such as Newton's `centers`, show through."""

    def __init__(self, inner: Expansion, extra: int = 0) -> None:
        self.inner, self.num_coefficients = inner, inner.num_coefficients + extra
        self.fixed_size, self.linear, self.fixed_basis = inner.fixed_size, inner.linear, inner.fixed_basis

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)


class Direct(PosteriorExpansion):
    """A Newton or Karhunen-Loève basis of the posterior's covariance: a prior's, with the data as first centres."""

    @classmethod
    def build(
        cls, request: Request, surveys: list[Survey], method: str, options: dict[str, Any]
    ) -> tuple[Self, Accuracy, str]:
        # Members that the data pin to rounding would never meet the others' tolerance, so they are only checked.
        leading = max(survey.resolved for survey in surveys)
        job = _relaxed(request, [survey for survey in surveys if survey.resolved == leading])
        if job.tol >= 1:
            # Nothing above rounding is left to draw, so one function will do.
            sites = Sites.at(request.domain.probes(1)[:1], 0)
            return cls(Newton(sites, sites.points.new_zeros(1), 1e-13)), Accuracy(leading, False), ""
        floor = max(float((survey.rounding / survey.scale).max()) for survey in surveys)
        if 2 * floor > request.target and "rank" not in options:
            raise request.out_of_reach(method, Accuracy(2 * floor, False), "that is float64's rounding; raise tol")
        inner, accuracy, _ = make_plan(job, method, options, None)
        plan, accuracy = cls(inner), dataclasses.replace(accuracy, error=accuracy.error * leading)
        accuracy = Accuracy.worst([accuracy, *[plan._measure(s) for s in surveys if s.resolved < leading]])
        if not (inner.fixed_size or request.accepts(accuracy)):
            raise request.out_of_reach(method, accuracy, "raise tol, or narrow ranges")
        return plan, accuracy, inner.remarks()

    def basis(self, covariance: Covariance) -> Basis:
        inner = self.inner.basis(covariance)
        assert isinstance(covariance, Conditioned) and isinstance(inner, TranslateBasis)
        return DirectBasis(covariance, inner)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        assert isinstance(member, Conditioned)
        return self._measure(Survey(member, request))

    def _measure(self, survey: Survey) -> Accuracy:
        job = _relaxed(survey.request, [survey])
        if job.tol >= 1:
            return Accuracy(survey.resolved, False)
        accuracy = self.inner.accuracy(survey.member, job)
        return dataclasses.replace(accuracy, error=accuracy.error * survey.resolved)


def _relaxed(request: Request, surveys: list[Survey]) -> Request:
    """The request for these members, with `tol` relative to their largest variance, resolved or not."""
    fields = {field.name: getattr(request, field.name) for field in dataclasses.fields(Request)}
    fields |= {"tol": request.tol / surveys[0].resolved, "members": tuple(survey.member for survey in surveys)}
    return PosteriorRequest(**fields, least_increment=max(survey.smallest_increment for survey in surveys))


class Pathwise(PosteriorExpansion):
    """Prior paths by any method on a cover of the domain and the data, corrected by kriging."""

    def __init__(self, inner: Expansion, prior: "Prior", tol: float) -> None:
        super().__init__(inner, prior.extra)
        self.prior, self.tol = prior, tol

    @classmethod
    def build(
        cls, request: Request, surveys: list[Survey], method: str, options: dict[str, Any], prior: "Prior"
    ) -> tuple[Self, Accuracy, str]:
        """Tighten the prior's tolerance until the posterior's holds, or tightening stops helping."""
        tol, best = prior.first_tol(request, surveys, method), Accuracy(math.inf, False)
        for _ in range(_TIGHTENINGS):
            job = prior.request(request, [survey.member for survey in surveys], tol)
            inner, reached, _ = make_plan(job, method, options, None)
            plan = cls(inner, prior, tol)
            accuracy = Accuracy.worst(plan._carried(survey, reached) for survey in surveys)
            excess = max(
                _MARGIN * accuracy.error / request.target, accuracy.increments / request.increment_target
            )
            if inner.fixed_size or excess <= 1:
                return plan, accuracy, inner.remarks()
            if accuracy.error > 0.7 * best.error:
                break
            tol, best = min(tol, 2 * reached.error or tol) / min(2 * excess, 1e3), accuracy
            if tol < 1e-13:
                break
        raise request.out_of_reach(
            method, accuracy, "the data amplify the prior's error; raise tol, or try 'newton'"
        )

    def basis(self, covariance: Covariance) -> PathwiseBasis:
        assert isinstance(covariance, Conditioned)
        target = self.prior.target(covariance)
        return self.prior.conditioned(covariance, self.inner.basis(target), target, self.tol)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        assert isinstance(member, Conditioned)
        job = self.prior.request(request, [member], self.tol)
        return self._carried(Survey(member, request), self.inner.accuracy(job.members[0], job))

    def draw(
        self, basis: Basis, law: Law, shape: torch.Size, domain: Domain, generator: torch.Generator | None
    ) -> tuple[Basis, Tensor]:
        if self.fixed_basis:
            return super().draw(basis, law, shape, domain, generator)
        assert isinstance(basis, PathwiseBasis)
        drawn, z = self.inner.draw(basis.prior, law, shape, self.prior.cover.domain, generator)
        errors = law.sample((*shape, self.prior.extra), domain.dtype, domain.device, generator)
        return self.prior.conditioned(basis.posterior, drawn, basis.target, self.tol), torch.cat(
            [z.to(errors), errors], -1
        )

    def _carried(self, survey: Survey, reached: Accuracy) -> Accuracy:
        """The posterior's accuracy, given the prior's: by the triangle inequality if that does, else measured."""
        prior, request, member = self.prior, survey.request, survey.member
        error = reached.error
        if prior.patches is not None:
            needed, leak, total = prior.patches.errors(member.prior)
            error = total**2 * error + total * leak + prior.patches.jitter
            error = error if needed < prior.patches.jitter else math.inf
        carried = Accuracy(error * prior.growth(survey), False, reached.increments)
        if prior.patches is not None or (prior.serves(member) and _MARGIN * carried.error <= request.target):
            return carried
        measured = survey.measure(self.basis(_without_data(member)))
        return dataclasses.replace(measured, error=max(measured.error, error * prior.ratio(survey)))


def _without_data(member: Conditioned) -> Conditioned:
    contrasts = member.system.contrasts
    member.fit = Coefficients(
        torch.zeros_like(contrasts.row_noise), contrasts.noise.new_zeros(contrasts.drift_size)
    )
    return member


class Prior:
    """Where and how a prior is drawn for pathwise conditioning, whatever the method.

    Args:
        member: Any member of the posterior.
        cover: The prior's domain.
        derivatives: The order to which the prior is planned.
        noisy: Whether the rows' errors are drawn.
    """

    def __init__(self, member: Conditioned, cover: Cover, derivatives: int, noisy: bool) -> None:
        self.cover, self.derivatives, self.noisy = cover, derivatives, noisy
        self.anchors = choose_anchors(member.prior, cover.domain)
        self.patches: Patches | None = None
        self.count = len(member.system.contrasts.rows)

    @property
    def extra(self) -> int:
        """The number of coefficients beyond the method's own."""
        return self.noisy * self.count + (0 if self.patches is None else len(self.patches))

    def target(self, member: Conditioned) -> Covariance:
        """Kriging removes polynomials, so any anchoring of a conditionally positive definite kernel will do."""
        return member.prior if self.anchors is None else member.prior.anchored(self.anchors)

    def request(self, request: Request, members: list[Conditioned], tol: float) -> Request:
        targets = tuple(self.target(member) for member in members)
        return dataclasses.replace(
            request, members=targets, domain=self.cover.domain, tol=tol, derivatives=self.derivatives
        )

    def conditioned(self, posterior: Conditioned, basis: Basis, target: Covariance, tol: float) -> PathwiseBasis:
        cover = self.cover
        if self.patches is not None:
            assert isinstance(cover.domain, Grid)
            basis = PatchedBasis(basis, cover.domain, self.patches, target)
        coarse = tol >= 1e-5 and isinstance(basis, LatticeBasis)
        return PathwiseBasis(posterior, basis, target, cover.domain, self.noisy, cover.nodes, cover.spots, coarse)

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

        def spread(part: Any) -> Tensor:
            own = target.diagonal(part).clamp_min(0)
            return (own.clamp_min(variances[0]) if part.is_values else own).sqrt()

        return survey.growth(variances, survey.member.system.contrasts.rows.map(spread))

    def first_tol(self, request: Request, surveys: list[Survey], method: str) -> float:
        tol = 0.5 * request.target / max(1.0, *[self.ratio(survey) for survey in surveys])
        if self.patches is not None or method in ("lanczos", "chebyshev", "cg", "gradient_scan"):
            # Here accuracy is cheap and measuring is dear, so the triangle inequality is aimed for.
            safe = request.target / (4 * _MARGIN * max(self.growth(survey) for survey in surveys))
            tol = min(tol, max(safe, 1e-9))
        return max(tol, 1e-13)
