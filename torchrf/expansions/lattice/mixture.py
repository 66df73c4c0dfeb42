"""Kernels as mixtures of Gaussians: K(τ) = Σⱼ wⱼ exp(−½ Σₐ pⱼₐ τₐ²), with precisions p.

With G ~ Gamma(a, rate a), the Matérn kernel of order a is E exp(−r²/2G) and the rational quadratic of shape a is
E exp(−G r²/2). The trapezoidal rule in x = ln G converges exponentially for both. Sums and products of mixtures
are mixtures.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import gammaln, loggamma
from torch import Tensor

from torchrf.covariance import (
    Covariance,
    GaussianProfile,
    MaternProfile,
    Product,
    Radial,
    RationalProfile,
    Scaled,
    Selected,
    Sum,
)
from torchrf.io import stored

# Products multiply the number of Gaussians; past this, a plain embedding is cheaper.
MOST_GAUSSIANS = 5000


@stored("spectrum/gaussian_weights", tensors="weights precisions")
class Mixture(NamedTuple):
    """Weights `(*batch, J)` and precisions `(*batch, J, d)`."""

    weights: Tensor
    precisions: Tensor


@stored("spectrum/mixture_nodes", tensors="logs", numbers="first")
class Nodes(NamedTuple):
    """Evenly spaced values of ln G. Those before `first` are too extreme to tell apart, and join that one."""

    logs: Tensor
    first: int


def leaves(covariance: Covariance) -> list[Radial] | None:
    """The radial kernels that a covariance is built from, if it is a mixture of Gaussians."""
    if isinstance(covariance, Scaled | Selected):
        return leaves(covariance.base)
    if isinstance(covariance, Sum | Product):
        found = [leaves(part) for part in covariance.parts]
        return None if None in found else [leaf for part in found for leaf in part or ()]
    known = isinstance(covariance, Radial) and type(covariance.profile) in (
        MaternProfile,
        GaussianProfile,
        RationalProfile,
    )
    return [covariance] if known else None  # type: ignore[list-item]


def mixture(covariance: Covariance, nodes: Sequence[Nodes], dim: int) -> Mixture:
    """The mixture on given nodes, one set per leaf; differentiable in the kernel's parameters."""
    weights, precisions = _mixture(covariance, iter(nodes), dim)
    batch = covariance.batch_shape
    return Mixture(weights.expand(*batch, -1), precisions.expand(*batch, -1, dim))


def _mixture(covariance: Covariance, nodes: Iterator[Nodes], dim: int) -> Mixture:
    if isinstance(covariance, Scaled):
        weights, precisions = _mixture(covariance.base, nodes, dim)
        return Mixture(weights * covariance.variance[..., None], precisions)
    if isinstance(covariance, Selected):
        weights, precisions = _mixture(covariance.base, nodes, len(covariance.dims))
        axes = torch.eye(dim, dtype=precisions.dtype, device=precisions.device)
        return Mixture(weights, precisions @ torch.stack([axes[axis] for axis in covariance.dims]))
    if isinstance(covariance, Sum | Product):
        batch = covariance.batch_shape
        parts = [_mixture(part, nodes, dim) for part in covariance.parts]
        parts = [
            Mixture(part.weights.expand(*batch, -1), part.precisions.expand(*batch, -1, -1)) for part in parts
        ]
        if isinstance(covariance, Sum):
            return Mixture(
                torch.cat([part.weights for part in parts], -1),
                torch.cat([part.precisions for part in parts], -2),
            )
        weights, precisions = parts[0]
        for part in parts[1:]:
            weights = (weights[..., None] * part.weights[..., None, :]).flatten(-2)
            precisions = (precisions[..., None, :] + part.precisions[..., None, :, :]).flatten(-3, -2)
        return Mixture(weights, precisions)
    assert isinstance(covariance, Radial)
    (logs, first), shape = next(nodes), _shape(covariance)
    inverse = (covariance.lengthscale**-2)[..., None, :]
    if shape is None:
        return Mixture(torch.ones_like(logs), inverse.expand(*inverse.shape[:-1], dim))
    shape = shape[..., None] if isinstance(shape, Tensor) else shape
    mass = torch.softmax(shape * (logs - logs.exp()), -1)
    # Left of the first node the masses fall geometrically.
    beyond = mass[..., :1] / torch.expm1(shape * (logs[1] - logs[0]))
    weights = torch.cat(
        [mass[..., : first + 1].sum(-1, keepdim=True) + beyond, mass[..., first + 1 :]], -1
    ) / (1 + beyond)
    gamma = logs[first:, None].exp()
    precisions = inverse / gamma if isinstance(covariance.profile, MaternProfile) else inverse * gamma
    return Mixture(weights, precisions.expand(*precisions.shape[:-1], dim))


