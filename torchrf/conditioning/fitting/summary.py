"""What first guesses need to know of the data: their variance, spacing and periods."""

import math

import numpy as np
import scipy.spatial
import torch
from torch import Tensor

from torchrf._core.memory import chunks
from torchrf.conditioning.kriging import Kriging
from torchrf.conditioning.observation import Observation
from torchrf.operators import Functionals


class Summary:
    """The data's scatter about the mean and a least-squares drift.

    Attributes:
        variances: One for each observation, or for each of its outputs; above zero.
        output_variances: One for each output of the kernel, if it has several.
        deviations: For each observation, the root of its observation's variance, `(n,)`.
        residuals: Those of the first data set, divided by the deviations, `(n,)`.
        level: The square of the data's level, in units of their variance.
    """

    @torch.no_grad()
    def __init__(self, kriging: Kriging) -> None:
        problem = kriging.problem()
        data = kriging.data(problem.observed)
        # A run of rows is in one unit: an observation, or one of its outputs.
        runs = [_runs(item) for item in kriging.observations]
        sizes = [sum(map(len, parts)) for own in runs for parts in own]
        firsts = [parts[0] for own in runs for parts in own]
        pieces = data.reshape(math.prod(data.shape[:-1]), sum(sizes)).split(sizes, -1)
        residuals = [_detrended(*pair) for pair in zip(pieces, problem.design.split(sizes), strict=True)]
        squares = [float(piece.square().mean().nan_to_num()) for piece in pieces]
        variances = [float(piece.square().mean().nan_to_num()) for piece in residuals]
        # Constant data have only a size. Data that are all zero borrow one, in the units of their derivative.
        variances = [
            own if own > 1e-26 * size else size for own, size in zip(variances, squares, strict=True)
        ]
        length = float(extent_of(problem.observed.points).norm())
        units = [length ** (-2 * part.order) for part in firsts]
        borrowed = max(own / unit for own, unit in zip(variances, units, strict=True)) or 1.0
        variances = [own or borrowed * unit for own, unit in zip(variances, units, strict=True)]
        self.level = max(size / own for size, own in zip(squares, variances, strict=True))
        found = data.new_tensor(variances)
        self.variances = found.split([len(own) for own in runs])
        self.output_variances = found.new_tensor(_by_output(firsts, sizes, variances, kriging.outputs or 0))
        repeats = torch.tensor(sizes, device=data.device)
        self.deviations = found.sqrt().repeat_interleave(repeats)
        self.residuals = torch.cat(residuals, -1)[:1].sum(0) / self.deviations


def _runs(item: Observation) -> list[list[Functionals]]:
    parts = item._functionals()
    return [[part] for part in parts] if item._by_output else [parts]


def _by_output(
    firsts: list[Functionals], sizes: list[int], variances: list[float], outputs: int
) -> list[float]:
    """The variance of the longest run of each output's values; without any, that of the longest run of all."""
    ranked = sorted(zip(sizes, variances, firsts, strict=True), key=lambda run: run[0])
    known = {part.stencils[0].output: variance for size, variance, part in ranked if size and not part.order}
    return [known.get(output, ranked[-1][1]) for output in range(outputs)]


def _detrended(values: Tensor, design: Tensor) -> Tensor:
    values = values - values.mean(-1, keepdim=True)
    if not design.shape[1] or len(design) <= 2 * design.shape[1]:
        return values
    design = design - design.mean(0)
    design = design / design.norm(dim=0).clamp_min(torch.finfo(design.dtype).tiny)
    return values - values @ torch.linalg.pinv(design, rtol=1e-10).mT @ design.mT


def extent_of(points: Tensor) -> Tensor:
    """The sides of the bounding box, `(d,)`. One without length takes the longest, or 1."""
    extent = points.amax(0) - points.amin(0) if len(points) else points.new_zeros(points.shape[1])
    return torch.where(extent > 0, extent, float(extent.max()) or 1.0)


def spacing_of(points: Tensor) -> float:
    """The median distance from a point to the nearest other place, or 1 if there is none."""
    places = np.unique(points.cpu().numpy(), axis=0)
    if len(places) < 2:
        return 1.0
    return float(np.median(scipy.spatial.KDTree(places).query(places, 2)[0][:, 1]))


def peak_frequencies(x: Tensor, values: Tensor, count: int) -> Tensor:
    """The `count` highest peaks of the periodogram along one coordinate `(n,)`, in cycles per unit, highest first."""
    extent = float(extent_of(x[:, None]))
    unit = (x - x.mean()) / extent
    values = values - unit * (values @ unit / unit.square().sum()).nan_to_num()
    # Eight frequencies to a peak's width, up to Nyquist's for the mean spacing.
    cycles = torch.arange(6, 4 * max(len(x.unique()), 4), dtype=x.dtype, device=x.device) / 8
    phases = (2 * math.pi * cycles[block, None] * unit for block in chunks(len(cycles), len(x), x.device))
    power = torch.cat([(at.cos() @ values) ** 2 + (at.sin() @ values) ** 2 for at in phases]).cpu().numpy()
    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    best = np.resize(peaks[np.argsort(-power[peaks])] if len(peaks) else [0], count)
    return cycles[best.tolist()] / extent
