"""First guesses at a kernel's and a mean's parameters, in the data's own units.

A guess walks down the kernel with the points that each part sees. Lengths fall between their spacing and their extent,
periods on peaks of the periodogram, and the terms of a sum share the data's variance. The choices follow a
low-discrepancy sequence, so that a few guesses cover the range and a fit uses no random state.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchrf.conditioning.fitting.parameters import Unknown
from torchrf.conditioning.fitting.summary import extent_of, peak_frequencies, spacing_of
from torchrf.covariance.isotropy import as_radial
from torchrf.covariance.user_function import UserFunction
from torchrf.kernels import (
    AnisotropicKernel,
    MaternKernel,
    NonstationaryKernel,
    ShiftedLaplacianKernel,
    freeze,
)

_AMPLITUDES = ("raw_outputscale", "raw_variance", "raw_constant", "raw_mixture_weights", "raw_sigma")
# The two parts of a matrix W Wᵀ + diag(v) between outputs.
_MIXING = ("covar_factor", "raw_var")
_PERIODIC = (kernels.PeriodicKernel, kernels.CosineKernel, kernels.SpectralMixtureKernel)
_SUMS = (kernels.AdditiveKernel, kernels.LCMKernel)
_IRRATIONALS = np.sqrt([2, 3, 7, 11, 13, 19, 23, 29, 31, 41, 43, 47, 53, 59, 61, 67, 71])
_PEAKS = 12
_MOST_WHITENED = 64


def children_of(module: nn.Module) -> Iterator[Kernel]:
    """The kernels that a kernel is directly made of."""
    for child in module.children():
        yield from [child] if isinstance(child, Kernel) else children_of(child)


def has_amplitude(kernel: Kernel) -> bool:
    """Whether the kernel has parameters, trainable or not, that scale the whole of it."""
    if any(name in kernel._parameters for name in _AMPLITUDES + _MIXING):
        return True
    parts = [has_amplitude(child) for child in children_of(kernel)]
    return all(parts) if isinstance(kernel, _SUMS) else any(parts)


def complexity_of(kernel: Kernel) -> int:
    """A count of the parts that compete to explain the data, each of which adds local maxima."""
    if isinstance(kernel, _PERIODIC):
        return 1 + getattr(kernel, "num_mixtures", 1)
    parts = [
        part
        for part in children_of(kernel)
        if not isinstance(part, kernels.LinearKernel | kernels.ConstantKernel | kernels.IndexKernel)
    ]
    return sum(complexity_of(part) for part in parts) or 1


class KernelGuesses:
    """Sets a kernel's unknowns to one guess after another.

    Args:
        kernel: The kernel, in the points' dtype.
        unknowns: Its trainable parameters. They are told their steps and their reach.
        points: Where the data are, `(n, d)`.
        residuals: Standardised data there, `(n,)`.
        level: The square of the data's level, in units of their variance.
        output_variances: The data's, for each output of the kernel.
        variance_ratio: The factor by which the data, or if given True their differences, vary more than the
            kernel now says.
    """

    def __init__(
        self,
        kernel: Kernel,
        unknowns: Sequence[Unknown],
        points: Tensor,
        residuals: Tensor,
        level: float,
        output_variances: Tensor,
        variance_ratio: Callable[[bool], float],
    ) -> None:
        self.kernel, self.points, self.residuals = kernel, points, residuals
        self.level, self.output_variances, self.variance_ratio = level, output_variances, variance_ratio
        self.unknowns = {id(item.tensor): item for item in unknowns}
        self.given = {key: item.value for key, item in self.unknowns.items()}
        self.peaks: dict[int, Tensor] = {}

    @torch.no_grad()
    def apply(self, number: int) -> None:
        """Make the guess of this number. Number 0 takes the middle of each range."""
        self.number, self.choices = number, itertools.cycle((0.5 + number * _IRRATIONALS) % 1)
        for key, item in self.unknowns.items():
            item.set(self.given[key])
        self._visit(self.kernel, _seen_by(self.kernel, self.points))
        # A level in the data, or a large constant in the kernel, shows in values but not in differences.
        self._rescale(self.kernel, lambda: self.variance_ratio(number % 4 > 1))

    def between(self, low: float, high: float) -> float:
        """The guess's next choice, on a logarithmic scale."""
        return low * (high / low) ** float(next(self.choices))

    def _unknown(self, kernel: Kernel, attribute: str) -> Unknown | None:
        return self.unknowns.get(id(kernel._parameters.get(attribute)))

    def _visit(self, kernel: Kernel, points: Tensor) -> None:
        if isinstance(kernel, kernels.MultitaskKernel):
            self._guess_mixing(kernel.task_covar_module)
        for attribute in kernel._parameters:
            if (item := self._unknown(kernel, attribute)) is not None:
                self._guess(kernel, attribute, item, points)
        if isinstance(kernel, AnisotropicKernel):
            points = points @ kernel.matrix.reshape(-1, *kernel.matrix.shape[-2:])[0].mT
        elif isinstance(kernel, NonstationaryKernel):
            lengths = UserFunction(kernel.lengthscale_field, "lengthscale")(points)
            points = points / lengths.reshape(len(points), -1).abs().amax(1).median()
        for child in children_of(kernel):
            # These have taken over their child's active_dims.
            taken = isinstance(kernel, kernels.ScaleKernel | NonstationaryKernel)
            self._visit(child, points if taken else _seen_by(child, points))
            if isinstance(kernel, _SUMS):
                self._give_share(child, points)

    def _guess(self, kernel: Kernel, attribute: str, item: Unknown, points: Tensor) -> None:
        if attribute in _AMPLITUDES:
            item.set(1.0)
        elif attribute == "raw_lengthscale" and isinstance(kernel, kernels.PeriodicKernel):
            item.set(self.between(0.3, 3.0))
        elif attribute == "raw_lengthscale":
            item.set(self._lengths(points, per_axis=item.tensor.shape[-1] == points.shape[1]))
            item.reach = (16.0, 16.0)
        elif attribute == "raw_matrix" and isinstance(kernel, AnisotropicKernel):
            self._guess_matrix(kernel, item, points)
        elif attribute in ("raw_period_length", "raw_mixture_means") and isinstance(kernel, _PERIODIC):
            self._guess_frequencies(kernel, item, points)
        elif attribute == "raw_mixture_scales":
            lengths = [extent_of(points) * self.between(0.03, 1.0) for _ in range(item.tensor.shape[-3])]
            item.set(1 / (2 * math.pi * torch.stack(lengths)[:, None, : item.tensor.shape[-1]]))
        elif attribute == "raw_tau" and isinstance(kernel, ShiftedLaplacianKernel):
            item.set(1 / self._lengths(points, per_axis=False))
        elif attribute == "raw_offset" and isinstance(kernel, kernels.PolynomialKernel):
            item.set(points.square().sum(1).mean())
        elif attribute == "raw_alpha" and isinstance(kernel, kernels.RQKernel):
            item.set(self.between(0.3, 3.0))
            item.reach = (14.0, 14.0)
        elif attribute == "raw_nu" and isinstance(kernel, MaternKernel):
            item.set(item.value.clamp(0.5, 10))
            item.reach = (5.0, 5.0)

    def _guess_mixing(self, tasks: kernels.IndexKernel) -> None:
        """Give each output its data's variance, and correlations of either sign."""
        factor, own = (self._unknown(tasks, name) for name in _MIXING)
        if own is not None:
            own.set(self.output_variances / 2)
        if factor is not None:
            shape = factor.tensor.shape[-2:]
            draws = [math.log(self.between(1 / math.e, math.e)) for _ in range(shape.numel())]
            shares = factor.tensor.new_tensor(draws).view(shape) + 0.1
            factor.set(shares * (self.output_variances[:, None] / shape[1]).sqrt())
            factor.step = lambda value: (value.square().sum(-1) + tasks.var.detach()).sqrt()[..., None] / 2
            factor.power = 0.5

    def _lengths(self, points: Tensor, per_axis: bool) -> Tensor:
        extent = extent_of(points)
        unit = extent if per_axis else extent.norm()
        lengths = unit * self.between(spacing_of(points / unit), float((extent / unit).norm()))
        if lengths.numel() > 1 and self.number % 2:
            lengths = lengths * lengths.new_tensor([self.between(1 / 3, 3) for _ in lengths])
        return lengths

    def _guess_matrix(self, kernel: AnisotropicKernel, item: Unknown, points: Tensor) -> None:
        rows, columns = item.tensor.shape[-2:]
        turn = torch.eye(rows, columns, dtype=points.dtype, device=points.device)
        if rows != columns or self.number % 2:
            turn += turn.new_tensor([math.log(self.between(0.5, 2)) for _ in turn.flatten()]).view_as(turn)
        # The base's lengthscale may be fixed, so the matrix is made to suit it.
        owners = [part for part in kernel.base_kernel.modules() if getattr(part, "has_lengthscale", False)]
        base_length = owners[0].lengthscale.mean().clamp_min(1e-30) if owners else 1.0
        least = 1e-3 * base_length / extent_of(points)
        item.step = lambda matrix: matrix.norm(dim=-2, keepdim=True).maximum(least) / 2
        if rows > 1 and _may_turn(kernel, item):
            # Left free, the rotation would make a curved valley, and leave no entry with a standard error.
            item.ignore_rotation()
        item.set(turn * base_length / self._lengths(points, per_axis=True))

    def _guess_frequencies(self, kernel: Kernel, item: Unknown, points: Tensor) -> None:
        if id(kernel) not in self.peaks:
            found = [peak_frequencies(axis, self.residuals, _PEAKS) for axis in points.unbind(1)]
            self.peaks[id(kernel)] = torch.stack(found, -1)
        peaks, extent = self.peaks[id(kernel)], extent_of(points)
        if item.tensor.shape[-1] != len(extent):
            peaks, extent = peaks[:, self.number % len(extent), None], extent.max()
        # A frequency is known to a fraction of a cycle over the data, so its steps are small.
        if isinstance(kernel, kernels.SpectralMixtureKernel):
            ranks = [int(self.between(1, _PEAKS)) - 1 for _ in range(kernel.num_mixtures)]
            frequencies = peaks[ranks if self.number % 2 else [k % _PEAKS for k in range(len(ranks))]]
            if self.number % 3 == 2:
                frequencies[-1] = 0.1 / extent
            item.set(frequencies[:, None])
            item.step = lambda frequency: (1 / (frequency * extent)).clamp(0.02, 1)
        else:
            period = 1 / peaks[int(self.between(1, 6)) - 1 if self.number % 2 else 0]
            # GPyTorch's cosine has the period 2p. For other shapes, the highest peak may be an overtone.
            overtone = {2: 2.0, 6: 3.0}.get(self.number % 8, 1.0)
            item.set(period * (0.5 if isinstance(kernel, kernels.CosineKernel) else overtone))
            item.step = lambda period: (period / extent).clamp(0.02, 1)

    def _give_share(self, term: Kernel, points: Tensor) -> None:
        """Make a term of a sum vary over the points by a share of 1. A constant one gets the data's level."""
        share, few = self.between(0.1, 1.0), points[:: 1 + len(points) // 48]

        def ratio() -> float:
            gram = freeze(term, dtype=few.dtype, device=few.device)(few, few)
            size = gram.diagonal(dim1=-2, dim2=-1).mean()
            variation = (size - gram.mean()).abs()
            return float(share / variation if variation > 1e-13 * size else share * self.level / size)

        self._rescale(term, ratio)

    def _amplitudes(self, kernel: Kernel) -> list[Unknown]:
        """Unknowns that together scale as much of the kernel as can be scaled."""
        own = [item for name in _AMPLITUDES if (item := self._unknown(kernel, name)) is not None]
        parts = [found for child in children_of(kernel) if (found := self._amplitudes(child))]
        if isinstance(kernel, kernels.MultitaskKernel):
            own = [item for name in _MIXING if (item := self._unknown(kernel.task_covar_module, name))]
        if isinstance(kernel, _SUMS):
            return list(dict.fromkeys(itertools.chain(*parts)))
        return own or (parts[0] if parts else [])

    def _rescale(self, kernel: Kernel, ratio: Callable[[], float]) -> None:
        """Bring `ratio` to 1. The kernel may go with a power of its amplitudes, so a first step measures that."""
        amplitudes = self._amplitudes(kernel)
        if not amplitudes or not 0 < (before := ratio()) < math.inf:
            return
        for item in amplitudes:
            item.set(item.value * math.e**item.power)
        if 0 < (after := ratio()) < math.inf:
            power = max(1.0, math.log(before / after))
            for item in amplitudes:
                item.set(item.value * after ** (item.power / power))


def _may_turn(kernel: AnisotropicKernel, matrix: Unknown) -> bool:
    """Whether a rotation after the matrix changes nothing."""
    is_free = matrix.constraint is None and not kernel._priors
    return is_free and (radial := as_radial(freeze(kernel.base_kernel))) is not None and radial.is_isotropic


def _seen_by(kernel: Kernel, points: Tensor) -> Tensor:
    return points if kernel.active_dims is None else points[:, kernel.active_dims.reshape(-1)]


def guess_mean(unknowns: Sequence[Unknown], residuals: Callable[[], Tensor]) -> None:
    """Set a mean's parameters by a Gauss-Newton step on its residuals: least squares, if it is linear."""
    before, values = residuals().detach(), [item.value for item in unknowns]
    slopes = _jacobian(unknowns, residuals())
    if slopes is None:
        return
    norms = _column_norms(slopes)
    move = torch.linalg.pinv(slopes / norms, rtol=1e-13) @ before.flatten() / norms
    for item, value, piece in zip(unknowns, values, move.split([v.numel() for v in values]), strict=True):
        item.set(value - piece.view_as(value))
    if not residuals().norm() < before.norm():
        for item, value in zip(unknowns, values, strict=True):
            item.set(value)


def whiten_mean(unknowns: Sequence[Unknown], residuals: Tensor) -> np.ndarray | None:
    """Steps of a mean's parameters that each move standardised residuals by about 1.

    Without constraints they are the columns of the matrix returned, and independent: on map coordinates, a slope
    and an intercept are correlated to many digits. With constraints, each unknown is told its own step.
    """
    slopes = _jacobian(unknowns, residuals)
    if slopes is None:
        return None
    norms = _column_norms(slopes)
    steps = math.sqrt(len(slopes)) / norms
    if len(slopes) < len(steps) or any(item.constraint is not None for item in unknowns):
        for item, step in zip(unknowns, steps.split([item.tensor.numel() for item in unknowns]), strict=True):
            item.step = step.view_as
        return None
    _, singular, directions = torch.linalg.svd(slopes / norms, full_matrices=False)
    return (steps[:, None] * directions.mT / torch.where(singular > 1e-10, singular, 1.0)).cpu().numpy()


def _jacobian(unknowns: Sequence[Unknown], residuals: Tensor) -> Tensor | None:
    """The residuals' derivatives by the natural values, `(n, p)`. None for a mean as large as a network."""
    if not residuals.requires_grad or not 0 < sum(item.tensor.numel() for item in unknowns) <= _MOST_WHITENED:
        return None
    weights, columns = torch.zeros_like(residuals, requires_grad=True), []
    for item in unknowns:
        (pulled,) = torch.autograd.grad(residuals, item.tensor, weights, create_graph=True, allow_unused=True)
        value = item.coordinates(item.value).requires_grad_()
        (chain,) = torch.autograd.grad(item.raw(value).sum(), value)
        for entry in (chain * (0 * weights.sum() if pulled is None else pulled)).flatten():
            columns.append(torch.autograd.grad(entry, weights, retain_graph=True)[0].flatten())
    slopes = torch.stack(columns, -1)
    return slopes if bool(slopes.isfinite().all()) else None


def _column_norms(matrix: Tensor) -> Tensor:
    norms = matrix.norm(dim=0)
    return torch.where(norms > 0, norms, 1.0)
