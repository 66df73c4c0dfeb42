"""The series of sines and cosines of σ²(−Δ + τ²)^(−α) on a box."""

import functools
import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchrf._core.checks import as_count
from torchrf._core.memory import require_memory
from torchrf._core.work import spend
from torchrf.covariance import Covariance
from torchrf.covariance.laplacian import ShiftedLaplacian
from torchrf.covariance.normal_form import scaled_base
from torchrf.domains import Grid
from torchrf.expansions import costs
from torchrf.expansions.accuracy import increment_error, increment_variances
from torchrf.expansions.base import Accuracy, Expansion, Request
from torchrf.expansions.refinement import refine
from torchrf.expansions.series.tensor_product import Harmonics, TensorProductBasis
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
    def obstacle(cls, request: Request) -> str | None:
        if scaled_base(request.members[0], ShiftedLaplacian) is None:
            return "needs a ShiftedLaplacianKernel, scaled or not; use 'auto'"
        return None

    @classmethod
    def plan(cls, request: Request, *, modes: int | None = None) -> tuple[Self, Accuracy]:
        """`modes` fixes the highest wavenumber along the longest side, and with it z's length on any grid."""
        kernel, device = _unscaled(request.members[0])[0], request.domain.device
        _require_inside(kernel, request)
        aspect = math.ceil(max(kernel.periods) / min(kernel.periods) - 1e-9)
        least = aspect if kernel.boundary == "dirichlet" else 1
        count = max(least, 2) if modes is None else as_count(modes, "modes", least)
        wholes = [_WholeSeries(member, request) for member in request.members]

        def attempt(count: int) -> tuple[int, Accuracy]:
            terms = math.prod((1 + kernel.periodic) * top + 1 for top in _tops(kernel, count))
            what = f"a series of {terms:.3g} terms, for a field as rough as alpha={kernel.alpha:g},"
            require_memory(_BYTES_PER_TERM * terms, request.memory_limit, what, "raise tol, set fewer modes=")
            spend(len(wholes) * costs.COEFFICIENT * terms / _KERNEL_PRICE, f"a series of {terms:.3g} terms")
            axes = _axes(kernel, count, device)
            return count, Accuracy.worst(whole.accuracy(axes) for whole in wholes)

        def lengthened(count: int, accuracy: Accuracy) -> int | None:
            if request.target < 10 * _KERNEL_ERROR and accuracy.error < 10 * _KERNEL_ERROR:
                return None
            # The tail of the series falls as a power of the highest wavenumber.
            rate = 2 * (kernel.smoothness - request.derivatives)
            return math.ceil(count * math.exp(min(max(math.log(request.excess(accuracy)) / rate, 0.05), 1.5)))

        if modes is not None:
            count, accuracy = attempt(count)
        else:
            # The error stays level until the series passes τ and a Grid's spacing, so only memory ends the search.
            count, accuracy = refine(request, cls.method, attempt, count, lengthened, "raise tol", math.inf)
        return cls(kernel, count, modes is not None, device), accuracy

    @classmethod
    def cost(cls, request: Request) -> float:
        kernel, domain = _unscaled(request.members[0])[0], request.domain
        power = 1 / max(2 * (kernel.smoothness - request.derivatives), 0.1)
        highest = (float(kernel.tau) + math.pi / max(kernel.periods)) * request.tol**-power
        if domain.spacing is not None:
            highest = max(highest, request.increment_target**-power / min(domain.spacing))
        terms = math.prod(1 + min(highest * (high - low) / math.pi, 1e12) for low, high in kernel.bounds)
        products = 0 if isinstance(domain, Grid) else costs.typical_points(domain)
        drawing = costs.TYPICAL_PATHS * terms * (costs.COEFFICIENT + costs.MULTIPLY_ADD * products)
        return min(costs.HOPELESS, (costs.POINT_SEARCH + drawing) / _KERNEL_PRICE)

    def basis(self, covariance: Covariance) -> TensorProductBasis:
        return TensorProductBasis(self.axes, _amplitudes(covariance, self.axes), self.places)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        return _WholeSeries(member, request).accuracy(self.axes)

    def remarks(self) -> str:
        sizes = " x ".join(str(axis.size) for axis in self.axes)
        return f"{sizes} sines and cosines, up to modes={self.modes}"


