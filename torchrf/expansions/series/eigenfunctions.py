"""The series of sines and cosines of σ²(−Δ + τ²)^(−α) on a box."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchrf._core.checks import as_count
from torchrf._core.memory import require_memory
from torchrf.covariance import Covariance
from torchrf.covariance.composite import unscaled
from torchrf.covariance.laplacian import ShiftedLaplacian
from torchrf.domains import Grid
from torchrf.expansions.base import Accuracy, Expansion, Request
from torchrf.expansions.costs import TYPICAL_PATHS, typical_points
from torchrf.expansions.series.harmonics import HarmonicBasis, Harmonics
from torchrf.io import stored
from torchrf.linalg.tensor_products import contract, outer
from torchrf.operators.partials import multi_indices, partial_at

_BYTES_PER_TERM = 64
# The relative error of the kernel's own values, which the error is measured against.
_KERNEL_ERROR = 1e-12
# Other methods price a kernel's value as Matérn's, and this kernel's costs about this many times as much.
_KERNEL_PRICE = 100


@stored(
    "expansion/eigenfunctions", objects="axes", tensors="places", numbers="modes fixed_size num_coefficients"
)
class Eigenfunctions(Expansion):
    """f = Σₖ zₖ σ (λₖ + τ²)^(−α/2) φₖ, for a `ShiftedLaplacianKernel`.

    The terms are ordered by their highest frequency on any axis. So zₖ belongs to the same function in every
    plan for that box, and a finer plan only adds terms at the end.

    Attributes:
        modes: The highest wavenumber along the longest side.
    """

    method = "eigenfunctions"

    def __init__(self, kernel: ShiftedLaplacian, modes: int, fixed_size: bool, device: torch.device) -> None:
        self.modes, self.fixed_size = modes, fixed_size
        self.axes = _axes(kernel, modes, device)
        longest = max(kernel.periods)
        shells = [(axis.wavenumbers * (longest / axis.period)).round(decimals=9) for axis in self.axes]
        shell = functools.reduce(lambda found, more: torch.maximum(found[..., None], more), shells)
        order = shell.flatten().argsort(stable=True)
        self.places = torch.empty_like(order).scatter_(0, order, torch.arange(len(order), device=device))
        self.num_coefficients = len(order)

    @classmethod
    def plan(cls, request: Request, *, modes: int | None = None) -> tuple[Self, Accuracy]:
        """`modes` fixes the highest wavenumber along the longest side, and with it z's length on any grid."""
        kernel, device = _checked_kernel(request), request.domain.device
        least = (
            math.ceil(max(kernel.periods) / min(kernel.periods) - 1e-9)
            if kernel.boundary == "dirichlet"
            else 1
        )
        count = max(least, 2) if modes is None else as_count(modes, "modes", least)
        gauges = [_Gauge(member, request) for member in request.members]
        margin = 1.08 if request.varying else 1.0
        while True:
            terms = math.prod((1 + kernel.periodic) * top + 1 for top in _tops(kernel, count))
            what = f"a series of {terms:.3g} terms, for a field as rough as alpha={kernel.alpha:g},"
            require_memory(_BYTES_PER_TERM * terms, request.memory_limit, what, "raise tol, set fewer modes=")
            axes = _axes(kernel, count, device)
            accuracy = Accuracy.worst(gauge.accuracy(axes) for gauge in gauges)
            excess = margin * max(
                accuracy.error / request.target, accuracy.increments / request.increment_target
            )
            if modes is not None or excess <= 1:
                return cls(kernel, count, modes is not None, device), accuracy
            if request.target < 10 * _KERNEL_ERROR and accuracy.error < 10 * _KERNEL_ERROR:
                raise request.out_of_reach(cls.method, accuracy, "raise tol")
            # The tail of the series falls as a power of the highest wavenumber.
            rate = 2 * (kernel.smoothness - request.derivatives)
            count = math.ceil(count * math.exp(min(max(math.log(excess) / rate, 0.05), 1.5)))

    @classmethod
    def cost(cls, request: Request) -> float:
        kernel, domain = unscaled(request.members[0])[0], request.domain
        if not isinstance(kernel, ShiftedLaplacian):
            return math.inf
        power = 1 / max(2 * (kernel.smoothness - request.derivatives), 0.1)
        highest = (float(kernel.tau) + math.pi / max(kernel.periods)) * request.tol**-power
        if isinstance(domain, Grid):
            highest = max(highest, request.increment_target**-power / min(domain.spacing))
        terms = math.prod(1 + min(highest * (high - low) / math.pi, 1e12) for low, high in kernel.bounds)
        per_term = 1e-8 if isinstance(domain, Grid) else 1e-8 + 3e-11 * typical_points(domain)
        return min(1e6, (0.02 + TYPICAL_PATHS * terms * per_term) / _KERNEL_PRICE)

    def basis(self, covariance: Covariance) -> HarmonicBasis:
        return HarmonicBasis(self.axes, _amplitudes(covariance, self.axes), self.places)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        return _Gauge(member, request).accuracy(self.axes)

    def remarks(self) -> str:
        return (
            f"{' x '.join(str(axis.size) for axis in self.axes)} sines and cosines, up to modes={self.modes}"
        )


