"""Planning the waves that give a stationary kernel on a lattice."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchrf._core.memory import require_memory
from torchrf.covariance import Covariance, RationalProfile
from torchrf.covariance.lags import decay_reach
from torchrf.covariance.wrapped import TOO_SLOW_TO_WRAP, Wrapped
from torchrf.domains import Grid
from torchrf.errors import MemoryLimitError, ToleranceError
from torchrf.expansions.base import Accuracy, Expansion, Request
from torchrf.expansions.costs import TYPICAL_PATHS, typical_points
from torchrf.expansions.lattice.embedding import embedded_power
from torchrf.expansions.lattice.measure import measure
from torchrf.expansions.lattice.mixture import (
    MOST_GAUSSIANS,
    Nodes,
    choose_nodes,
    count_gaussians,
    leaves,
    mixture,
)
from torchrf.expansions.lattice.modes import Torus, Waves
from torchrf.expansions.lattice.spacing import BYTES_PER_NODE, lay_out
from torchrf.expansions.lattice.spline import Lattice
from torchrf.expansions.lattice.split import SplitSpectrum, choose_split, fast_length, make_modes
from torchrf.expansions.lattice.synthesis import LatticeBasis
from torchrf.expansions.lattice.tabulated import TabulatedMatern
from torchrf.io import stored
from torchrf.operators.partials import multi_indices, partial_at

# The share of the error that the spline between nodes may take at first.
SPLINE_SHARE = 0.65
ATTEMPTS = 6
# A cost that keeps a method last in line, so that if nothing else fits, the user hears how near it came.
HOPELESS = 1e6


class Spectrum(Expansion):
    """Waves on a lattice, and the rule that gives them their power at any parameter values."""

    lattice: Lattice
    waves: list[Waves]

    @classmethod
    def plan(cls, request: Request) -> tuple[Any, Accuracy]:
        return plan_spectrum(request, cls)

    @classmethod
    def for_lattice(cls, lattice: Lattice, request: Request, budget: float, increments: float) -> "Spectrum":
        """One attempt, from models that aim at these errors of the covariance and of neighbours' differences."""
        if is_mixture(request.members, lattice, request):
            return MixtureSpectrum(request.members, lattice, request, budget, increments)
        # How far a cut harms a smooth kernel is hard to model, so later attempts tighten faster.
        return EmbeddedSpectrum(request.members, lattice, request, 2 * budget**2 / request.target)

    @classmethod
    def cost(cls, request: Request) -> float:
        domain, member = request.domain, request.members[0]
        try:
            lattice = lay_out([member], request, "fft", SPLINE_SHARE * request.target)
        except ToleranceError:
            return HOPELESS
        nodes = 1.3 * math.prod(lattice.shape)
        if cls is Spectrum and leaves(member) is None and not lattice.periodic:
            nodes *= 2 * padding_factor(member, lattice.lengths, request)
        seconds = len(request.members) * (0.006 + 6e-8 * nodes) + 1e-8 * TYPICAL_PATHS * nodes
        if not isinstance(domain, Grid):
            seconds += 0.005 + 4e-9 * typical_points(domain) * (lattice.degree + 1) ** domain.dim
        return min(seconds, HOPELESS)

    def remarks(self) -> str:
        shapes = [
            part.shape if isinstance(part, Torus) else [2 * len(theta) - 1 for theta in part.angles]
            for part in self.waves
        ]
        names = ["{} nodes by FFT" if isinstance(part, Torus) else "{} smooth modes" for part in self.waves]
        return " and ".join(
            name.format(" x ".join(map(str, shape))) for name, shape in zip(names, shapes, strict=True)
        )

    def basis(self, covariance: Covariance) -> LatticeBasis:
        return LatticeBasis(self.lattice, self.waves, self._powers(covariance))

    def _powers(self, covariance: Covariance) -> list[Tensor]:
        raise NotImplementedError


