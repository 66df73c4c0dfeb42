"""What the harmonics leave out of a field on a `LonLatGrid`, drawn ring by ring.

Next to a pole, neighbouring nodes lie hundreds of times closer than at the equator, and the rule for neighbours would
take a degree in the thousands, or millions for a rough kernel. But along one ring of latitude the remainder
R = K − Σ aₗPₗ is periodic and stationary, so an FFT draws it exactly. The rings are drawn independently, which is
right once the degree is so high that R has died away from one ring to the next. Between the nodes the values are
blended with weights that are positive and flat to second order at each node, and they fade to zero at the poles.
"""

import math

import torch
from torch import Tensor

from torchrf._core.devices import precise_dtype
from torchrf._core.memory import chunks
from torchrf.covariance import Covariance
from torchrf.expansions.sphere.scattered import angles_of
from torchrf.io import stored
from torchrf.operators import Functionals
from torchrf.operators.autodiff import autograd_partials
from torchrf.special.legendre import cosine_sum


def at_angles(covariance: Covariance, radius: float, angles: Tensor) -> Tensor:
    """An isotropic covariance between points at these angles `(n,)`: `(*batch, n)`."""
    points = radius * torch.stack([angles.sin(), torch.zeros_like(angles), angles.cos()]).T
    pole = radius * torch.eye(3, dtype=angles.dtype, device=angles.device)[2:]
    return covariance(pole, points)[..., 0, :]