def _checked_kernel(request: Request) -> ShiftedLaplacian:
    kernel = unscaled(request.members[0])[0]
    if not isinstance(kernel, ShiftedLaplacian):
        raise ValueError("method 'eigenfunctions' needs a ShiftedLaplacianKernel, scaled or not; use 'auto'")
    for (low, high), (least, most) in zip(kernel.bounds, request.domain.bounds, strict=True):
        slack = 1e-6 * (high - low)
        if not kernel.periodic and (least < low - slack or most > high + slack):
            raise ValueError(
                f"the domain reaches beyond the kernel's box {kernel.bounds}; give the kernel a larger one"
            )
    return kernel


def _tops(kernel: ShiftedLaplacian, modes: int) -> list[int]:
    return [math.floor(round(modes * period / max(kernel.periods), 9)) for period in kernel.periods]


def _axes(kernel: ShiftedLaplacian, modes: int, device: torch.device) -> list[Harmonics]:
    described = zip(kernel.bounds, kernel.periods, _tops(kernel, modes), strict=True)
    return [Harmonics(low, period, kernel.boundary, top, device) for (low, _), period, top in described]


def _amplitudes(covariance: Covariance, axes: Sequence[Harmonics]) -> Tensor:
    """What multiplies each product of sines and cosines, `(*batch, *sizes)`."""
    kernel, variance = unscaled(covariance)
    assert isinstance(kernel, ShiftedLaplacian)
    eigenvalues = functools.reduce(
        lambda total, more: total[..., None] + more, [axis.omega**2 for axis in axes]
    )
    tau, scale = (value[(..., *[None] * len(axes))] for value in (kernel.tau, kernel.sigma * variance**0.5))
    norms = outer([axis.weights.sqrt() for axis in axes])
    if kernel.zero_mean:
        norms = norms * eigenvalues.sign()
    return (eigenvalues + tau**2) ** (-kernel.alpha / 2) * norms * scale


class _Gauge:
    """What the whole series gives for one unbatched kernel, to measure its partial sums against."""

    def __init__(self, member: Covariance, request: Request) -> None:
        kernel, domain = unscaled(member)[0], request.domain
        assert isinstance(kernel, ShiftedLaplacian)
        self.kernel, self.indices = kernel, multi_indices(domain.dim, request.derivatives)
        # A field with walls is the sum of 2ᵈ mirror images of one on the doubled torus, whose tail so bounds its own.
        self.images = 1 if kernel.periodic else 2**domain.dim
        doubled = tuple((0.0, period) for period in kernel.periods)
        self.torus = ShiftedLaplacian(kernel.tau, kernel.sigma, kernel.alpha, doubled, "periodic", True)
        probes = domain.probes(1 if kernel.periodic else 32)
        self.largest = [float(kernel.diagonal(partial_at(probes, index)).max()) for index in self.indices]
        self.on_torus = [float(self.torus.diagonal(partial_at(probes[:1], index))) for index in self.indices]
        self.neighbours = None
        if isinstance(domain, Grid) and domain.size > 1:
            x, y = _neighbours(domain)
            wanted = kernel.diagonal(x) + kernel.diagonal(y) - 2 * kernel.diagonal(x, y)
            resolved = wanted > request.smallest_increment * self.largest[0]
            self.neighbours = (x[resolved], y[resolved], wanted[resolved]) if resolved.any() else None

    def accuracy(self, axes: Sequence[Harmonics]) -> Accuracy:
        # On the torus a sine and a cosine carry the same variance, so the cosines stand for both.
        halves = [Harmonics(0.0, axis.period, "neumann", axis.top, axis.omega.device) for axis in axes]
        power = _amplitudes(self.torus, halves).square() / 2 ** len(axes)
        errors = []
        for index, whole, largest in zip(self.indices, self.on_torus, self.largest, strict=True):
            gains = [axis.omega[:, None] ** (2 * order) for axis, order in zip(halves, index, strict=True)]
            tail = max(whole - float(contract(power, gains)), 0.0)
            errors.append(self.images * tail / max(largest, 1e-300) + _KERNEL_ERROR)
        return Accuracy(max(errors), True, self._increments(axes))

    def _increments(self, axes: Sequence[Harmonics]) -> float:
        if self.neighbours is None:
            return 0.0
        x, y, wanted = self.neighbours
        squares = []
        for k, axis in enumerate(axes):
            left = axis.table(x[:, k])
            squares.append(torch.where(x[:, k] == y[:, k], left, left - axis.table(y[:, k])).square())
        return float((contract(_amplitudes(self.kernel, axes).square(), squares) / wanted - 1).abs().max())


def _neighbours(grid: Grid) -> tuple[Tensor, Tensor]:
    """Pairs of neighbouring nodes at, beside and far from the walls."""
    kinds = [sorted({0, min(1, n - 1), (n - 1) // 2, max(n - 2, 0), n - 1}) for n in grid.shape]
    nodes = itertools.product(*(kind if grid.dim < 3 else kind[:3] for kind in kinds))
    pairs = [
        (node, (*node[:axis], node[axis] + 1, *node[axis + 1 :]))
        for node in itertools.islice(nodes, 256)
        for axis in range(grid.dim)
        if node[axis] + 1 < grid.shape[axis]
    ]
    points = grid.lower + grid.lower.new_tensor(pairs) * grid.lower.new_tensor(grid.spacing)
    return points[:, 0], points[:, 1]
