"""Two ways to sum independent waves on a lattice: by FFT on a torus, and by small matrices on chosen modes.

A *power* tensor holds the variance that each frequency carries. Frequencies are angles θ per node.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrf.expansions.lattice.spline import Lattice
from torchrf.io import stored
from torchrf.linalg.tensor_products import along


class Waves:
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
        """What multiplies each coefficient, `(..., size)`."""
        raise NotImplementedError

    def synthesize(self, scaled: Tensor, lattice: Lattice, margin: int) -> Tensor:
        """The sum on the nodes and `margin` more at each end, from coefficients times amplitudes."""
        raise NotImplementedError

    def lag_covariance(self, power: Tensor, lags: Sequence[Tensor]) -> Tensor:
        """The covariance at all combinations of whole lags per axis."""
        raise NotImplementedError

    def pair_covariance(self, power: Tensor, products: Sequence[Tensor]) -> Tensor:
        """The covariance of pairs of points, given per axis one's response times the other's conjugate."""
        return along(power.to(products[0].dtype), products).real


@stored("lattice/torus", tensors="angles copies widths", numbers="shape size")
class Torus(Waves):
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
            field = (
                torch.fft.irfft(field, last, norm="forward")
                if axis == -1
                else torch.fft.ifft(field, dim=axis, norm="forward")
            )
            if margin:
                field = field.index_select(
                    axis, torch.arange(-margin, n + margin, device=field.device) % field.shape[axis]
                )
            else:
                field = field.narrow(axis, 0, n)
        return field

    def lag_covariance(self, power: Tensor, lags: Sequence[Tensor]) -> Tensor:
        table = power / self.copies
        for axis, (n, wanted) in enumerate(zip(self.shape, lags, strict=True), -len(self.shape)):
            table = (
                torch.fft.irfft(table, n, norm="forward")
                if axis == -1
                else torch.fft.ifft(table, dim=axis, norm="forward")
            )
            table = (
                table.gather(-1, (wanted % n).expand(*table.shape[:-1], -1))
                if axis == -1
                else table.index_select(axis, wanted % n)
            )
        return table


@stored("lattice/real_modes", tensors="angles widths matrices", numbers="size")
class Modes(Waves):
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
class PlaneWaves(Waves):
    """The real part of a sum of exp(iθ·k), over the angles of `Modes` with either sign on all axes but the last."""

    def __init__(self, angles: list[Tensor], widths: list[Tensor]) -> None:
        self.angles = [*(torch.cat([theta, -theta[1:]]) for theta in angles[:-1]), angles[-1]]
        self.widths = [
            *(torch.cat([width[:1], width[1:] / 2, width[1:] / 2]) for width in widths[:-1]),
            widths[-1],
        ]
        self.size = 2 * math.prod([len(theta) for theta in self.angles])

    def amplitudes(self, power: Tensor, dtype: torch.dtype) -> Tensor:
        root = _root(power).to(dtype)
        return torch.stack([root, root], -1).flatten(-len(self.angles) - 1)

    def synthesize(self, scaled: Tensor, lattice: Lattice, margin: int) -> Tensor:
        field = torch.view_as_complex(scaled.unflatten(-1, (*(len(theta) for theta in self.angles), 2)))
        return self._summed(
            field, [torch.arange(-margin, n + margin, device=field.device) for n in lattice.shape]
        )

    def lag_covariance(self, power: Tensor, lags: Sequence[Tensor]) -> Tensor:
        return self._summed(power + 0j, lags)

    def _summed(self, field: Tensor, nodes: Sequence[Tensor]) -> Tensor:
        waves = [
            torch.exp(1j * steps[:, None].to(theta.dtype) * theta).to(field.dtype)
            for steps, theta in zip(nodes, self.angles, strict=True)
        ]
        return along(field, waves).real


def _root(power: Tensor) -> Tensor:
    # The floor keeps the gradient finite where a power underflows.
    return power.clamp(min=torch.finfo(power.dtype).tiny).sqrt()