def ring_angles(shape: tuple[int, ...], steps: Tensor) -> Tensor:
    """The angle between nodes so many steps apart, on each northern ring: `(rings, steps)`."""
    rings = torch.arange((shape[0] + 1) // 2, dtype=steps.dtype, device=steps.device)
    down = (rings + 0.5) * (math.pi / shape[0])
    return 2 * (down.sin()[:, None] * (steps * (math.pi / shape[1])).sin()).asin()


def root(variances: Tensor) -> Tensor:
    """The square root of what rounding leaves above zero, with a finite gradient."""
    return torch.where(variances > 0, variances, 1).sqrt() * (variances > 0)


@stored("sphere/rings", tensors="spectra", numbers="shape")
class Rings:
    """Independent stationary noise on each ring. A ring has two coefficients for each order up to nlon/2.

    Args:
        spectra: Each northern ring's variance at each order, `(*batch, rings, orders)`, mirrored in the south.
        shape: That of the grid.
    """

    def __init__(self, spectra: Tensor, shape: tuple[int, ...]) -> None:
        self.spectra, self.shape = spectra, shape

    @classmethod
    def of(cls, covariance: Covariance, series: Tensor, radius: float, shape: tuple[int, ...]) -> "Rings":
        """The remainder of a covariance, less the cosine series in the angle."""
        count = shape[1]
        angles = ring_angles(shape, torch.arange(count // 2 + 1, dtype=series.dtype, device=series.device))
        whole = at_angles(covariance, radius, angles.flatten()).unflatten(-1, angles.shape)
        rest = whole - cosine_sum(series, angles)
        return cls(_even_transform(rest, count)[..., : count // 2 + 1].clamp(min=0) / count, shape)

    @staticmethod
    def size(shape: tuple[int, ...]) -> int:
        return shape[0] * 2 * (shape[1] // 2 + 1)

    def lags(self) -> Tensor:
        """The covariance of nodes 0 … nlon − 1 steps apart, on each northern ring."""
        return _even_transform(self.spectra, self.shape[1])

    def amplitudes(self, dtype: torch.dtype) -> Tensor:
        """What turns coefficients `(..., nlat, orders, 2)` into the real and imaginary parts that `irfft` takes."""
        order = torch.arange(self.spectra.shape[-1], device=self.spectra.device)
        paired, whole = 2 * order % self.shape[1] != 0, root(self.spectra).to(dtype)
        north = torch.stack([torch.where(paired, whole * 0.5**0.5, whole), whole * 0.5**0.5 * paired], -1)
        return torch.cat([north, north[..., : self.shape[0] // 2, :, :].flip(-3)], -3)

    def spectrum(self, z: Tensor, amplitudes: Tensor) -> Tensor:
        return torch.view_as_complex(z.unflatten(-1, amplitudes.shape[-3:]) * amplitudes)

    def values(self, z: Tensor) -> Tensor:
        """On the nodes, `(..., nlat · nlon)`."""
        spectrum = self.spectrum(z, self.amplitudes(z.dtype))
        return torch.fft.irfft(spectrum, self.shape[1], norm="forward").flatten(-2)

    def evaluate(self, values: Tensor, at: Functionals) -> Tensor:
        pieces = []
        for rows in chunks(len(at), 4 * math.prod(values.shape[:-1]), values.device):
            row, column, weights = self._taps(at[rows])
            pieces.append((values[..., row * self.shape[1] + column] * weights.to(values.dtype)).sum(-2))
        return torch.cat(pieces, -1)

    def covariance(self, left: Functionals, right: Functionals | None) -> Tensor:
        """`(*batch, n1, n2)`; without `right`, the variances `(*batch, n)`."""
        (rings, count), lags = self.shape, self.lags().flatten(-2)
        first = self._taps(left)
        rows, columns, weights = first if right is None else (each[:, None] for each in self._taps(right))
        total: Tensor = lags.new_zeros(())
        taps = first if right is None else [each[..., None] for each in first]
        for row, column, weight in zip(*taps, strict=True):
            place = torch.minimum(row, rings - 1 - row) * count + (column - columns) % count
            total = total + weight * (lags[..., place] * (weights * (row == rows))).sum(-place.dim())
        return total

    def _taps(self, at: Functionals) -> tuple[Tensor, Tensor, Tensor]:
        """Each functional as a weighted sum of nodes: their rows, columns and weights, `(taps, n)` each."""
        (rings, count), found = self.shape, []
        for stencil in at.stencils:
            points = stencil.locations(at.points).to(precise_dtype(at.points.device))
            corner = torch.arange(4, device=points.device)[:, None]
            down, east = (position.detach().floor().long() for position in self._positions(points))
            row, column, layout = down + corner // 2, (east + corner % 2) % count, (4, len(at), stencil.size)
            slopes = autograd_partials(self._weights, points, list(stencil.weights))
            terms = zip(slopes, stencil.weights.values(), strict=True)
            weights = sum(slope.reshape(layout) * weight for slope, weight in terms)
            # The poles count as rings of zeros.
            weights = weights * ((row >= 0) & (row < rings)).reshape(layout)
            taps = row.clamp(0, rings - 1), column, weights
            found.append([each.reshape(layout).transpose(1, 2).flatten(0, 1) for each in taps])
        row, column, weights = (torch.cat(same) for same in zip(*found, strict=True))
        return row, column, weights

    def _positions(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """In rows and columns. The poles are the rows −1 and nlat, though only half a cell away."""
        on_axis = x[:, :2].abs().sum(1, keepdim=True) < 1e-12 * x[:, 2:].abs()
        down, east = angles_of(torch.cat([torch.where(on_axis, 1e-12 * x[:, 2:], x[:, :2]), x[:, 2:]], 1))
        row = down * (self.shape[0] / math.pi) - 0.5
        return 2 * row - row.clamp(0, self.shape[0] - 1), east * (self.shape[1] / (2 * math.pi)) - 0.5

    def _weights(self, x: Tensor) -> Tensor:
        fractions = [position - position.detach().floor() for position in self._positions(x)]
        down, east = (t**3 * (10 + t * (6 * t - 15)) for t in fractions)
        return (torch.stack([1 - down, down])[:, None] * torch.stack([1 - east, east])).flatten(0, 1)


def _even_transform(half: Tensor, count: int) -> Tensor:
    """The discrete Fourier transform of an even sequence of this length, from its first half."""
    return torch.fft.irfft(torch.complex(half, torch.zeros_like(half)), count, norm="forward")
