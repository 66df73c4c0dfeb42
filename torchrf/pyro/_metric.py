"""A Gaussian that resembles the posterior, and the coordinates in which it is white.

With white y = (u, v), the other sites are θ = θ₀ + v L, and the coefficients are z = z₀ + s ⊙ (u + v A) S. Here s
holds the prior's scales, S is the inverse root of the Laplace approximation's low-rank part, and A follows the mode of
z as θ moves. L, s and A come from draws and their gradients, in ways that are exact for a Gaussian even before the
chains have mixed (Seyboldt, Carlson and Carpenter's Fisher-divergence adaptation).
"""

import contextlib
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrf.pyro._batch import FAILURES
from torchrf.pyro._curvature import LowRank, Quadratic, leading_part
from torchrf.pyro._density import Density

# Directions in which the data add less precision than this, in units of the prior's, are not worth their cost.
FLOOR = 1.0
# A direction joins them if its draws show this many times the precision, and so many draws propose directions.
_STIFF, _MOST_PROPOSING = 3.0, 256
# With more entries than this, θ gets only scales.
_MOST_DENSE = 64


class Draws(NamedTuple):
    """Vectors `(steps, chains, size)`, the energy's gradients there, and their parts from the coefficients' prior."""

    x: Tensor
    gradient: Tensor
    prior_gradient: Tensor


class Metric:
    """x = centre + scale ⊙ y + y left right, from s and θ's scales, S, L and A; the last two may be empty."""

    def __init__(self, centre: Tensor, scale: Tensor, part: LowRank, root: Tensor, slope: Tensor) -> None:
        self.centre, self.scale, self.part, self.root, self.slope = centre, scale, part, root, slope
        self.split = split = part.vectors.shape[1]
        rank, count, size = len(part.values), len(root), len(centre)
        left, right = centre.new_zeros(2, rank + count, size)
        left[:rank, :split] = part.vectors
        right[:rank, :split] = part.vectors * ((1 + part.values).rsqrt() - 1)[:, None]
        left[rank:, size - count :] = identity = torch.eye(count, dtype=centre.dtype, device=centre.device)
        right[rank:, :split], right[rank:, size - count :] = part.power(slope, -0.5), root - identity
        self.left, self.right = left, right * scale

    def vectors(self, y: Tensor) -> Tensor:
        return torch.addcmul(self.centre, self.scale, y).addmm_(y @ self.left.T, self.right)

    def white_gradient(self, gradient: Tensor) -> Tensor:
        return (self.scale * gradient).addmm_(gradient @ self.right.T, self.left)

    def white(self, x: Tensor) -> Tensor:
        """The inverse of `vectors`."""
        scaled = (x - self.centre) / self.scale
        u, v = self.part.power(scaled[:, : self.split], 0.5), scaled[:, self.split :]
        if len(self.root):
            v = v @ torch.linalg.inv(self.root.cpu()).to(v.device)
            u = u - v @ self.slope
        return torch.cat([u, v], 1)

    def widest(self, x: Tensor) -> float:
        """The draws' largest standard deviation in white coordinates, which sets the length of a trajectory."""
        y = self.white(x)
        u, v = y[:, : self.split], y[:, self.split :]
        # Among many directions the largest estimate is mostly noise.
        groups = [_deviations(group) for group in (u, u @ self.part.vectors.T) if group.numel()]
        widths = [float(group.sort().values[int(0.9 * len(group))]) for group in groups]
        return max([*widths, *_deviations(v).tolist(), 1.0])


