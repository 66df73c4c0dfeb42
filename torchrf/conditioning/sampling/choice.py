"""Choosing how to expand a posterior."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import torch

from torchrf._core import work
from torchrf.conditioning.sampling.conditioned import Conditioned
from torchrf.conditioning.sampling.direct import Direct
from torchrf.conditioning.sampling.enclosing import Cover, covering_box, covering_grid, covering_points
from torchrf.conditioning.sampling.error_estimate import Survey
from torchrf.conditioning.sampling.pathwise import Pathwise, Prior
from torchrf.conditioning.sampling.subgrid import MOST_SPOTS, REACH, Patches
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


class Chooser:
    """Tries the ways that apply, the cheapest first, until one keeps the promise."""

    def __init__(self, request: Request, method: str, options: dict[str, Any], noisy: bool) -> None:
        request = dataclasses.replace(request, conditioned=True)
        self.request, self.method, self.options, self.noisy = request, method, options, noisy
        self.names = [kind.method for kind in methods_for(method, options)]
        require_reachable(request)
        self.surveys = [
            Survey(member, request) for member in request.members if isinstance(member, Conditioned)
        ]
        self.member = self.surveys[0].member
        self.rows = self.member.system.contrasts.rows
        self._last_ratio: float | None = None

    def plan(self) -> Choice:
        with work.progress("Planning", self.request.progress):
            candidates = [candidate for name in self.names for candidate in self._candidates(name)]
            try:
                choice = choose(self.request, candidates, self.options, named=self.method != "auto")
            except ToleranceError as failure:
                shrunk = min(float(survey.largest[0]) for survey in self.surveys)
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
            build = functools.partial(Direct.build, self.request, self.surveys, name, self.options)
            yield Candidate(method, functools.partial(self._direct_cost, name), build, _OWN)
            return
        if (
            name == "cholesky"
            and method.supports(self.request)
            and isinstance(self.member.system, DenseSystem)
        ):
            cost = 2 * method.cost(self.request) + 1e-10 * domain.size * len(self.rows) ** 2
            yield Candidate(
                method, lambda: cost, functools.partial(Direct.factorise, self.request, self.surveys), _OWN
            )
        for prior, extra, how in self._priors(name):
            if self.method == name or method.supports(self._prior_request(prior, self.request.tol)):
                estimate = functools.partial(self._pathwise_cost, name, prior, extra)
                yield Candidate(method, estimate, functools.partial(self._pathwise, name, prior, how), how)

    def _pathwise_cost(self, name: str, prior: Prior, extra: float) -> float:
        # Between lattice nodes a prior errs at the data too, so it will be tightened, at a steep price.
        share = 0.125 if name in _ON_LATTICES and not isinstance(self.request.domain, Grid) else 0.5
        return extra + methods()[name].cost(
            self._prior_request(prior, share * self.request.tol / self._ratio(prior))
        )

    def _pathwise(self, name: str, prior: Prior, how: str) -> Planned:
        if how == _PATCHED:
            assert isinstance(prior.cover.domain, Grid)
            prior.patches = patches = Patches(prior.cover.domain, self.rows.locations())
            if not len(patches):
                raise ToleranceError("no datum lies between the nodes")
            needed, leak, _ = map(
                max, zip(*[patches.errors(prior.target(s.member)) for s in self.surveys], strict=True)
            )
            patches.jitter = 2 * needed + leak + 1e-13
        return Pathwise.build(self.request, self.surveys, name, self.options, prior)

    def _ratio(self, prior: Prior) -> float:
        """The prior's variance over the posterior's, at least 1. A stationary one is the same on every cover."""
        if self._last_ratio is None or prior.anchors is not None or not self.member.prior.stationary:
            self._last_ratio = max(1.0, prior.ratio(self.surveys[0]))
        return self._last_ratio

    def _prior_request(self, prior: Prior, tol: float) -> Request:
        return prior.request(self.request, [survey.member for survey in self.surveys], tol)

    def _direct_cost(self, name: str) -> float:
        """The prior's cost at the same absolute error, and more for every row that each entry passes through."""
        prior = Prior(self.member, Cover(self.request.domain), self.request.derivatives, False)
        survey, request = self.surveys[0], self.request
        # Beside the data, neighbouring nodes differ far less than under the prior, and that too must hold.
        tol = min(request.tol, request.increment_target * survey.least_increment() / float(survey.scale[0]))
        job = self._prior_request(prior, tol / self._ratio(prior))
        rows = len(self.rows) * (1 if isinstance(self.member.system, DenseSystem) else 1000)
        return methods()[name].cost(job) * (1 + rows / 300)

    @functools.cached_property
    def _point_cover(self) -> Cover:
        assert isinstance(self.request.domain, FiniteDomain)
        return covering_points(self.request.domain, self.rows)

    def _priors(self, name: str) -> Iterator[tuple[Prior, float, str]]:
        """Covers for a method, with the seconds that each adds to the method's own."""
        domain, rows, wanted = self.request.domain, self.rows, self.request.derivatives
        order = max(wanted, *[part.order for part in rows.parts])
        seconds = len(self.surveys) * (0.04 + 5e-7 * min(len(rows), 768) ** 2)

        def prior(cover: Cover, derivatives: int) -> Prior:
            return Prior(self.member, cover, derivatives, self.noisy, stationary=name == "fft")

        if isinstance(domain, Grid) and name in _ON_LATTICES:
            plain = prior(covering_grid(domain, rows), wanted)
            spots, stationary = len(rows.locations()), plain.target(self.member).stationary
            patchable = not order and 0 < spots <= MOST_SPOTS and domain.dim in REACH and stationary
            promising = self._refinements(domain, plain) if name == "fft" and stationary else [1]
            # The errors are only a model, which overstates them where close data share a smooth field's.
            smooth = self.member.smoothness >= 1.25
            insist = (smooth and stationary) or not (patchable or self.method == "auto")
            promising = promising or [4] * insist
            # Patches cost less than any refinement, but only a rough kernel's nodes screen well enough.
            place = min(2, len(promising)) if smooth else promising.count(1)
            for step, refinement in enumerate([*promising[:place], *[0] * patchable, *promising[place:]], 1):
                if refinement:
                    yield prior(covering_grid(domain, rows, refinement), wanted), step * seconds, _CORRECTED
                else:
                    cover = covering_grid(domain, rows, margin=REACH[domain.dim] + 1)
                    yield prior(cover, 0), (step + 1) * seconds, _PATCHED
        elif isinstance(domain, FiniteDomain):
            yield prior(self._point_cover, order), seconds, _CORRECTED
        else:
            for derivatives in sorted({wanted, order}):
                yield prior(covering_box(domain, rows), derivatives), seconds, _CORRECTED

    def _refinements(self, grid: Grid, prior: Prior) -> list[int]:
        """The factors by which to refine a grid that leave its spline a chance at the data."""
        factors = [1, 2, 3, 4, 6, 8, 12, 16]
        if not self.rows.is_values or self.request.derivatives or not len(self.rows):
            return [1, 2, 4, 8]
        errors = (
            torch.stack(
                [survey.spline_errors(prior.target(survey.member), grid, factors) for survey in self.surveys]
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
