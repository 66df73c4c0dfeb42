"""Two ways to sum Fourier modes on a lattice: all of a torus's by FFT, and a few low ones by small matrices.

A *power* tensor holds the variance that each frequency carries. Frequencies are angles θ per node.
"""

import math
from collections.abc import Sequence

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchrf._core.caching import constant
from torchrf._core.execution import eager, unrecorded
from torchrf._core.products import is_seen_to_round, may_round
from torchrf.expansions.lattice.spline import Lattice
from torchrf.io import stored
from torchrf.linalg.fourier import hermitian
from torchrf.linalg.tensor_products import along, along_axis

# Up to this many coefficients, a CPU too spends more on starting operations than on passing over memory.
_FEW_COEFFICIENTS = 2**16


class FourierModes:
    """A tensor-product set of frequencies.

    Attributes:
        angles: The frequencies on each axis of a power tensor.
        widths: The share of [−π, π] that each of them stands for.
        size: The number of real coefficients.
        copies: How many times the sum counts each frequency of the last axis.
    """

    angles: list[Tensor]
    widths: list[Tensor]
    size: int
    copies: Tensor | float = 1.0

    def by_coefficient(self, values: Tensor) -> Tensor:
        """Each frequency's value for each of its coefficients, `(..., size)`. By default those are complex pairs."""
        return torch.stack([values, values], -1).flatten(-len(self.angles) - 1)

    def synthesize(self, scaled: Tensor, lattice: Lattice, margin: int, onto: Tensor | None = None) -> Tensor:
        """The sum on the nodes and `margin` more at each end, from coefficients times amplitudes; plus `onto`."""
        raise NotImplementedError

    def lag_covariance(self, power: Tensor, lags: Sequence[Tensor]) -> Tensor:
        """The covariance at all combinations of whole lags per axis."""
        raise NotImplementedError

    def pair_covariance(self, power: Tensor, products: Sequence[Tensor]) -> Tensor:
        """The covariance of pairs of points, given per axis one's response times the other's conjugate."""
        return along(power.to(products[0].dtype), products).real

    def describe(self) -> str:
        return f"{' x '.join(str(len(theta)) for theta in self.angles)} low frequencies"