def _unscaled(covariance: Covariance) -> tuple[ShiftedLaplacian, Tensor | float]:
    found = scaled_base(covariance, ShiftedLaplacian)
    assert found is not None
    return found


def _require_inside(kernel: ShiftedLaplacian, request: Request) -> None:
    for (low, high), (least, most) in zip(kernel.bounds, request.domain.bounds, strict=True):
        slack = 1e-6 * (high - low)
        if not kernel.periodic and (least < low - slack or most > high + slack):
            raise ValueError(
                f"the domain reaches beyond the kernel's box {kernel.bounds}; give the kernel a larger one"
            )


def _tops(kernel: ShiftedLaplacian, modes: int) -> list[int]:
    return [math.floor(round(modes * period / max(kernel.periods), 9)) for period in kernel.periods]


def _axes(kernel: ShiftedLaplacian, modes: int, device: torch.device) -> list[Harmonics]:
    described = zip(kernel.bounds, kernel.periods, _tops(kernel, modes), strict=True)
    return [Harmonics(low, period, kernel.boundary, top, device) for (low, _), period, top in described]


def _amplitudes(covariance: Covariance, axes: Sequence[Harmonics]) -> Tensor:
    """What multiplies each product of sines and cosines, `(*batch, *sizes)`."""
    kernel, variance = _unscaled(covariance)
    squares = [axis.omega**2 for axis in axes]
    eigenvalues = functools.reduce(lambda total, more: total[..., None] + more, squares)
    tau, scale = (value[(..., *[None] * len(axes))] for value in (kernel.tau, kernel.sigma * variance**0.5))
    norms = outer([axis.weights.sqrt() for axis in axes])
    if kernel.zero_mean:
        norms = norms * eigenvalues.sign()
    return (eigenvalues + tau**2) ** (-kernel.alpha / 2) * norms * scale


class _WholeSeries:
    """What the whole series gives for one unbatched kernel, to measure its partial sums against."""

    def __init__(self, member: Covariance, request: Request) -> None:
        kernel, domain = _unscaled(member)[0], request.domain
        self.kernel, self.indices = kernel, multi_indices(domain.dim, request.derivatives)
        # A field with walls is the sum of 2ᵈ mirror images of one on the doubled torus, whose tail so bounds its own.
        self.images = 1 if kernel.periodic else 2**domain.dim
        doubled = tuple((0.0, period) for period in kernel.periods)
        self.torus = ShiftedLaplacian(kernel.tau, kernel.sigma, kernel.alpha, doubled, "periodic", True)
        probes = domain.probes(1 if kernel.periodic else 32)
        self.largest = [float(kernel.diagonal(partial_at(probes, index)).max()) for index in self.indices]
        self.on_torus = [float(self.torus.diagonal(partial_at(probes[:1], index))) for index in self.indices]
        # The kernel's values are dear, so only the nodes at, beside and far from the walls are compared.
        self.pairs = domain.neighbors(5**domain.dim if domain.dim < 3 else min(3**domain.dim, 256))
        self.increments = increment_variances(kernel, *self.pairs)
        self.floor = request.smallest_increment * self.largest[0]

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
        (x, y), squares = self.pairs, []
        if not len(x):
            return 0.0
        for k, axis in enumerate(axes):
            left = axis.table(x[:, k])
            squares.append(torch.where(x[:, k] == y[:, k], left, left - axis.table(y[:, k])).square())
        drawn = contract(_amplitudes(self.kernel, axes).square(), squares)
        return increment_error(self.increments - drawn, self.increments, self.floor)
