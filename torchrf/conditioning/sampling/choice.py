"""Choosing how to expand a posterior."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import torch

from torchrf._core import work
from torchrf.conditioning.sampling.conditioned import Conditioned
from torchrf.conditioning.sampling.direct import Direct
from torchrf.conditioning.sampling.enclosing import (
    EnclosingDomain,
    enclosing_box,
    enclosing_grid,
    enclosing_points,
)
from torchrf.conditioning.sampling.error_estimate import ErrorEstimate
from torchrf.conditioning.sampling.pathwise import Pathwise, PriorSampler
from torchrf.conditioning.sampling.subgrid import MOST_LOCATIONS, REACH, SubgridCorrection
from torchrf.conditioning.solvers.dense import DenseSystem
from torchrf.domains import FiniteDomain, Grid
from torchrf.errors import ToleranceError
from torchrf.expansions import Accuracy, Expansion, Request
from torchrf.expansions.catalogue import methods, methods_for
from torchrf.expansions.choice import Candidate, Choice, choose
from torchrf.field.planning import require_reachable

Planned = tuple[Expansion, Accuracy]

_DIRECT = ("newton", "karhunen_loeve")
_ON_LATTICES = ("fft", "convolution", "haar")


class PosteriorPlanner:
    """Tries the ways that apply, the cheapest first, until one keeps the promise."""

    def __init__(self, request: Request, method: str, options: dict[str, Any], noisy: bool) -> None:
        request = dataclasses.replace(request, conditioned=True)
        self.request, self.method, self.options, self.noisy = request, method, options, noisy
        self.names = [kind.method for kind in methods_for(method, options)]
        require_reachable(request)
        self.estimates = [
            ErrorEstimate(member, request) for member in request.members if isinstance(member, Conditioned)
        ]
        self.member = self.estimates[0].member
        self.observed = self.member.system.contrasts.observed
        self._last_ratio: float | None = None

    def plan(self) -> Choice:
        with work.progress("Planning", self.request.progress):
            candidates = [candidate for name in self.names for candidate in self._candidates(name)]
            try:
                choice = choose(self.request, candidates, self.options, named=self.method != "auto")
            except ToleranceError as failure:
                shrunk = min(float(estimate.largest[0]) for estimate in self.estimates)
                raise type(failure)(
                    f"the posterior's paths cannot reach tol={self.request.tol:g} of its largest variance, "
                    f"{shrunk:.3g}. {failure}"
                ) from None
        notes = [
            choice.reason,
            choice.expansion.remarks(),
            "the error is relative to the largest posterior variance",
        ]
        return choice._replace(reason="; ".join(note for note in notes if note))

    def _candidates(self, name: str) -> Iterator[Candidate]:
        method, domain = methods()[name], self.request.domain
        if name in _DIRECT:
            build = functools.partial(Direct.build, self.request, self.estimates, name, self.options)
            yield Candidate(method, functools.partial(self._direct_cost, name), build, _OWN)
            return
        if (
            name == "cholesky"
            and method.supports(self.request)
            and isinstance(self.member.system, DenseSystem)
        ):
            cost = 2 * method.cost(self.request) + 1e-10 * domain.size * len(self.observed) ** 2
            yield Candidate(
                method, lambda: cost, functools.partial(Direct.factorise, self.request, self.estimates), _OWN
            )
        for prior, extra, how in self._priors(name):
            if self.method == name or method.supports(self._prior_request(prior, self.request.tol)):
                estimate = functools.partial(self._pathwise_cost, name, prior, extra)
                yield Candidate(method, estimate, functools.partial(self._pathwise, name, prior, how), how)

    def _pathwise_cost(self, name: str, prior: PriorSampler, extra: float) -> float:
        # Between lattice nodes a prior errs at the data too, so it will be tightened, at a steep price.
        share = 0.125 if name in _ON_LATTICES and not isinstance(self.request.domain, Grid) else 0.5
        return extra + methods()[name].cost(
            self._prior_request(prior, share * self.request.tol / self._ratio(prior))
        )

    def _pathwise(self, name: str, prior: PriorSampler, how: str) -> Planned:
        if how == _PATCHED:
            assert isinstance(prior.enclosing.domain, Grid)
            prior.subgrid = subgrid = SubgridCorrection(prior.enclosing.domain, self.observed.locations())
            if not len(subgrid):
                raise ToleranceError("no datum lies between the nodes")
            needed, leak, _ = map(
                max, zip(*[subgrid.errors(prior.target(s.member)) for s in self.estimates], strict=True)
            )
            subgrid.jitter = 2 * needed + leak + 1e-13
        return Pathwise.build(self.request, self.estimates, name, self.options, prior)

    def _ratio(self, prior: PriorSampler) -> float:
        """The prior's variance over the posterior's, at least 1. A stationary one is the same on every cover."""
        if self._last_ratio is None or prior.anchors is not None or not self.member.prior.stationary:
            self._last_ratio = max(1.0, prior.ratio(self.estimates[0]))
        return self._last_ratio

    def _prior_request(self, prior: PriorSampler, tol: float) -> Request:
        return prior.request(self.request, [estimate.member for estimate in self.estimates], tol)

    def _direct_cost(self, name: str) -> float:
        """The prior's cost at the same absolute error, and more for every datum that each entry passes through."""
        prior = PriorSampler(
            self.member, EnclosingDomain(self.request.domain), self.request.derivatives, False
        )
        estimate, request = self.estimates[0], self.request
        # Beside the data, neighbouring nodes differ far less than under the prior, and that too must hold.
        tol = min(
            request.tol, request.increment_target * estimate.least_increment() / float(estimate.scale[0])
        )
        job = self._prior_request(prior, tol / self._ratio(prior))
        observed = len(self.observed) * (1 if isinstance(self.member.system, DenseSystem) else 1000)
        return methods()[name].cost(job) * (1 + observed / 300)

    @functools.cached_property
    def _point_cover(self) -> EnclosingDomain:
        assert isinstance(self.request.domain, FiniteDomain)
        return enclosing_points(self.request.domain, self.observed)

    def _priors(self, name: str) -> Iterator[tuple[PriorSampler, float, str]]:
        """Covers for a method, with the seconds that each adds to the method's own."""
        domain, observed, wanted = self.request.domain, self.observed, self.request.derivatives
        order = max(wanted, *[part.order for part in observed.parts])
        seconds = len(self.estimates) * (0.04 + 5e-7 * min(len(observed), 768) ** 2)

        def prior(enclosing: EnclosingDomain, derivatives: int) -> PriorSampler:
            return PriorSampler(self.member, enclosing, derivatives, self.noisy, stationary=name == "fft")

        if isinstance(domain, Grid) and name in _ON_LATTICES:
            plain = prior(enclosing_grid(domain, observed), wanted)
            locations, stationary = len(observed.locations()), plain.target(self.member).stationary
            patchable = not order and 0 < locations <= MOST_LOCATIONS and domain.dim in REACH and stationary
            promising = self._refinements(domain, plain) if name == "fft" and stationary else [1]
            # The errors are only a model, which overstates them where close data share a smooth field's.
            smooth = self.member.smoothness >= 1.25
            insist = (smooth and stationary) or not (patchable or self.method == "auto")
            promising = promising or [4] * insist
            # Patches cost less than any refinement, but only a rough kernel's nodes screen well enough.
            place = min(2, len(promising)) if smooth else promising.count(1)
            for step, refinement in enumerate([*promising[:place], *[0] * patchable, *promising[place:]], 1):
                if refinement:
                    yield (
                        prior(enclosing_grid(domain, observed, refinement), wanted),
                        step * seconds,
                        _CORRECTED,
                    )
                else:
                    enclosing = enclosing_grid(domain, observed, margin=REACH[domain.dim] + 1)
                    yield prior(enclosing, 0), (step + 1) * seconds, _PATCHED
        elif isinstance(domain, FiniteDomain):
            yield prior(self._point_cover, order), seconds, _CORRECTED
        else:
            for derivatives in sorted({wanted, order}):
                yield prior(enclosing_box(domain, observed), derivatives), seconds, _CORRECTED

    def _refinements(self, grid: Grid, prior: PriorSampler) -> list[int]:
        """The factors by which to refine a grid that leave its spline a chance at the data."""
        factors = [1, 2, 3, 4, 6, 8, 12, 16]
        if not self.observed.is_values or self.request.derivatives or not len(self.observed):
            return [1, 2, 4, 8]
        errors = (
            torch.stack(
                [
                    estimate.spline_errors(prior.target(estimate.member), grid, factors)
                    for estimate in self.estimates
                ]
            )
            .amax(0)
            .tolist()
        )
        hopeful = [
            factor
            for factor, error in zip(factors, errors, strict=True)
            if error <= 0.7 * self.request.target
        ]
        return hopeful[:3]


_OWN = "a basis of the posterior's own covariance"
_CORRECTED = "prior paths corrected by kriging"
_PATCHED = _CORRECTED + ", after each datum between the nodes is drawn given the nodes around it"