def count_gaussians(covariance: Covariance, nodes: Sequence[Nodes]) -> int:
    """J, without making the mixture."""
    remaining = iter(nodes)

    def count(part: Covariance) -> int:
        if isinstance(part, Scaled | Selected):
            return count(part.base)
        if isinstance(part, Sum | Product):
            return (sum if isinstance(part, Sum) else math.prod)([count(inner) for inner in part.parts])
        logs, first = next(remaining)
        return len(logs) - first

    return count(covariance)


def _shape(leaf: Radial) -> float | Tensor | None:
    profile = leaf.profile
    return (
        profile.nu
        if isinstance(profile, MaternProfile)
        else profile.alpha
        if isinstance(profile, RationalProfile)
        else None
    )


def choose_nodes(
    members: Sequence[Covariance],
    finest: float,
    longest: float,
    error: float,
    powers: tuple[float, float],
    step: float,
) -> list[Nodes]:
    """Nodes that serve every member.

    Args:
        finest: Gaussians much narrower than this are white noise.
        longest: Those much wider than this are constants.
        error: The relative error allowed.
        powers: The lowest and highest power of a Gaussian's variance whose mean must be right as well:
            −k for derivatives of order k, d/2 for a wrapped kernel.
        step: The largest step in ln G.
    """
    return [
        _leaf_nodes(same, finest, longest, error, powers, step)
        for same in zip(*(leaves(member) or () for member in members), strict=True)
    ]


def _leaf_nodes(
    same: Sequence[Radial],
    finest: float,
    longest: float,
    error: float,
    powers: tuple[float, float],
    step: float,
) -> Nodes:
    template = same[0].lengthscale
    if _shape(same[0]) is None:
        return Nodes(template.new_zeros(1), 0)
    shapes = [float(_shape(leaf)) for leaf in same]  # type: ignore[arg-type]
    lengths = torch.cat([leaf.lengthscale for leaf in same])
    if isinstance(same[0].profile, MaternProfile):
        merged = 2 * math.log(finest / 8 / float(lengths.max()))
    else:
        merged, powers = (
            math.log(error) + 2 * math.log(float(lengths.min()) / longest),
            (-powers[1], -powers[0]),
        )
    # The rule's error is the density's Fourier transform at 2π/step.
    peak = max(shapes) + powers[1]
    while loggamma(peak + 2j * math.pi / step).real - gammaln(peak) > math.log(error / 4):
        step *= 0.9
    logs = np.arange(math.floor(-150 / step), math.ceil(8 / step)) * step
    wanted = np.zeros(len(logs), dtype=bool)
    for shape in {min(shapes), max(shapes)}:
        for power in (0, *powers):
            density = (shape + power) * logs - shape * np.exp(logs)
            wanted |= density > density[logs >= min(merged, -1)].max() + math.log(error)
    logs = logs[np.argmax(wanted) : len(logs) - np.argmax(wanted[::-1])]
    logs = logs[logs > min(merged, math.log(error)) - 2 * step]
    return Nodes(template.new_tensor(logs), int(np.clip(np.searchsorted(logs, merged) - 1, 0, len(logs) - 2)))