@stored("lattice/torus", tensors="angles copies widths", numbers="shape size", caches="constants_cache")
class Torus(FourierModes):
    """All frequencies of a periodic lattice, the last axis halved as in a real FFT."""

    def __init__(self, shape: Sequence[int], device: torch.device) -> None:
        self.shape = tuple(shape)
        *leading, last = self.shape
        cycles = [torch.fft.fftfreq(n, dtype=torch.float64, device=device) for n in leading]
        cycles.append(torch.fft.rfftfreq(last, dtype=torch.float64, device=device))
        self.angles = [2 * math.pi * cycle for cycle in cycles]
        steps = torch.arange(last // 2 + 1, device=device)
        # Each frequency of the last axis also stands for its mirror image, unless it is its own.
        self.copies = 1.0 + ((steps > 0) & (2 * steps < last)).double()
        self.widths = [torch.full_like(cycle, 1 / n) for cycle, n in zip(cycles, leading, strict=False)]
        self.widths.append(self.copies / last)
        self.size = 2 * math.prod(leading) * len(steps)

    def synthesize(self, scaled: Tensor, lattice: Lattice, margin: int, onto: Tensor | None = None) -> Tensor:
        *leading, last = self.shape
        field = torch.view_as_complex(scaled.unflatten(-1, (*leading, last // 2 + 1, 2)))
        # Cropping after each axis spares the later transforms the padding.
        for axis, n in enumerate(lattice.shape, -lattice.dim):
            field = self._inverse(field, axis)
            if margin:
                nodes = torch.arange(-margin, n + margin, device=field.device)
                field = field.index_select(axis, nodes % field.shape[axis])
            else:
                field = field.narrow(axis, 0, n)
        return field if onto is None else onto + field

    def lag_covariance(self, power: Tensor, lags: Sequence[Tensor]) -> Tensor:
        table = power / self.copies
        for axis, (n, wanted) in enumerate(zip(self.shape[:-1], lags[:-1], strict=True), -len(self.shape)):
            table = self._inverse(table, axis).index_select(axis, wanted % n)
        return self._inverse(table, -1).gather(-1, (lags[-1] % self.shape[-1]).expand(*table.shape[:-1], -1))

    def transform(self, table: Tensor, lags: Sequence[Tensor]) -> Tensor:
        """The real FFT, over the number of nodes, of a function at whole lags that is wrapped round the torus."""
        dim = len(self.shape)
        for axis, (lag, n) in enumerate(zip(lags, self.shape, strict=True), table.dim() - dim):
            zeros = table.new_zeros(*table.shape[:axis], n, *table.shape[axis + 1 :])
            table = zeros.index_add(axis, lag % n, table)
        return torch.fft.rfftn(table, dim=tuple(range(-dim, 0)), norm="forward")

    def power(self, table: Tensor, lags: Sequence[Tensor], clip: bool = True) -> Tensor:
        """The power of a kernel that is tabulated on a `half_window`.

        Wrapping keeps a kernel positive definite, so only the window's edge can make a power negative. `clip` raises
        such powers to zero, which shows in the measured error.
        """
        power = self.transform(table * (1 + (lags[-1] > 0)), lags).real * self.copies
        axes = tuple(range(-len(lags), 0))
        return power.clamp(min=0) + 1e-18 * power.detach().amax(axes, keepdim=True) if clip else power

    def describe(self) -> str:
        return f"{' x '.join(map(str, self.shape))} nodes by FFT"

    def _inverse(self, spectrum: Tensor, axis: int) -> Tensor:
        """The inverse FFT along an axis. On the last it may change `spectrum`, which must be a temporary."""
        if axis == -1:
            return torch.fft.irfft(hermitian(spectrum, self.shape[-1]), self.shape[-1], norm="forward")
        return torch.fft.ifft(spectrum, dim=axis, norm="forward")


@stored("lattice/real_modes", tensors="angles widths matrices", numbers="size", caches="constants_cache")
class RealModes(FourierModes):
    """Products of cos θk and sin θk, for a few angles per axis that start at zero and need not be evenly spaced."""

    def __init__(self, angles: list[Tensor], widths: list[Tensor], lattice: Lattice) -> None:
        self.angles, self.widths = angles, widths
        self.size = math.prod([2 * len(theta) - 1 for theta in angles])
        self.matrices = []
        for theta, n in zip(angles, lattice.shape, strict=True):
            phase = torch.arange(-lattice.margin, n + lattice.margin, device=theta.device)[:, None] * theta
            self.matrices.append(torch.cat([phase.cos(), phase[:, 1:].sin()], 1))

    def by_coefficient(self, values: Tensor) -> Tensor:
        for axis in range(-len(self.angles), 0):
            values = torch.cat([values, values.narrow(axis, 1, values.shape[axis] - 1)], axis)
        return values.flatten(-len(self.angles))

    def synthesize(self, scaled: Tensor, lattice: Lattice, margin: int, onto: Tensor | None = None) -> Tensor:
        if _needs_float64(self, scaled):
            field = self.synthesize(scaled.double(), lattice, margin).to(scaled.dtype)
            return field if onto is None else onto + field
        cut, dtype = lattice.margin - margin, scaled.dtype

        def cropped() -> list[Tensor]:
            return [matrix[cut : len(matrix) - cut].to(dtype) for matrix in self.matrices]

        matrices = constant(self, (cut, dtype), cropped)
        field = scaled.unflatten(-1, [matrix.shape[1] for matrix in matrices])
        if onto is None or lattice.dim > 2:
            field = along(field, matrices)
            return field if onto is None else field + onto
        # The last product adds as it goes, which spares a pass over the fields.
        field = along_axis(field, matrices[0], -2, 2) if lattice.dim == 2 else field
        rows = onto.reshape(-1, onto.shape[-1]), field.reshape(-1, field.shape[-1])
        return torch.addmm(*rows, matrices[-1].T).reshape(onto.shape)

    def lag_covariance(self, power: Tensor, lags: Sequence[Tensor]) -> Tensor:
        axes = zip(lags, self.angles, strict=True)
        return along(power, [torch.cos(lag[:, None] * theta) for lag, theta in axes])

    def pair_covariance(self, power: Tensor, products: Sequence[Tensor]) -> Tensor:
        return along(power, [product.real for product in products])


@stored("lattice/complex_modes", tensors="angles widths", numbers="size", caches="constants_cache")
class ComplexModes(FourierModes):
    """The real part of a sum of exp(iθ·k), over the angles of `RealModes` with either sign on all axes but the last."""

    def __init__(self, angles: list[Tensor], widths: list[Tensor]) -> None:
        self.angles = [*(torch.cat([theta, -theta[1:]]) for theta in angles[:-1]), angles[-1]]
        halved = [torch.cat([width[:1], width[1:] / 2, width[1:] / 2]) for width in widths[:-1]]
        self.widths = [*halved, widths[-1]]
        self.size = 2 * math.prod([len(theta) for theta in self.angles])

    def synthesize(self, scaled: Tensor, lattice: Lattice, margin: int, onto: Tensor | None = None) -> Tensor:
        precise = scaled.double() if _needs_float64(self, scaled) else scaled
        spectrum = torch.view_as_complex(precise.unflatten(-1, (*(len(theta) for theta in self.angles), 2)))
        nodes = [torch.arange(-margin, n + margin, device=scaled.device) for n in lattice.shape]
        field = self._summed(spectrum, nodes).to(scaled.dtype)
        return field if onto is None else onto + field

    def lag_covariance(self, power: Tensor, lags: Sequence[Tensor]) -> Tensor:
        return self._summed(power + 0j, lags)

    def _summed(self, field: Tensor, nodes: Sequence[Tensor]) -> Tensor:
        matrices = [
            torch.exp(1j * steps[:, None].to(theta.dtype) * theta).to(field.dtype)
            for steps, theta in zip(nodes, self.angles, strict=True)
        ]
        return along(field, matrices).real


def _needs_float64(modes: FourierModes, scaled: Tensor) -> bool:
    """Rounded products would add white noise, which swamps the differences of neighbours on a fine lattice."""
    if scaled.dtype == torch.float64:
        return False
    # Asking once spares each draw the casts on a device that does not round.
    device = scaled.device
    seen = not unrecorded() or constant(modes, "rounds", lambda: is_seen_to_round(device))
    return may_round(device, seen)


def amplitudes(modes: Sequence[FourierModes], powers: Sequence[Tensor], dtype: torch.dtype) -> list[Tensor]:
    """For each set of modes, what multiplies each coefficient: `(..., size)`."""
    sizes, like = [part.size for part in modes], powers[0]
    # The floor keeps the gradient finite where a power underflows.
    floor = torch.finfo(like.dtype).tiny
    if len(modes) == 1 or not eager() or (like.is_cpu and sum(sizes) > _FEW_COEFFICIENTS):
        roots = [
            power.clamp(min=floor).sqrt() / part.copies for part, power in zip(modes, powers, strict=True)
        ]
        return [part.by_coefficient(root.to(dtype)) for part, root in zip(modes, roots, strict=True)]

    def layout() -> tuple[Tensor, Tensor, Tensor]:
        gains: list[Tensor] = []
        places = []
        for part in modes:
            ones = like.new_ones([len(theta) for theta in part.angles])
            steps = torch.arange(ones.numel(), device=like.device) + sum(map(len, gains))
            gains.append((ones / part.copies**2).flatten())
            places.append(part.by_coefficient(steps.reshape(ones.shape)))
        return like.new_full((), floor), torch.cat(gains), torch.cat(places)

    # All sets at once take half the operations.
    floors, gains, places = constant(modes[0], like.dtype, layout)
    joined = torch.cat([power.flatten(-len(modes[0].angles)) for power in powers], -1)
    flat = torch.addcmul(floors, joined, gains).sqrt().to(dtype)
    return list(flat.index_select(-1, places).split(sizes, -1))


def half_window(reach: Sequence[int], device: torch.device) -> list[Tensor]:
    """The lags per axis out to `reach` nodes. K(−τ) = K(τ), so half of the last axis is enough."""
    starts = [*(-n for n in reach[:-1]), 0]
    return [torch.arange(start, n + 1, device=device) for start, n in zip(starts, reach, strict=True)]


def fast_length(least: int) -> int:
    """The next length that FFTs are fast at."""
    return least if least == 1 else 2 * next_fast_len(math.ceil(least / 2), real=True)
