"""Splitting a mixture of Gaussians by width.

Narrow Gaussians need only a thin padding on a torus. Wide ones are smooth, and need only a few modes per axis,
crowded toward frequency zero. So no lengthscale is too long, and no power is ever negative. All lengths here are
in nodes, and all frequencies in radians per node.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchrf._core.memory import chunks
from torchrf.expansions.lattice.mixture import Mixture
from torchrf.expansions.lattice.modes import Modes, Waves
from torchrf.expansions.lattice.spline import Lattice
from torchrf.io import stored

# A Gaussian passes from narrow to wide over about this change in its log-width, so paths are smooth in ℓ.
HANDOVER = 0.11
# Keeps logarithms and square roots differentiable.
TINY = 1e-30
# Above this precision a Gaussian's spectrum is summed over six lags, below it over three aliases.
NARROW_FORM = 1.5625
ROUGHNESS_BUDGET = 0.03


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


@stored(
    "spectrum/split",
    tensors="lengths squared_spacing widths on_axis aliases lag_exponents cosines",
    numbers="threshold wrapped dim sizes",
)
class SplitSpectrum:
    """The power that a mixture gives to a torus, to modes, or to both.

    Args:
        waves: The torus first.
        threshold: The `wide_logit` at which a Gaussian is shared equally.
    """

    def __init__(self, lattice: Lattice, waves: Sequence[Waves], threshold: float) -> None:
        self.threshold, self.wrapped, self.dim = threshold, lattice.periodic, lattice.dim
        self.lengths, self.squared_spacing = (
            axis_lengths(lattice),
            lattice.pieces.new_tensor(lattice.spacing) ** 2,
        )
        # The frequencies of every axis of every part stand in one row, so one pass serves them all.
        self.sizes = [len(theta) for part in waves for theta in part.angles]
        angles = torch.cat([theta.abs() for part in waves for theta in part.angles])
        self.widths = torch.cat([width for part in waves for width in part.widths])
        axes = torch.cat(
            [torch.full((n,), k % self.dim, device=angles.device) for k, n in enumerate(self.sizes)]
        )
        self.on_axis = (axes == torch.arange(self.dim, device=angles.device)[:, None]).to(angles.dtype)
        self.aliases = -0.5 * torch.stack([angles, 2 * math.pi - angles, 2 * math.pi + angles])[:, None] ** 2
        lags = torch.arange(1, 7, dtype=angles.dtype, device=angles.device)
        self.lag_exponents = -0.5 * lags**2
        self.cosines = (self.on_axis[:, None] * 2 * torch.cos(lags[:, None] * angles)).flatten(0, 1)

    def powers(self, mixture: Mixture) -> list[Tensor]:
        """One power tensor for each part."""
        precisions = (mixture.precisions * self.squared_spacing).clamp(min=TINY)
        masses = [mixture.weights]
        if len(self.sizes) > self.dim:
            masses = shares(mixture.weights, precisions, self.lengths, self.threshold)
        width = max(3 * sum(self.sizes), math.prod(self.sizes[: self.dim - 1])) // 4
        totals: list[Tensor] = []
        for rows in chunks(precisions.shape[-2], width, precisions.device):
            spectra = self._spectra(precisions[..., rows, :])
            terms = [
                _summed(share[..., rows], spectra[k * self.dim : (k + 1) * self.dim])
                for k, share in enumerate(masses)
            ]
            totals = [total + term for total, term in zip(totals, terms, strict=True)] if totals else terms
        return totals

    def _spectra(self, precisions: Tensor) -> list[Tensor]:
        """For each axis of each part, the share of every Gaussian's variance at each frequency."""
        spread = (1 / precisions) @ self.on_axis
        by_aliases = (spread[..., None, :, :] * self.aliases).clamp(min=-80).exp().sum(-3) * (
            2 * math.pi * spread
        ).sqrt()
        by_lags = (
            1 + (precisions[..., None] * self.lag_exponents).clamp(min=-80).exp().flatten(-2) @ self.cosines
        )
        spectra = (torch.where(spread > 1 / NARROW_FORM, by_aliases, by_lags) * self.widths).split(
            self.sizes, -1
        )
        return (
            list(spectra)
            if self.wrapped
            else [spectrum / spectrum.sum(-1, keepdim=True) for spectrum in spectra]
        )


