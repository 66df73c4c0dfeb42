"""Expanding a posterior through its own covariance."""

import dataclasses
import math
from typing import Any, Self

from torchrf.conditioning.sampling.conditioned import Conditioned
from torchrf.conditioning.sampling.corrected import DirectBasis
from torchrf.conditioning.sampling.error_estimate import ErrorEstimate
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.expansions import Accuracy, Basis, Expansion, Request, catalogue
from torchrf.expansions.choice import choose
from torchrf.expansions.translates.basis import TranslateBasis
from torchrf.expansions.translates.cholesky import Cholesky
from torchrf.expansions.translates.newton import Newton
from torchrf.io import stored


@dataclasses.dataclass(frozen=True)
class PosteriorRequest(Request):
    """A request that leaves alone the increments which drown in the posterior's rounding errors."""

    least_increment: float = 0.0

    @property
    def smallest_increment(self) -> float:
        return self.least_increment


@stored(
    "expansion/posterior", objects="inner", numbers="num_coefficients fixed_size linear fixed_basis outputs?"
)
class PosteriorExpansion(Expansion):
    """A plan around an `inner` one, whose own attributes, such as Newton's `centers`, show through."""

    def __init__(self, inner: Expansion, extra: int = 0) -> None:
        self.inner, self.num_coefficients = inner, inner.num_coefficients + extra
        self.fixed_size, self.linear, self.fixed_basis = inner.fixed_size, inner.linear, inner.fixed_basis
        self.outputs = inner.outputs

    def remarks(self) -> str:
        return self.inner.remarks()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)


@stored("expansion/posterior_direct")
class Direct(PosteriorExpansion):
    """A Newton or Karhunen-Loève basis of the posterior's covariance: a prior's, with the data as first centres."""

    @classmethod
    def build(
        cls, request: Request, estimates: list[ErrorEstimate], method: str, options: dict[str, Any]
    ) -> tuple[Self, Accuracy]:
        # Members that the data pin to rounding would never meet the others' tolerance, so they are only checked.
        leading = max(estimate.resolved for estimate in estimates)
        job = _relaxed(request, [estimate for estimate in estimates if estimate.resolved == leading])
        if job.tol >= 1:
            # Nothing above rounding is left to draw, so one function will do.
            sites = FunctionalList.partials(request.domain.probes(1)[:1], 0)
            return cls(Newton(sites, sites.points.new_zeros(1), 1e-13)), Accuracy(leading, False)
        floor = max(float((estimate.rounding / estimate.scale).max()) for estimate in estimates)
        if 2 * floor > request.target and "rank" not in options:
            raise request.out_of_reach(
                method, Accuracy(2 * floor, False), "that is float64's rounding; raise tol"
            )
        # Neighbours do not screen a posterior's covariance, so Newton must not hand over here.
        inner, accuracy, _ = choose(job, catalogue.candidates(job, method, options)[:1], options, named=True)
        plan, accuracy = cls(inner), dataclasses.replace(accuracy, error=accuracy.error * leading)
        accuracy = Accuracy.worst([accuracy, *[plan._measure(s) for s in estimates if s.resolved < leading]])
        if not (inner.fixed_size or request.accepts(accuracy)):
            raise request.out_of_reach(method, accuracy, "raise tol, or narrow ranges")
        return plan, accuracy

    @classmethod
    def factorise(cls, request: Request, estimates: list[ErrorEstimate]) -> tuple[Self, Accuracy]:
        """Every point as a centre, unpivoted: `Conditioned` keeps its Gram matrices positive definite."""
        plan = cls(Cholesky(Cholesky.all_sites(request), 0.0, complete=True))
        try:
            accuracy = Accuracy.worst(plan._measure(estimate) for estimate in estimates)
        except ValueError:
            accuracy = Accuracy(math.inf, False)
        if not request.accepts(accuracy) or any(estimate.resolved < 1 for estimate in estimates):
            raise request.out_of_reach(
                "cholesky", accuracy, "the posterior is too near singular; try 'newton'"
            )
        return plan, accuracy

    def basis(self, covariance: Covariance) -> Basis:
        inner = self.inner.basis(covariance)
        assert isinstance(covariance, Conditioned) and isinstance(inner, TranslateBasis)
        return DirectBasis(covariance, inner)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        assert isinstance(member, Conditioned)
        return self._measure(ErrorEstimate(member, request))

    def _measure(self, estimate: ErrorEstimate) -> Accuracy:
        job = _relaxed(estimate.request, [estimate])
        if job.tol >= 1:
            return Accuracy(estimate.resolved, False)
        accuracy = self.inner.accuracy(estimate.member, job)
        return dataclasses.replace(accuracy, error=accuracy.error * estimate.resolved)


def _relaxed(request: Request, estimates: list[ErrorEstimate]) -> Request:
    """The request for these members, with `tol` relative to their largest variance, resolved or not."""
    fields = {field.name: getattr(request, field.name) for field in dataclasses.fields(Request)}
    fields |= {
        "tol": request.tol / estimates[0].resolved,
        "members": tuple(estimate.member for estimate in estimates),
    }
    return PosteriorRequest(
        **fields, least_increment=max(estimate.smallest_increment for estimate in estimates)
    )
