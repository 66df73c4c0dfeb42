"""Choosing the smoothing parameter of a thin-plate spline."""

from collections.abc import Callable

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torchrf._core.memory import chunks
from torchrf.covariance import Covariance

Curve = Callable[[float], tuple[float, float]]


class SmoothingCriteria:
    """The data's orthonormal contrasts, in the eigenbasis of their covariance.

    With eigenvalues e and smoothing λ, the residual keeps the share λ/(e + λ) of each coordinate, so every
    criterion costs O(n). The criteria take ln λ and return their value and their slope.
    """

    def __init__(self, covariance: Covariance, x: Tensor, y: Tensor) -> None:
        self.count, size = len(x), x.shape[1] + 1
        x = x - x.mean(0)
        # In units of the points' spread, no choice made here depends on their scale.
        self.unit = float(x.square().sum(1).mean()) or 1.0
        x = x / self.unit**0.5
        reflectors = torch.geqrf(torch.cat([torch.ones_like(x[:, :1]), x], 1))
        matrix = torch.cat([covariance(x[block], x) for block in chunks(len(x), len(x), x.device)])
        matrix = torch.ormqr(*reflectors, matrix, transpose=True)[size:]
        matrix = torch.ormqr(*reflectors, matrix, left=False)[:, size:]
        values, vectors = torch.linalg.eigh(matrix)
        coordinates = (
            vectors.mT @ torch.ormqr(*reflectors, (y - y.mean(-1, keepdim=True)).mT, transpose=True)[size:]
        )
        self.eigenvalues = values.clamp_min(0).cpu().numpy() * self.unit
        self.squares = coordinates.square().cpu().numpy()
        # Several outputs weigh equally, whatever their units.
        self.pooled = (self.squares / np.maximum(self.squares.sum(0), 1e-300)).mean(1) + 1e-300

    def shares(self, smoothing: float) -> np.ndarray:
        return smoothing / (self.eigenvalues + smoothing)

    def gcv(self, log_smoothing: float) -> tuple[float, float]:
        """ln of RSS/(n − df)²."""
        share = self.shares(np.exp(log_smoothing))
        residual, trace = self.pooled @ share**2, share.sum()
        slope = self.pooled @ (share**2 * (1 - share)) / residual - share @ (1 - share) / trace
        return np.log(residual) - 2 * np.log(trace), 2 * slope

    def reml(self, log_smoothing: float) -> tuple[float, float]:
        """−2 ln L per contrast, up to a constant, with the amplitude at its best."""
        share = self.shares(np.exp(log_smoothing))
        quadratic = self.pooled @ share
        slope = self.pooled @ (share * (1 - share)) / quadratic - (1 - share).mean()
        return np.log(quadratic) - np.log(share).mean(), slope

    def reml_given(self, noise: float) -> Curve:
        """−2 ln L per contrast where the noise variance is known, and the amplitude is noise/λ."""
        squares = self.squares.mean(1) / noise

        def curve(log_smoothing: float) -> tuple[float, float]:
            share = self.shares(np.exp(log_smoothing))
            return (squares * share - np.log(share)).mean(), ((squares * share - 1) * (1 - share)).mean()

        return curve

    def minimise(self, curve: Curve) -> float:
        """The λ of the curve's global minimum, between interpolation and a plane."""
        largest = max(self.eigenvalues[-1], 1e-3 * self.unit)
        least = max(self.eigenvalues[0] * 1e-6, largest * 1e-12)
        grid = np.linspace(np.log(least), np.log(largest * 1e6), 400)
        best = int(np.argmin([curve(at)[0] for at in grid]))
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        # A root of the slope is found to full precision; a minimum only to half.
        if curve(low)[1] < 0 < curve(high)[1]:
            return float(np.exp(scipy.optimize.brentq(lambda at: curve(at)[1], low, high)))
        return float(np.exp(grid[best]))
