"""A test of samples against a kernel."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchrf._core.checks import as_count, as_positive
from torchrf._core.devices import precise_device
from torchrf.covariance.mean import Mean
from torchrf.diagnostics.samples import tabulate
from torchrf.field.target import target_covariance
from torchrf.io import stored
from torchrf.kernels import freeze

# How many of the most deviant pairs of points get their p-value worked out.
SUSPECTS = 16

Finding = tuple[float, str]


@stored("diagnostics/check", numbers="p_value num_samples num_points tol", text="finding")
@dataclass(frozen=True, repr=False)
class CheckResult:
    """The outcome of `check`.

    Attributes:
        p_value: Small if the samples do not have the kernel's covariance.
        finding: The strongest evidence against the kernel, in words. It means nothing unless `p_value` is small.
        num_samples: How many samples were tested.
        num_points: At how many points.
        tol: The error that was allowed.

    Examples:
        >>> import torch, torchrf as rf
        >>> print(check(torch.randn(200, 30), rf.MaternKernel(), torch.rand(30, 2)))  # doctest: +ELLIPSIS
        p-value  ...: the samples do NOT have the kernel's covariance...
    """

    p_value: float
    finding: str
    num_samples: int
    num_points: int
    tol: float

    def __float__(self) -> float:
        return self.p_value

    def __repr__(self) -> str:
        rejected = self.p_value < 0.01
        verdict = "the samples do NOT have" if rejected else "no evidence against"
        lines = [
            f"p-value  {self.p_value:.3g}: {verdict} the kernel's covariance",
            f"tested   {self.num_samples:,} samples at {self.num_points:,} points, allowing tol={self.tol:g}",
        ]
        return "\n".join([*lines, f"finding  {self.finding}"] if rejected else lines)


@torch.no_grad()
def check(
    samples: Any,
    kernel: Any,
    points: Any = None,
    *,
    mean: Any = None,
    tol: float = 1e-3,
    max_points: int = 1500,
) -> CheckResult:
    """Test whether independent samples, from any sampler, have a kernel's covariance within `tol`.

    Three χ² tests are combined, with a correction for their number:

    - the variance in each octave of the kernel matrix's eigenvalues, which finds truncation and jitter;
    - the variance of f(xᵢ) ± f(xⱼ) for every pair, which finds local faults such as wrap-round;
    - the mean.

    The degrees of freedom are lowered where the samples have heavy tails, so they need not be Gaussian.

    Args:
        samples: Values `(..., n)` or `(..., *grid.shape)`, or a Path. Leading axes count the samples.
        kernel: Any single-output GPyTorch kernel without a batch.
        points: `(n, d)` or a Grid. Default: the Path's own.
        mean: The mean that the samples should have: a number or a function of x. Default: zero.
        tol: The error to overlook, relative to the largest variance, as in `RandomField`. With 0, only rounding is.
        max_points: Of more points than this, a fixed random subset is tested, as the work grows like n³.

    Examples:
        >>> import torch, torchrf as rf
        >>> kernel, x = rf.MaternKernel(nu=1.5, lengthscale=0.2), torch.rand(50, 2)
        >>> samples = rf.RandomField(kernel, x).sample((500,)).values()
        >>> check(samples, kernel, x).p_value > 0.001, check(1.2 * samples, kernel, x).p_value > 0.001
        (True, False)
    """
    tol = 0.0 if tol == 0 else as_positive(tol, "tol")
    values, domain = tabulate(samples, points, "samples", "points")
    if len(values) < 2:
        raise ValueError(
            "samples must hold at least 2 independent draws along its leading axes; give hundreds"
        )
    chosen = np.sort(np.random.default_rng(0).permutation(domain.size)[: as_count(max_points, "max_points")])
    values = values.to(precise_device(values.device))
    index, dtype = torch.as_tensor(chosen, device=values.device), torch.float64
    x = domain.take(index.to(domain.device)).to(values.device, dtype)
    gram = _kernel_matrix(kernel, domain, x)
    allowed = (tol + 64 * torch.finfo(values.dtype).eps) * float(gram.diagonal().max())
    values = values.flatten(1)[:, index].to(dtype)
    if mean is not None:
        Mean(mean).check(x, torch.Size())
        values = values - Mean(mean).values(x)

    eigenvalues, vectors = torch.linalg.eigh(gram)
    eigenvalues, modes = eigenvalues.flip(0).clamp(min=0), values @ vectors.flip(1)
    findings = [
        _test_octaves(modes, eigenvalues, allowed),
        _test_pairs(values, gram, allowed, chosen),
        _test_mean(modes, eigenvalues, allowed),
    ]
    p_value, finding = min(findings)
    return CheckResult(_least_of(p_value, len(findings)), finding, len(values), len(x), tol)


def _kernel_matrix(kernel: Any, domain: Any, x: Tensor) -> Tensor:
    covariance = freeze(kernel, dtype=x.dtype, device=x.device)
    if covariance.batch_shape.numel() != 1:
        raise ValueError("kernel has a batch; check each member against its own samples")
    if covariance.drift_degree >= 0:
        raise ValueError("kernel is only conditionally positive definite; give kernel.anchored(anchors)")
    gram = target_covariance(covariance, domain, None, 1e-3)(x, x).reshape(len(x), len(x))
    if not (torch.isfinite(gram).all() and gram.diagonal().max() > 0):
        raise ValueError("kernel must be finite, and have some variance, at the points")
    return gram


def _least_of(p_value: float, count: int) -> float:
    """Šidák's p-value for the least of several."""
    return 1.0 if p_value >= 1 else -math.expm1(count * math.log1p(-p_value))