def estimate(density: Density, draws: Draws, last: LowRank) -> Metric:
    """The metric for these draws. `last` is where the search for the low-rank part starts."""
    x, gradient, prior_gradient = (values.flatten(0, 1) for values in draws)
    split, mean = density.split, x.mean(0)
    scale = torch.cat([_prior_scales(density, x, prior_gradient), _scales(x[:, split:], gradient[:, split:])])
    prior, part = scale[:split], LowRank.identity(scale[:split])
    # A model may have no second derivatives.
    with contextlib.suppress(*FAILURES):
        hessian = Quadratic(density, mean).hessian
        part = leading_part(lambda rows: hessian(rows * prior) * prior, FLOOR, last)
    scaled, pulls = (x - mean) / scale, gradient * scale
    part = _with_stiff_directions(
        part, *(rows.unflatten(0, draws.x.shape[:2])[..., :split] for rows in (scaled, pulls))
    )
    u, u_gradient = part.power(scaled[:, :split], 0.5), part.power(pulls[:, :split], -0.5)
    # One Newton step takes each draw to its conditional mode, and so takes out most of the noise.
    modes = u - u_gradient / (u_gradient.square().mean(0) / 4).clamp(min=1)
    centre = torch.cat([mean[:split] + prior * part.power(modes.mean(0), -0.5), mean[split:]])
    v, count = scaled[:, split:], density.size - split
    if not 0 < count <= min(_MOST_DENSE, len(x) // 8):
        return Metric(centre, scale, part, x.new_zeros(0, 0), x.new_zeros(0, split))
    slope = _slope(v.unflatten(0, draws.x.shape[:2]), (modes - modes.mean(0)).unflatten(0, draws.x.shape[:2]))
    root = _root(v, pulls[:, split:] + u_gradient @ slope.T)
    return Metric(centre, scale, part, root, root @ slope)


def _with_stiff_directions(part: LowRank, z: Tensor, gradient: Tensor) -> LowRank:
    """Add the directions in which gradients vary far more than the Hessian at one point foresees, as between walls.

    One half of the draws proposes them and the other measures them, so that noise is not taken for stiffness.
    """
    (u, other_u), (pull, other_pull) = _halves(part.power(z, 0.5)), _halves(part.power(gradient, -0.5))
    excess = (pull - u)[:: math.ceil(len(u) / _MOST_PROPOSING)]
    values, vectors = torch.linalg.eigh((excess @ excess.T).cpu().double().nan_to_num(0, 0, 0))
    large = values > max(len(excess), 1e-6 * float(values[-1]))
    directions = (vectors[:, large] / values[large].sqrt()).T.to(z.dtype).to(z.device) @ excess
    precisions = _deviations(other_pull @ directions.T) / _deviations(other_u @ directions.T)
    if not (stiff := precisions.isfinite() & (precisions > _STIFF)).any():
        return part
    added = part.power(directions[stiff], 0.5) * (precisions[stiff, None] - 1).sqrt()
    factor = torch.cat([part.vectors * part.values[:, None].sqrt(), added])
    return leading_part(lambda rows: rows @ factor.T @ factor, FLOOR, part)


def _halves(draws: Tensor) -> list[Tensor]:
    """Two centred sets of rows, from different chains if there are several."""
    return [half.flatten(0, 1) - half.mean((0, 1)) for half in draws.chunk(2, int(draws.shape[1] > 1))]


def _scales(x: Tensor, gradient: Tensor) -> Tensor:
    """√(sd x / sd gradient), which is a Gaussian's standard deviation; 1 where draws or gradients do not vary."""
    ratio = _deviations(x) / _deviations(gradient)
    return torch.where(ratio.isfinite() & (ratio > 0), ratio.sqrt(), 1.0)


def _deviations(rows: Tensor) -> Tensor:
    return (rows - rows.mean(0)).square().mean(0).sqrt()


def _prior_scales(density: Density, x: Tensor, prior_gradient: Tensor) -> Tensor:
    """The scales of the coefficients' prior near the draws, held near their site's while the draws are few."""
    scales = [x.new_zeros(0)]
    padded = torch.nn.functional.pad(prior_gradient, (0, density.size - density.split))
    for site, values, pulls in zip(density.sites, density.parts(x), density.parts(padded), strict=True):
        if site.is_white:
            scales.append(torch.ones_like(values[0]))
        elif site.is_coefficient:
            variances = [draws.var(0) for draws in (values, pulls)]
            top, bottom = (variance + variance.mean() * 20 / len(x) for variance in variances)
            scales.append((top / bottom).pow(0.25).nan_to_num(1.0, 1.0).where(top > 0, 1.0))
    return torch.cat(scales)


def _slope(v: Tensor, modes: Tensor) -> Tensor:
    """The regression of the modes on v, shrunk to the share on which two halves of the draws agree."""
    halves = []
    for inputs, outputs in zip(_halves(v), _halves(modes), strict=True):
        inverse = _matrix_power(_covariance(inputs), -1).to(v.dtype).to(v.device)
        halves.append(inverse @ inputs.T @ outputs / len(inputs))
    slope = (halves[0] + halves[1]) / 2
    return (
        slope * ((halves[0] * halves[1]).sum(1) / slope.square().sum(1)).nan_to_num(0.0).clamp(0, 1)[:, None]
    )


def _root(v: Tensor, gradient: Tensor) -> Tensor:
    """The root of the Σ for which Σ cov(gradient) Σ = cov(v)."""
    half = _matrix_power(_covariance(v), 0.5)
    sigma = half @ _matrix_power(half @ _covariance(gradient) @ half, -0.5) @ half
    return _matrix_power(sigma, 0.5).to(v.dtype).to(v.device)


def _covariance(rows: Tensor) -> Tensor:
    """On the host, with its correlations shrunk a little. What does not vary gets a variance of 1."""
    centred = rows.cpu().double() - rows.cpu().double().mean(0)
    matrix = centred.T @ centred / len(rows)
    return matrix + torch.diag(torch.where(matrix.diag() > 0, matrix.diag() * 1e-5, 1.0))


def _matrix_power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp(min=1e-14 * float(values[-1])) ** exponent) @ vectors.T
