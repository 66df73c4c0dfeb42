"""Compactly supported kernels, and their sparse matrices."""

import math
import numbers
from typing import Any

import torch
from gpytorch.kernels import Kernel
from scipy.spatial import KDTree
from torch import Tensor

from torchrf._core.checks import as_constant, as_points, as_positive
from torchrf._core.memory import MEMORY_LIMIT, require_memory
from torchrf.covariance import Covariance
from torchrf.covariance.families import SphericalProfile, WendlandProfile
from torchrf.io import stored
from torchrf.kernels.base import LengthscaleKernel
from torchrf.kernels.freezing import Freezer, freeze


class CompactKernel(LengthscaleKernel):
    """A kernel that is 0 beyond one lengthscale."""

    def sparse(self, x1: Any, x2: Any = None, *, memory_limit: float = MEMORY_LIMIT) -> Tensor:
        """The kernel matrix as a sparse tensor; see `sparse_matrix`."""
        return sparse_matrix(self, x1, x2, memory_limit=memory_limit)


@stored("kernel/wendland", numbers="kappa mu")
class WendlandKernel(CompactKernel):
    """K = ∫_t^1 u (u² − t²)^(κ − 1) (1 − u)^μ du / B(2κ, μ + 1) at t = r/ℓ < 1, and 0 beyond.

    κ = 0 is Askey's (1 − t)^μ, and whole κ give Wendland's polynomials. The field is as smooth as a Matérn
    one with ν = κ + 1/2.

    Args:
        kappa: any κ ≥ 0.
        mu: μ, at least (d + 1)/2 + κ in d dimensions.
        lengthscale: the radius of the support; a list means one per axis.
        **kwargs: `ard_num_dims`, `batch_shape`, `active_dims`, `lengthscale_prior`, `lengthscale_constraint`.

    Examples:
        >>> WendlandKernel(1, 3)(torch.tensor([0.0, 0.5, 2.0])).to_dense()[0].detach()
        tensor([1.0000, 0.1875, 0.0000])
    """

    def __init__(self, kappa: float, mu: float, lengthscale: Any = 1.0, **kwargs: Any) -> None:
        super().__init__(lengthscale, **kwargs)
        if not isinstance(kappa, numbers.Real | Tensor):
            raise TypeError(f"kappa must be a number, got {kappa!r}")
        kappa = float(as_constant(kappa, "kappa") if isinstance(kappa, Tensor) else kappa)
        if not 0 <= kappa < math.inf:
            raise ValueError(f"kappa must be finite and at least 0, got {kappa}")
        self.kappa: float = kappa
        self.mu: float = as_positive(mu, "mu")
        WendlandProfile(self.kappa, self.mu).check_dimension(1)

    def _freeze(self, freezer: Freezer) -> Covariance:
        return freezer.radial(self, WendlandProfile(self.kappa, self.mu))


@stored("kernel/spherical")
class SphericalKernel(CompactKernel):
    """K = 1 − 3t/2 + t³/2 at t = r/ℓ < 1, and 0 beyond: the spherical model, in up to three dimensions.

    Args:
        lengthscale: the range; a list means one per axis.
        **kwargs: `ard_num_dims`, `batch_shape`, `active_dims`, `lengthscale_prior`, `lengthscale_constraint`.

    Examples:
        >>> SphericalKernel(2.0)(torch.tensor([0.0, 1.0, 3.0])).to_dense()[0].detach()
        tensor([1.0000, 0.3125, 0.0000])
    """

    def __init__(self, lengthscale: Any = 1.0, **kwargs: Any) -> None:
        super().__init__(lengthscale, **kwargs)

    def _freeze(self, freezer: Freezer) -> Covariance:
        return freezer.radial(self, SphericalProfile())


def sparse_matrix(kernel: Kernel, x1: Any, x2: Any = None, *, memory_limit: float = MEMORY_LIMIT) -> Tensor:
    """The matrix of a compactly supported kernel, without forming its zeros.

    Args:
        kernel: one with a compact support, such as a Wendland kernel, scaled or multiplied by another.
        x1: points (n1, d).
        x2: points (n2, d); by default `x1`.
        memory_limit: in bytes. More pairs than fit are refused.

    Returns:
        A coalesced sparse COO tensor (*batch, n1, n2). Gradients reach the points and the parameters.

    Examples:
        >>> sparse_matrix(WendlandKernel(1, 3, lengthscale=1.5), torch.arange(100.0)).values().shape
        torch.Size([298])
    """
    x = as_points(x1, "x1")
    y = x if x2 is None else as_points(x2, "x2", x.shape[1])
    covariance = freeze(kernel, dtype=torch.promote_types(x.dtype, y.dtype), device=x.device)
    covariance.check_dimension(x.shape[1])
    support, batch = covariance.support(x.shape[1]), covariance.batch_shape
    if support is None:
        raise ValueError("kernel must have a compact support, as WendlandKernel and SphericalKernel do")
    # A nugget's support has no width.
    widths = support.detach().reshape(-1, x.shape[1]).amax(0).cpu().double().clamp(min=1e-100)
    first, second = [KDTree((points.detach().cpu().double() / widths).numpy()) for points in (x, y)]
    size = first.count_neighbors(second, 1.0, p=math.inf) * (64 + 16 * x.shape[1]) * batch.numel()
    require_memory(size, memory_limit, "the sparse matrix", "shorten the lengthscale")
    near = first.sparse_distance_matrix(second, 1.0, p=math.inf, output_type="ndarray")
    flat = torch.from_numpy(near["i"] * len(y) + near["j"]).to(x.device).sort().values
    rows, columns = flat // max(len(y), 1), flat % max(len(y), 1)
    values = covariance.diagonal(x[rows], y[columns])
    *members, kept = values.nonzero().unbind(-1)
    indices = torch.stack([*members, rows[kept], columns[kept]])
    entries, shape = values[*members, kept], (*batch, len(x), len(y))
    try:
        return torch.sparse_coo_tensor(indices, entries, shape, is_coalesced=True, check_invariants=False)
    except NotImplementedError:
        raise NotImplementedError(f"the device {x.device} has no sparse tensors; give x on the CPU") from None
