"""Splitting a mixture of Gaussians by width.

Narrow Gaussians need only a thin padding on a torus. Wide ones are smooth, and need only a few modes per axis,
crowded toward frequency zero. So no lengthscale is too long, and no power is ever negative. All lengths here are
in nodes, and all frequencies in radians per node.

The idea is that of Ewald summation. For each of some sixty thresholds of width, the tails of the Gaussians give the
padding and the cut-off that keep the errors; the threshold whose draw costs least is taken.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ellipkinc
from torch import Tensor

from torchrf.expansions import budget
from torchrf.expansions.lattice.mixture import GaussianMixture
from torchrf.expansions.lattice.modes import ComplexModes, FourierModes, RealModes, Torus, fast_length
from torchrf.expansions.lattice.spline import Lattice

# A Gaussian passes from narrow to wide over about this change in its log-width, so paths are smooth in ℓ.
HANDOVER = 0.11
# Keeps logarithms and square roots differentiable.
TINY = 1e-30


def wide_logit(precisions: Tensor, lengths: Tensor) -> Tensor:
    """The log of each Gaussian's width over the lattice's length, on the axis where that is largest (softly)."""
    return torch.logsumexp(-4 * torch.log(precisions.clamp(min=TINY) * lengths**2), -1) / 8


def shares(weights: Tensor, precisions: Tensor, lengths: Tensor, threshold: float) -> list[Tensor]:
    """The narrow and the wide share of each weight."""
    excess = (wide_logit(precisions, lengths) - threshold) / (HANDOVER * math.sqrt(2))
    return [weights * torch.erfc(side) / 2 for side in (excess, -excess)]


def axis_lengths(lattice: Lattice) -> Tensor:
    """The lengths that widths are compared with. Along a single node nothing is wide."""
    return torch.stack([lattice.pieces.new_full((), n - 1 or 1e15) for n in lattice.shape])


class ModeRule(NamedTuple):
    """The trapezoidal rule in u(θ) = (length·θ + crowding·asinh(2·reach·sin(θ/2)/crowding))/2π, up to `cutoff`.

    Its frequencies are 2π/(length + reach) apart at zero and about 2π/length apart further out, as every
    Gaussian needs whose spectrum reaches that far. Its error falls like exp(−π·crowding/4).

    That u′ has a kink at π, which would leave an error of up to 1e-3 in a rule over the whole circle. There u′ goes
    without its factor cos(θ/2), so that it is smooth and periodic, and the asinh becomes an elliptic integral.
    """

    length: float
    reach: float
    crowding: float
    cutoff: float

    def position(self, angles: Any) -> Any:
        if self.cutoff == math.pi:
            crowded = 2 * self.reach * ellipkinc(angles / 2, -((2 * self.reach / self.crowding) ** 2))
        else:
            crowded = self.crowding * np.arcsinh(2 * self.reach * np.sin(angles / 2) / self.crowding)
        return (self.length * angles + crowded) / (2 * math.pi)

    def density(self, angles: np.ndarray) -> np.ndarray:
        damping = np.hypot(1, 2 * self.reach * np.sin(angles / 2) / self.crowding)
        taper = 1.0 if self.cutoff == math.pi else np.cos(angles / 2)
        return (self.length + self.reach * taper / damping) / (2 * math.pi)

    @property
    def steps(self) -> int:
        return math.ceil(self.position(self.cutoff))

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The angles, and the share of the circle for each."""
        if self.steps == 0:
            return np.zeros(1), np.ones(1)
        steps = np.linspace(0, self.position(self.cutoff), self.steps + 1)
        angles = np.zeros_like(steps)
        # u is concave, so Newton's method climbs to each root from zero.
        for _ in range(100):
            change = (steps - self.position(angles)) / self.density(angles)
            angles += change
            if (np.abs(change) <= 1e-14 * angles).all():
                break
        widths = steps[1] / self.density(angles) / math.pi
        widths[0] /= 2
        widths[-1] /= 2 if self.cutoff == math.pi else 1
        return angles, widths


class Split(NamedTuple):
    """A way to split: the torus's shape (if any), and the rule for the low modes on each axis (if any)."""

    threshold: float
    torus: list[int]
    rules: list[ModeRule]

    @property
    def mode_counts(self) -> list[int]:
        return [2 * rule.steps + 1 for rule in self.rules]

    def size(self, lattice: Lattice) -> float:
        """The memory that it takes, in nodes of a torus."""
        tables = sum(n * m for n, m in zip(lattice.shape, self.mode_counts, strict=False)) / 3
        return math.prod(self.torus or lattice.shape) + math.prod(self.mode_counts) + tables

    def cost(self, shape: Sequence[int]) -> float:
        """The time of a draw, in units of one coefficient on the torus; fitted to timings."""
        cost = float(math.prod(self.torus or [0])) + 2000 * (bool(self.torus) + bool(self.rules))
        if sizes := self.mode_counts:
            cost += math.prod(sizes) + 0.2 * sum(n * m for n, m in zip(shape, sizes, strict=True))
            for axis in sorted(range(len(shape)), key=lambda axis: shape[axis] / sizes[axis]):
                cost += 0.003 * math.prod(sizes) * shape[axis]
                sizes[axis] = shape[axis]
        return cost

    def fourier_modes(self, lattice: Lattice, even: bool) -> list[FourierModes]:
        """The torus and the low modes, for a covariance that is or is not even in each coordinate."""
        modes: list[FourierModes] = [Torus(self.torus, lattice.pieces.device)] if self.torus else []
        if self.rules:
            nodes = zip(*(rule.nodes() for rule in self.rules), strict=True)
            angles, widths = ([lattice.pieces.new_tensor(axis) for axis in part] for part in nodes)
            modes.append(RealModes(angles, widths, lattice) if even else ComplexModes(angles, widths))
        return modes