@stored(
    "spectrum/gaussian_mixture", objects="lattice nodes modes=waves split table?", numbers="num_coefficients"
)
class MixtureSpectrum(Spectrum):
    """A mixture of Gaussians, split between a thinly padded torus and a few modes."""

    table: TabulatedMatern | None = None

    def __init__(
        self,
        members: Sequence[Covariance],
        lattice: Lattice,
        request: Request,
        budget: float,
        increments: float,
    ) -> None:
        self.lattice = lattice
        self.nodes = mixture_nodes(members, lattice, request, min(budget, increments) / 20)
        threshold, self.waves = 0.0, []
        if lattice.periodic:
            self.waves.append(Torus(lattice.shape, request.domain.device))
        else:
            mixtures = [mixture(member, self.nodes, lattice.dim) for member in members]
            order = roughness_order(request)
            split = choose_split(mixtures, lattice, budget, increments, request.derivatives, None, order)
            tables = sum(n * m for n, m in zip(lattice.shape, split.mode_counts, strict=False)) / 3
            require_nodes(
                math.prod(split.torus or lattice.shape) + math.prod(split.mode_counts) + tables, request
            )
            threshold = split.threshold
            if split.torus:
                self.waves.append(Torus(split.torus, request.domain.device))
            if split.modes:
                self.waves.append(make_modes(split.modes, lattice))
        self.split = SplitSpectrum(lattice, self.waves, threshold)
        tabulate = request.varying and not lattice.periodic
        self.table = TabulatedMatern.of(members, self.nodes, self.split) if tabulate else None
        self.num_coefficients = sum(part.size for part in self.waves)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        if not self.lattice.periodic:
            return measure(self.basis(member), member, request, even=True)
        # Each Gaussian is wrapped exactly, so a far finer mixture stands for the wrapped kernel.
        finer = mixture(
            member, mixture_nodes([member], self.lattice, request, 1e-3 * request.tol), self.lattice.dim
        )
        exact = LatticeBasis(self.lattice, self.waves, self.split.powers(finer))
        accuracy = measure(self.basis(member), exact, request, even=True)
        splines = measure_derivatives(self.basis(member), member, request)
        return Accuracy(accuracy.error + splines, False, accuracy.increments)

    def _powers(self, covariance: Covariance) -> list[Tensor]:
        if self.table is not None:
            return self.table.powers(covariance)
        return self.split.powers(mixture(covariance, self.nodes, self.lattice.dim))


