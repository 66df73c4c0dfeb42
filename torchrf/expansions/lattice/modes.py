"""Two ways to sum Fourier modes on a lattice: all of a torus's by FFT, and a few low ones by small matrices.

A *power* tensor holds the variance that each frequency carries. Frequencies are angles θ per node.
"""

import math
from collections.abc import Sequence

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchrf.expansions.lattice.spline import Lattice
from torchrf.io import stored
from torchrf.linalg.tensor_products import along


class FourierModes:
    """A tensor-product set of frequencies.

    Attributes:
        angles: The frequencies on each axis of a power tensor.
        widths: The share of [−π, π] that each of them stands for.
        size: The number of real coefficients.
    """

    angles: list[Tensor]
    widths: list[Tensor]
    size: int

    def amplitudes(self, power: Tensor, dtype: torch.dtype) -> Tensor:
        """What multiplies each coefficient, `(..., size)`. By default the coefficients are complex pairs."""
        root = _root(power).to(dtype)
        return torch.stack([root, root], -1).flatten(-len(self.angles) - 1)

    def synthesize(self, scaled: Tensor, lattice: Lattice, margin: int) -> Tensor:
        """The sum on the nodes and `margin` more at each end, from coefficients times amplitudes."""
        raise NotImplementedError

    def lag_covariance(self, power: Tensor, lags: Sequence[Tensor]) -> Tensor:
        """The covariance at all combinations of whole lags per axis."""
        raise NotImplementedError

    def pair_covariance(self, power: Tensor, products: Sequence[Tensor]) -> Tensor:
        """The covariance of pairs of points, given per axis one's response times the other's conjugate."""
        return along(power.to(products[0].dtype), products).real

    def describe(self) -> str:
        return f"{' x '.join(str(len(theta)) for theta in self.angles)} low frequencies"


@stored("lattice/torus", tensors="angles copies widths", numbers="shape size")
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
        self.widths = [
            *(torch.full_like(cycle, 1 / n) for cycle, n in zip(cycles, leading, strict=False)),
            self.copies / last,
        ]
        self.size = 2 * math.prod(leading) * len(steps)

    def amplitudes(self, power: Tensor, dtype: torch.dtype) -> Tensor:
        root = (_root(power) / self.copies).to(dtype)
        return torch.stack([root, root], -1).flatten(-len(self.shape) - 1)

    def synthesize(self, scaled: Tensor, lattice: Lattice, margin: int) -> Tensor:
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
        return field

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
        if axis == -1:
            return torch.fft.irfft(spectrum, self.shape[-1], norm="forward")
        return torch.fft.ifft(spectrum, dim=axis, norm="forward")


@stored("lattice/real_modes", tensors="angles widths matrices", numbers="size")
class RealModes(FourierModes):
    """Products of cos θk and sin θk, for a few angles per axis that start at zero and need not be evenly spaced."""

    def __init__(self, angles: list[Tensor], widths: list[Tensor], lattice: Lattice) -> None:
        self.angles, self.widths = angles, widths
        self.size = math.prod([2 * len(theta) - 1 for theta in angles])
        self.matrices = []
        for theta, n in zip(angles, lattice.shape, strict=True):
            phase = torch.arange(-lattice.margin, n + lattice.margin, device=theta.device)[:, None] * theta
            self.matrices.append(torch.cat([phase.cos(), phase[:, 1:].sin()], 1))

    def amplitudes(self, power: Tensor, dtype: torch.dtype) -> Tensor:
        root = _root(power).to(dtype)
        for axis in range(-len(self.angles), 0):
            root = torch.cat([root, root.narrow(axis, 1, root.shape[axis] - 1)], axis)
        return root.flatten(-len(self.angles))

    def synthesize(self, scaled: Tensor, lattice: Lattice, margin: int) -> Tensor:
        cut = lattice.margin - margin
        matrices = [matrix[cut : matrix.shape[0] - cut].to(scaled.dtype) for matrix in self.matrices]
        return along(scaled.unflatten(-1, [matrix.shape[1] for matrix in matrices]), matrices)

    def lag_covariance(self, power: Tensor, lags: Sequence[Tensor]) -> Tensor:
        return along(
            power, [torch.cos(lag[:, None] * theta) for lag, theta in zip(lags, self.angles, strict=True)]
        )

    def pair_covariance(self, power: Tensor, products: Sequence[Tensor]) -> Tensor:
        return along(power, [product.real for product in products])


@stored("lattice/complex_modes", tensors="angles widths", numbers="size")
class ComplexModes(FourierModes):
    """The real part of a sum of exp(iθ·k), over the angles of `RealModes` with either sign on all axes but the last."""

    def __init__(self, angles: list[Tensor], widths: list[Tensor]) -> None:
        self.angles = [*(torch.cat([theta, -theta[1:]]) for theta in angles[:-1]), angles[-1]]
        self.widths = [
            *(torch.cat([width[:1], width[1:] / 2, width[1:] / 2]) for width in widths[:-1]),
            widths[-1],
        ]
        self.size = 2 * math.prod([len(theta) for theta in self.angles])

    def synthesize(self, scaled: Tensor, lattice: Lattice, margin: int) -> Tensor:
        field = torch.view_as_complex(scaled.unflatten(-1, (*(len(theta) for theta in self.angles), 2)))
        return self._summed(
            field, [torch.arange(-margin, n + margin, device=field.device) for n in lattice.shape]
        )

    def lag_covariance(self, power: Tensor, lags: Sequence[Tensor]) -> Tensor:
        return self._summed(power + 0j, lags)

    def _summed(self, field: Tensor, nodes: Sequence[Tensor]) -> Tensor:
        matrices = [
            torch.exp(1j * steps[:, None].to(theta.dtype) * theta).to(field.dtype)
            for steps, theta in zip(nodes, self.angles, strict=True)
        ]
        return along(field, matrices).real


def half_window(reach: Sequence[int], device: torch.device) -> list[Tensor]:
    """The lags per axis out to `reach` nodes. K(−τ) = K(τ), so half of the last axis is enough."""
    starts = [*(-n for n in reach[:-1]), 0]
    return [torch.arange(start, n + 1, device=device) for start, n in zip(starts, reach, strict=True)]


def fast_length(least: int) -> int:
    """The next length that FFTs are fast at."""
    return least if least == 1 else 2 * next_fast_len(math.ceil(least / 2), real=True)


def _root(power: Tensor) -> Tensor:
    # The floor keeps the gradient finite where a power underflows.
    return power.clamp(min=torch.finfo(power.dtype).tiny).sqrt()