def choose_split(
    mixtures: Sequence[GaussianMixture],
    lattice: Lattice,
    error: float,
    increment_error: float,
    derivatives: int,
    roughness_order: int,
) -> Split:
    """The cheapest split whose wrap-round and cut-off, by Gaussian tail bounds, each stay within the errors."""
    weights = torch.stack([mixture.weights for mixture in mixtures]).cpu().numpy()
    squared_spacing = lattice.pieces.new_tensor(lattice.spacing) ** 2
    marginal = torch.stack([mixture.marginal_precisions() for mixture in mixtures]) * squared_spacing
    # Rotated Gaussians spread further in frequency than their extent says.
    conditional = torch.stack([mixture.conditional_precisions() for mixture in mixtures]) * squared_spacing
    precisions, bands = (values.clamp(min=TINY).cpu().numpy() for values in (marginal, conditional))
    logits = wide_logit(marginal, axis_lengths(lattice)).cpu()
    thresholds = torch.tensor([-1e3, *np.arange(-9, 2.1, 0.2), 1e3], dtype=torch.float64, device="cpu")
    wide = torch.special.ndtr((logits[:, None] - thresholds[:, None]) / HANDOVER).numpy()
    # Differences of neighbours behave like a first derivative, but wrap round only over the whole torus.
    criteria = [
        (0, error, False),
        (1, increment_error, True),
        *((order, error, False) for order in range(1, derivatives + 1)),
        *[(roughness_order, budget.ROUGHNESS, True)] * (roughness_order > 1),
    ]
    axes: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    for axis, n in enumerate(lattice.shape):
        own = precisions[..., axis], bands[..., axis]
        as_first = axis and n == lattice.shape[0] and np.array_equal(own, (precisions[..., 0], bands[..., 0]))
        axes.append(axes[0] if as_first else _axis_needs(weights, *own, wide, n, criteria, lattice.dim))
    digits = math.log(4 / min(error, increment_error))
    crowding, spread = 4 / math.pi * digits + 2 * derivatives, math.sqrt(2 * digits) + 0.5 * derivatives
    # A rotated spectrum is a ridge, which stays narrow out to high frequencies.
    crowding *= math.sqrt((bands / precisions).max())

    def torus_at(k: int) -> list[int]:
        return [n - 1 + math.ceil(pads[k]) for n, (pads, _, _) in zip(lattice.shape, axes, strict=True)]

    *shared, last = thresholds.tolist()
    best = Split(last, torus_at(-1), [])
    least = best.cost(lattice.shape)
    for k, threshold in enumerate(shared):
        torus = torus_at(k) if k else []
        if math.prod(torus) > least:
            # The padding only grows with the threshold.
            break
        rules = [
            ModeRule(n + crowding / 2, spread * widest[k], crowding, cutoffs[k])
            for n, (_, cutoffs, widest) in zip(lattice.shape, axes, strict=True)
        ]
        if mixtures[0].is_diagonal or max(rule.cutoff for rule in rules) < 2:
            split = Split(threshold, torus, rules)
            if (cost := split.cost(lattice.shape)) < least:
                best, least = split, cost
    return best._replace(torus=[fast_length(n) for n in best.torus])


def _axis_needs(
    weights: np.ndarray,
    precisions: np.ndarray,
    bands: np.ndarray,
    wide: np.ndarray,
    n: int,
    criteria: list[tuple[int, float, bool]],
    dim: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each threshold: the padding, the modes' cut-off, and the widest Gaussian that they must resolve."""
    count = wide.shape[1]
    if n == 1:
        return np.ones(count), np.zeros(count), np.ones(count)
    pads, widths = np.geomspace(1, 4096 * n, 160), np.geomspace(0.5, 1e7 * n, 64)
    cutoffs = np.geomspace(1e-6 / n, math.pi, 200)
    cutoffs[-1] = math.pi
    precision = precisions[..., None]
    needs = np.zeros((3, count), dtype=int)
    for order, allowed, whole_torus in criteria:
        mass = weights * np.minimum(bands, 1) ** order
        # Along an axis that the kernel ignores, differences have no variance to get right.
        floor = 1e-20**order * weights.sum(1, keepdims=True) * (order > 0) + 1e-300
        mass = (mass / (mass.sum(1, keepdims=True) + floor))[:, None]
        wrapped, cut = precision * (pads + whole_torus * (n - 2)) ** 2, cutoffs**2 / bands[..., None]
        unresolved = (precision * widths**2 < 1) * (np.minimum(1, precision * n**2) if order == 0 else 1)
        errors = [
            (mass * (1 - wide)) @ _tail(wrapped, order),
            (mass * wide) @ (_tail(cut, order) / (1 + np.sqrt(cut))) * (1 if order else 1.5 * dim),
            (mass * wide) @ unresolved * 2,
        ]
        for k, error in enumerate(errors):
            failing = error.max(0)[:, :-1] > allowed
            needs[k] = np.maximum(needs[k], (failing * np.arange(1, error.shape[-1])).max(1))
    return pads[needs[0]], cutoffs[needs[1]], widths[needs[2]]


def _tail(squared: np.ndarray, order: int) -> np.ndarray:
    squared = np.minimum(squared, 400)
    return (1 + squared) ** order * np.exp(-squared / 2)
