"""Circulant embedding: a stationary field on a lattice, as a sum of independent Fourier modes.

A kernel that is wrapped round a torus has the torus's Fourier modes as its eigenvectors, and one FFT gives their
variances (Wood and Chan 1994; Dietrich and Newsam 1997). The torus is the lattice, padded so far that the wrapping
hardly shows on it. A B-spline continues a path between the nodes. The padding and the spacing come from models of
the error, with their shares of `tol` from `budget`; each plan is then measured, and tightened if it misses.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from torch import Tensor

from torchrf._core.memory import require_memory
from torchrf._core.work import spend
from torchrf.covariance import Covariance
from torchrf.covariance.lags import decay_reach, kernel_at_lags
from torchrf.covariance.wrapped import Wrapped
from torchrf.domains import Grid
from torchrf.errors import ToleranceError
from torchrf.expansions import budget, costs
from torchrf.expansions.base import Accuracy, Expansion, Request
from torchrf.expansions.lattice.measure import measure, measure_derivatives
from torchrf.expansions.lattice.modes import FourierModes, Torus, fast_length, half_window
from torchrf.expansions.lattice.spacing import BYTES_PER_NODE, choose_lattice
from torchrf.expansions.lattice.spline import Lattice
from torchrf.expansions.lattice.synthesis import LatticeBasis
from torchrf.expansions.refinement import refine
from torchrf.io import stored

Plan = TypeVar("Plan")

# Each attempt aims at a quarter of the errors that the last one aimed at, down to this tightness.
TIGHTEST = 5e-4


class OnLattice(Expansion):
    """A method that needs a lattice around the domain."""

    @classmethod
    def obstacle(cls, request: Request) -> str | None:
        if not request.members[0].stationary:
            law = ", with any coefficients but Lévy noise, which no other method draws"
            return f"needs a stationary kernel; use 'newton' or 'auto'{'' if request.normal else law}"
        if request.domain.dim > 3:
            return f"serves up to 3 dimensions, not {request.domain.dim}; use 'newton' or 'auto'"
        return None


class LatticeExpansion(OnLattice):
    """Fourier modes on a lattice, and the rule that gives them their power at any parameter values.

    Attributes:
        even: Whether the covariance is known to be even in each coordinate.
    """

    lattice: Lattice
    modes: list[FourierModes]
    even = False

    @classmethod
    def plan(cls, request: Request) -> tuple[Any, Accuracy]:
        def attempt(lattice: Lattice, tightness: float) -> tuple[LatticeExpansion, Accuracy]:
            return cls.on_lattice(lattice, request, tightness).measured(request)

        remedy = "raise tol or memory_limit, or use 'newton' or 'cholesky'"
        return refine_lattice(request, "fft", attempt, remedy)

    @classmethod
    def on_lattice(
        cls, lattice: Lattice, request: Request, tightness: float, torus: Torus | None = None
    ) -> "LatticeExpansion":
        """One attempt, which a smaller `tightness` pads and resolves more; wholly on `torus`, if one is given."""
        raise NotImplementedError

    @classmethod
    def cost(cls, request: Request) -> float:
        domain = request.domain
        try:
            lattice = choose_lattice(request.members[:1], request, "fft", 1.0)
        except ToleranceError:
            return costs.HOPELESS
        nodes = 1.3 * math.prod(lattice.shape)
        drawn, planned = (nodes * factor for factor in cls._padding(lattice, request))
        seconds = _planning_cost(planned, request) + costs.COEFFICIENT * costs.TYPICAL_PATHS * drawn
        if not isinstance(domain, Grid):
            taps = (lattice.degree + 1) ** domain.dim
            seconds += costs.LATTICE_PLAN + costs.LOOKUP * costs.typical_points(domain) * taps
        return min(seconds, costs.HOPELESS)

    @classmethod
    def _padding(cls, lattice: Lattice, request: Request) -> tuple[float, float]:
        """The work of drawing and that of planning, relative to those on a thinly padded lattice."""
        return 1.0, 1.0

    def powers(self, covariance: Covariance) -> list[Tensor]:
        """One power tensor for each set of modes."""
        raise NotImplementedError

    def basis(self, covariance: Covariance) -> LatticeBasis:
        return LatticeBasis(self.lattice, self.modes, self.powers(covariance))

    def reference(self, member: Covariance, request: Request) -> Covariance | LatticeBasis:
        """What the plan is measured against. On a periodic lattice, modes with far more accurate powers."""
        raise NotImplementedError

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        basis = self.basis(member)
        accuracy = measure(basis, self.reference(member, request), request, self.even)
        if not self.lattice.periodic:
            return accuracy
        error = accuracy.error + measure_derivatives(basis, member, request)
        return Accuracy(error, False, accuracy.increments)

    def remarks(self) -> str:
        return " and ".join(part.describe() for part in self.modes)


@stored("spectrum/circulant_embedding", objects="lattice torus modes", numbers="reach num_coefficients")
class CirculantEmbedding(LatticeExpansion):
    """Any kernel that decays, taken out to `reach` nodes and wrapped round a torus that is padded to match."""

    def __init__(self, lattice: Lattice, reach: list[int], torus: Torus) -> None:
        self.lattice, self.reach, self.torus = lattice, reach, torus
        self.modes, self.num_coefficients = [torus], torus.size

    @classmethod
    def on_lattice(
        cls, lattice: Lattice, request: Request, tightness: float, torus: Torus | None = None
    ) -> LatticeExpansion:
        # How far a cut harms a smooth kernel is hard to model, so later attempts tighten faster.
        level = 2 * truncation_errors(request, tightness)[0] ** 2 / request.target
        shape = list(lattice.shape)
        if lattice.periodic:
            reach = _wrapped_reach(request.members, lattice, budget.REFERENCE * level)
        else:
            failure = "the kernel does not decay, so no padding embeds it in a torus"
            lengths = longest_reach(request.members, request, level, failure)
            reach = [far * (n > 1) for far, n in zip(lattice.cells_in(lengths), shape, strict=True)]
            margin = 2 * lattice.margin * bool(request.derivatives)
            sides = zip(shape, reach, strict=True)
            shape = [fast_length(n + far + margin) if n > 1 else 1 for n, far in sides]
            if request.members[0].support(lattice.dim) is None:
                # Going well past the padding keeps the cut from roughening a smooth kernel.
                reach = [min(2 * far, n - 1) for far, n in zip(reach, shape, strict=True)]
        reserve_nodes(max(math.prod(shape), math.prod(2 * n + 1 for n in reach) / 4), request)
        return cls(lattice, reach, torus or Torus(shape, request.domain.device))

    @classmethod
    def _padding(cls, lattice: Lattice, request: Request) -> tuple[float, float]:
        if lattice.periodic:
            return 1.0, 1.0
        # The kernel is tabulated out to twice the padding.
        padding = padding_factor(request.members[0], lattice.lengths, request)
        return padding, 2 * padding

    def powers(self, covariance: Covariance) -> list[Tensor]:
        return [self._wrapped_power(covariance, self.reach, clip=True)]

    def reference(self, member: Covariance, request: Request) -> Covariance | LatticeBasis:
        if not self.lattice.periodic:
            return member
        further = _wrapped_reach([member], self.lattice, budget.WRAPPED_TAIL * request.tol)
        reach = [max(n, own + own // 2) for n, own in zip(further, self.reach, strict=True)]
        return LatticeBasis(self.lattice, self.modes, [self._wrapped_power(member, reach, clip=False)])

    def _wrapped_power(self, covariance: Covariance, reach: Sequence[int], clip: bool) -> Tensor:
        steps = half_window(reach, self.lattice.pieces.device)
        return self.torus.power(kernel_at_lags(covariance, self.lattice.lags(steps)), steps, clip)


def refine_lattice(
    request: Request, method: str, attempt: Callable[[Lattice, float], tuple[Plan, Accuracy]], remedy: str
) -> tuple[Plan, Accuracy]:
    """The first plan that reaches `tol`; `attempt` makes and measures one, from a lattice and a tightness."""
    return refine(
        request,
        method,
        lambda tightness: attempt(choose_lattice(request.members, request, method, tightness), tightness),
        1.0,
        lambda tightness, _: tightness / 4 if tightness / 4 > TIGHTEST else None,
        remedy,
    )


def truncation_errors(request: Request, tightness: float) -> tuple[float, float]:
    """What the padding and the cut-off may each cost: in the covariance, and in differences of neighbours."""
    on_nodes = isinstance(request.domain, Grid) and not request.derivatives
    share = budget.TRUNCATION_ON_NODES if on_nodes else budget.TRUNCATION_WITH_SPLINE
    increments = budget.TRUNCATION_OF_NEIGHBORS * request.increment_target
    return tightness * share * request.target, tightness * increments


def longest_reach(
    functions: Sequence[Covariance], request: Request, level: float, failure: str
) -> list[float]:
    """Per axis, the lag past which each function stays below `level` times its peak; or a `ToleranceError`."""
    domain, found = request.domain, []
    extent = [length or max(domain.extent) or 1.0 for length in domain.extent]
    for function in functions:
        support = function.support(domain.dim)
        reach = decay_reach(function, extent, level, domain.device) if support is None else support.tolist()
        if reach is None:
            raise ToleranceError(failure)
        found.append(reach)
    return [max(lengths) for lengths in zip(*found, strict=True)]


def padding_factor(member: Covariance, extent: Sequence[float], request: Request) -> float:
    """How many times the domain's volume a plain embedding takes."""
    reach = decay_reach(member, extent, request.tol, request.domain.device)
    if reach is None:
        return math.inf
    return math.prod(1 + far / side for far, side in zip(reach, extent, strict=True))


def reserve_nodes(nodes: float, request: Request) -> None:
    """Announce the work on a padded lattice, and refuse one that is past the memory limit."""
    what = f"a padded lattice of {nodes:.3g} nodes"
    require_memory(BYTES_PER_NODE * nodes, request.memory_limit, what, "use fewer nodes or a larger tol")
    spend(_planning_cost(nodes, request), what)


def _planning_cost(nodes: float, request: Request) -> float:
    return len(request.members) * (costs.LATTICE_PLAN + costs.LATTICE_NODE * nodes)


def _wrapped_reach(members: Sequence[Covariance], lattice: Lattice, level: float) -> list[int]:
    reaches = [Wrapped(member, lattice.lengths, level).reach(lattice.pieces.device) for member in members]
    return lattice.cells_in([max(lengths) for lengths in zip(*reaches, strict=True)])