def _summed(weights: Tensor, spectra: list[Tensor]) -> Tensor:
    """Σⱼ weights[j] ⊗ₐ spectra[a][j]."""
    product = weights[..., None] + TINY * weights.sum(-1)[..., None, None]
    for spectrum in spectra[:-1]:
        product = (product[..., None] * spectrum[..., None, :]).flatten(-2)
    power = product.mT @ spectra[-1]
    return power.reshape(*power.shape[:-2], *(spectrum.shape[-1] for spectrum in spectra))


class Split(NamedTuple):
    """A way to split: the torus's least shape (if any), the modes' cut-off and widest Gaussian per axis (if any)."""

    threshold: float
    torus: list[int] | None
    modes: list["ModeRule"] | None

    @property
    def mode_counts(self) -> list[int]:
        return [2 * rule.steps + 1 for rule in self.modes or ()]


class ModeRule(NamedTuple):
    """The trapezoidal rule in u(θ) = (length·θ + crowding·asinh(2·reach·sin(θ/2)/crowding))/2π, up to `cutoff`.

    Its frequencies are 2π/(length + reach) apart at zero and about 2π/length apart further out, as every
    Gaussian needs whose spectrum reaches that far. Its error falls like exp(−π·crowding/4).
    """

    length: float
    reach: float
    crowding: float
    cutoff: float

    def position(self, angles: np.ndarray) -> np.ndarray:
        return (
            self.length * angles
            + self.crowding * np.arcsinh(2 * self.reach * np.sin(angles / 2) / self.crowding)
        ) / (2 * math.pi)

    def density(self, angles: np.ndarray) -> np.ndarray:
        return (
            self.length
            + self.reach
            * np.cos(angles / 2)
            / np.hypot(1, 2 * self.reach * np.sin(angles / 2) / self.crowding)
        ) / (2 * math.pi)

    @property
    def steps(self) -> int:
        return math.ceil(self.position(np.float64(self.cutoff)))  # type: ignore[arg-type]

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The angles, and the share of the circle for each."""
        if self.steps == 0:
            return np.zeros(1), np.ones(1)
        steps = np.linspace(0, self.position(np.float64(self.cutoff)), self.steps + 1)  # type: ignore[arg-type]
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


def make_modes(rules: Sequence[ModeRule], lattice: Lattice) -> Modes:
    """The modes of one rule per axis."""
    nodes = [[lattice.pieces.new_tensor(values) for values in rule.nodes()] for rule in rules]
    return Modes([angles for angles, _ in nodes], [widths for _, widths in nodes], lattice)


def fast_length(least: int) -> int:
    """The next length that FFTs are fast at."""
    return least if least == 1 else 2 * next_fast_len(math.ceil(least / 2), real=True)


def choose_split(
    mixtures: Sequence[Mixture],
    lattice: Lattice,
    budget: float,
    increment_budget: float,
    derivatives: int,
    bands: Tensor | None = None,
    roughness_order: int = 0,
) -> Split:
    """The cheapest split whose wrap-round and cut-off, by Gaussian tail bounds, each stay within the budgets.

    Tilted Gaussians spread further in frequency than their extent says: `bands` gives that variance per axis.
    Differences of `roughness_order` keep their variance to within about `ROUGHNESS_BUDGET`.
    """
    weights = torch.stack([mixture.weights for mixture in mixtures]).cpu().numpy()
    scaled = (
        torch.stack([mixture.precisions for mixture in mixtures])
        * lattice.pieces.new_tensor(lattice.spacing) ** 2
    )
    precisions, logits = scaled.clamp(min=TINY).cpu().numpy(), wide_logit(scaled, axis_lengths(lattice)).cpu()
    thresholds = torch.tensor([-1e3, *np.arange(-9, 2.1, 0.2), 1e3], dtype=torch.float64, device="cpu")
    wide = torch.special.ndtr((logits[:, None] - thresholds[:, None]) / HANDOVER).numpy()
    # Differences of neighbours behave like a first derivative, but wrap round only over the whole torus.
    criteria = [
        (0, budget, False),
        (1, increment_budget, True),
        *((order, budget, False) for order in range(1, derivatives + 1)),
        *[(roughness_order, ROUGHNESS_BUDGET, True)] * (roughness_order > 1),
    ]
    band = precisions if bands is None else bands.cpu().numpy()
    axes = [
        _axis_needs(weights, precisions[..., axis], band[..., axis], wide, n, criteria, lattice.dim)
        for axis, n in enumerate(lattice.shape)
    ]
    digits = math.log(4 / min(budget, increment_budget))
    crowding, spread = 4 / math.pi * digits + 2 * derivatives, math.sqrt(2 * digits) + 0.5 * derivatives
    # A tilted spectrum is a ridge, which stays narrow out to high frequencies.
    crowding *= math.sqrt((band / precisions).max())
    splits = []
    for k, threshold in enumerate(thresholds.tolist()):
        torus = [n - 1 + math.ceil(pads[k]) for n, (pads, _, _) in zip(lattice.shape, axes, strict=True)]
        rules = [
            ModeRule(n + crowding / 2, spread * widest[k], crowding, cutoffs[k])
            for n, (_, cutoffs, widest) in zip(lattice.shape, axes, strict=True)
        ]
        if k == len(thresholds) - 1:
            splits.append(Split(threshold, torus, None))
        elif bands is None or max(rule.cutoff for rule in rules) < 2:
            splits.append(Split(threshold, torus if k else None, rules))
    best = min(splits, key=lambda split: _cost(split, lattice.shape))
    return best._replace(torus=best.torus and [fast_length(n) for n in best.torus])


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
    pads, cutoffs, widths = (
        np.geomspace(1, 4096 * n, 160),
        np.geomspace(1e-6 / n, math.pi, 200),
        np.geomspace(0.5, 1e7 * n, 64),
    )
    cutoffs[-1] = math.pi
    precision = precisions[..., None]
    needs = np.zeros((3, count), dtype=int)
    for order, budget, whole_torus in criteria:
        mass = weights * np.minimum(bands, 1) ** order
        # Along an axis that the kernel ignores, differences have no variance to get right.
        mass = (
            mass
            / (
                mass.sum(1, keepdims=True)
                + 1e-20**order * weights.sum(1, keepdims=True) * (order > 0)
                + 1e-300
            )
        )[:, None]
        wrapped, cut = precision * (pads + whole_torus * (n - 2)) ** 2, cutoffs**2 / bands[..., None]
        unresolved = (precision * widths**2 < 1) * (np.minimum(1, precision * n**2) if order == 0 else 1)
        errors = [
            (mass * (1 - wide)) @ _tail(wrapped, order),
            (mass * wide) @ (_tail(cut, order) / (1 + np.sqrt(cut))) * (1 if order else 1.5 * dim),
            (mass * wide) @ unresolved * 2,
        ]
        for k, error in enumerate(errors):
            failing = error.max(0)[:, :-1] > budget
            needs[k] = np.maximum(needs[k], (failing * np.arange(1, error.shape[-1])).max(1))
    return pads[needs[0]], cutoffs[needs[1]], widths[needs[2]]


def _tail(squared: np.ndarray, order: int) -> np.ndarray:
    squared = np.minimum(squared, 400)
    return (1 + squared) ** order * np.exp(-squared / 2)


def _cost(split: Split, shape: Sequence[int]) -> float:
    """In units of one coefficient on the torus."""
    cost = float(math.prod(split.torus or [0])) + 2000 * (bool(split.torus) + bool(split.modes))
    if split.modes:
        sizes = split.mode_counts
        cost += math.prod(sizes) + 0.2 * sum(n * m for n, m in zip(shape, sizes, strict=True))
        for axis in sorted(range(len(shape)), key=lambda axis: shape[axis] / sizes[axis]):
            cost += 0.003 * math.prod(sizes) * shape[axis]
            sizes[axis] = shape[axis]
    return cost