@stored("spectrum/circulant_embedding", objects="lattice torus modes=waves", numbers="reach num_coefficients")
class EmbeddedSpectrum(Spectrum):
    """Any kernel that decays, on a torus padded by as far as it reaches."""

    def __init__(
        self, members: Sequence[Covariance], lattice: Lattice, request: Request, level: float
    ) -> None:
        self.lattice = lattice
        device, extent = request.domain.device, lattice.lengths
        if lattice.periodic:
            self.reach = self._in_nodes(
                [Wrapped(member, extent, level * 1e-3).reach(device) for member in members]
            )
            shape = list(lattice.shape)
        else:
            supports = [member.support(lattice.dim) for member in members]
            found = [
                decay_reach(member, extent, level, device) if support is None else support.tolist()
                for member, support in zip(members, supports, strict=True)
            ]
            if None in found:
                raise ToleranceError("the kernel does not decay, so no padding embeds it in a torus")
            pads = self._in_nodes(found)  # type: ignore[arg-type]
            shape = [
                fast_length(n + pad + 2 * lattice.margin * bool(request.derivatives)) if n > 1 else 1
                for n, pad in zip(lattice.shape, pads, strict=True)
            ]
            # Going well past the padding keeps the cut from roughening a smooth kernel.
            self.reach = (
                pads
                if supports[0] is not None
                else [min(2 * pad, n - 1) for pad, n in zip(pads, shape, strict=True)]
            )
        require_nodes(max(math.prod(shape), math.prod(2 * n + 1 for n in self.reach) / 4), request)
        self.torus = Torus(shape, device)
        self.waves, self.num_coefficients = [self.torus], self.torus.size

    def _in_nodes(self, reaches: Sequence[Sequence[float]]) -> list[int]:
        lattice = self.lattice
        axes = zip(zip(*reaches, strict=True), lattice.spacing, lattice.shape, strict=True)
        return [
            math.ceil(max(lengths) / step) if n > 1 or lattice.periodic else 0 for lengths, step, n in axes
        ]

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        lattice = self.lattice
        if not lattice.periodic:
            return measure(self.basis(member), member, request, even=False)
        further = self._in_nodes(
            [Wrapped(member, request.domain.extent, 1e-4 * request.tol).reach(request.domain.device)]
        )
        reach = [max(n, own + own // 2) for n, own in zip(further, self.reach, strict=True)]
        exact = LatticeBasis(
            lattice, self.waves, [embedded_power(member, lattice, self.torus, reach, clip=False)]
        )
        accuracy = measure(self.basis(member), exact, request, even=False)
        return Accuracy(
            accuracy.error + measure_derivatives(self.basis(member), member, request),
            False,
            accuracy.increments,
        )

    def _powers(self, covariance: Covariance) -> list[Tensor]:
        return [embedded_power(covariance, self.lattice, self.torus, self.reach)]


def plan_spectrum(request: Request, kind: type[Spectrum] = Spectrum) -> tuple[Spectrum, Accuracy]:
    """Plan from error models, measure, and tighten the models until the measurement agrees."""
    members, on_nodes = request.members, isinstance(request.domain, Grid) and not request.derivatives
    best, tightness = Accuracy(math.inf, False), 1.0
    for _ in range(ATTEMPTS):
        budget = (0.5 if on_nodes else 0.25) * request.target * tightness
        increments = 0.4 * request.increment_target * tightness
        try:
            lattice = lay_out(members, request, "fft", SPLINE_SHARE * request.target * math.sqrt(tightness))
            spectrum = kind.for_lattice(lattice, request, budget, increments)
        except MemoryLimitError:
            if math.isinf(best.error):
                raise
            break
        accuracy = Accuracy.worst(spectrum.accuracy(member, request) for member in members)
        # Between nodes, and between the members that stand for a range, the error is only sampled.
        margin = 1.0 if accuracy.is_bound and not request.varying else 1.08
        if request.accepts(dataclasses.replace(accuracy, error=margin * accuracy.error)):
            return spectrum, accuracy
        best, tightness = min(best, accuracy, key=lambda found: found.error), tightness / 4
    raise request.out_of_reach("fft", best, "raise tol or memory_limit, or use 'newton' or 'cholesky'")


def padding_factor(member: Covariance, extent: Sequence[float], request: Request) -> float:
    """How many times the domain's volume a plain embedding takes."""
    reach = decay_reach(member, extent, request.tol, request.domain.device)
    return (
        math.inf
        if reach is None
        else math.prod(1 + far / side for far, side in zip(reach, extent, strict=True))
    )


def measure_derivatives(basis: LatticeBasis, member: Covariance, request: Request) -> float:
    """On a periodic lattice, how far the spline's derivatives miss the variance of the wrapped kernel's."""
    wrapped, node = Wrapped(member, request.domain.extent, 1e-4 * request.tol), request.domain.lower[None]
    partials = [
        partial_at(node, index) for index in multi_indices(request.domain.dim, request.derivatives)[1:]
    ]
    return max((abs(float(basis.variance(at) / wrapped.diagonal(at)) - 1) for at in partials), default=0.0)


def is_mixture(members: Sequence[Covariance], lattice: Lattice, request: Request) -> bool:
    """Whether the kernel is a mixture of Gaussians, and of few enough."""
    found = leaves(members[0])
    if found is None or len(found) <= 1:
        return found is not None
    return (
        count_gaussians(members[0], mixture_nodes(members, lattice, request, request.tol / 50))
        <= MOST_GAUSSIANS
    )


def roughness_order(request: Request) -> int:
    """The order of the differences of nodes that show a kernel's roughness; 0 where they need not be kept.

    First differences miss the finest scales once ν > 1, and a field without those looks analytic. Inference
    gains more from few coefficients, and past ν = 3 rounding soon hides the difference.
    """
    smoothness = min(member.smoothness for member in request.members)
    shown = isinstance(request.domain, Grid) and not request.varying and request.tol <= 1e-3
    return math.floor(smoothness) + 1 if shown and smoothness < 3 else 0


def mixture_nodes(
    members: Sequence[Covariance], lattice: Lattice, request: Request, error: float
) -> list[Nodes]:
    """The quadrature of each radial factor, for a given relative error on this lattice."""
    longest, powers = (
        math.hypot(*lattice.lengths),
        (-max(request.derivatives, 1, roughness_order(request)), lattice.dim / 2 * lattice.periodic),
    )
    if lattice.periodic:
        longest = 1e20 * longest
        heavy = (
            leaf.profile.alpha
            for member in members
            for leaf in leaves(member) or ()
            if isinstance(leaf.profile, RationalProfile)
        )
        constant = any(
            bool(
                (
                    mixture(member, choose_nodes([member], 1, 1, 0.1, (0, 0), 1), lattice.dim).precisions == 0
                ).any()
            )
            for member in members
        )
        if constant or any(float(alpha) < lattice.dim / 2 + 0.2 for alpha in heavy):
            raise ToleranceError(TOO_SLOW_TO_WRAP)
    return choose_nodes(
        members, min(lattice.spacing), longest, error, powers, 0.45 if request.varying else 0.9
    )


def require_nodes(nodes: float, request: Request) -> None:
    """Refuse a padded lattice that is past the memory limit."""
    what = f"a padded lattice of {nodes:.3g} nodes"
    require_memory(BYTES_PER_NODE * nodes, request.memory_limit, what, "use fewer nodes or a larger tol")