def _test_variances(
    squares: Tensor,
    wanted: Tensor,
    freedom: Tensor | float,
    slack: float,
    count: int,
    name: Callable[[int], str],
) -> Finding:
    """Whether sums of squares `(samples, k)` have the means `wanted` ± `slack`; `freedom` is one Gaussian sample's."""
    seen, tiny = squares.mean(0), torch.finfo(squares.dtype).tiny
    spread = (squares / seen.clamp(min=tiny)).var(0)
    dof = (len(squares) * (2 / spread).clamp(max=freedom)).cpu().numpy()
    above = stats.chi2.sf(dof * (seen / (wanted + slack)).cpu().numpy(), dof)
    below = stats.chi2.cdf(dof * (seen / (wanted - slack).clamp(min=tiny)).clamp(max=1e9).cpu().numpy(), dof)
    p_values = np.minimum(above, np.where((wanted > slack).cpu().numpy(), below, 1))
    worst = int(np.lexsort((-(seen - wanted).abs().cpu().numpy(), p_values))[0])
    text = f"{name(worst)} has variance {seen[worst]:.3g}, where the kernel gives {wanted[worst]:.3g}"
    return _least_of(2 * float(p_values[worst]), count), text


def _test_octaves(modes: Tensor, eigenvalues: Tensor, allowed: float) -> Finding:
    count = len(eigenvalues)
    octaves = (eigenvalues[0] / eigenvalues.clamp(min=allowed)).log2().floor()
    bands = octaves[:, None] == octaves.unique()
    # A small loss in every octave adds up, so each is also tested together with all finer ones.
    weights = torch.cat([bands, bands.cumsum(0).bool()[:, :-1]], 1).to(modes)
    wanted = eigenvalues @ weights
    freedom = (wanted.square() / (eigenvalues.square() @ weights)).nan_to_num(1.0)

    def name(column: int) -> str:
        members = weights[:, column].nonzero()
        return f"the part in eigenvectors {int(members[0]) + 1} to {int(members[-1]) + 1} (largest first)"

    # A truncation within tol loses at most that much variance per point, in all eigenvectors together.
    return _test_variances(
        modes.square() @ weights / count, wanted / count, freedom, allowed, len(wanted), name
    )


def _test_pairs(values: Tensor, gram: Tensor, allowed: float, chosen: np.ndarray) -> Finding:
    count, slack = len(gram), 4 * allowed

    def combined(matrix: Tensor) -> Tensor:
        """Var(fᵢ + fⱼ) on and above the diagonal, Var(fᵢ − fⱼ) below it."""
        return (
            matrix.diagonal() + matrix.diagonal()[:, None] + 2 * (matrix.triu() - matrix.tril(-1))
        ).flatten()

    seen, wanted = combined(values.T @ values / len(values)), combined(gram).clamp(min=0)
    scores = seen / (wanted + slack), -torch.where(wanted > slack, seen / (wanted - slack), math.inf)
    suspects = torch.cat([score.topk(min(SUSPECTS, count**2)).indices for score in scores])
    i, j = suspects // count, suspects % count
    squares = (values[:, i] + torch.where(i <= j, 1, -1) * values[:, j]).square()

    def name(k: int) -> str:
        return f"f(point {chosen[int(i[k])]}) {'+' if i[k] <= j[k] else '−'} f(point {chosen[int(j[k])]})"

    return _test_variances(squares, wanted[suspects], 1.0, slack, count**2, name)


def _test_mean(modes: Tensor, eigenvalues: Tensor, allowed: float) -> Finding:
    leading = eigenvalues[:16][eigenvalues[:16] >= 1e-3 * eigenvalues[0]]
    score = float((modes[:, : len(leading)].mean(0).square() / (leading + allowed)).sum()) * len(modes)
    return float(stats.chi2.sf(score, len(leading))), "their mean is off; give mean= if it should not be zero"
