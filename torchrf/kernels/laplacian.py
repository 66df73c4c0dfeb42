"""The prior σ²(−Δ + τ²)^(−α) on a box, as in the literature on neural operators."""

from typing import Any

from gpytorch.constraints import Interval
from gpytorch.priors import Prior

from torchrf._core.checks import as_positive
from torchrf.covariance import Covariance
from torchrf.covariance.laplacian import MIRROR, ShiftedLaplacian
from torchrf.domains import Box, Grid
from torchrf.io import stored
from torchrf.kernels.base import FreezableKernel, natural_property
from torchrf.kernels.freezing import Freezer


@stored("kernel/shifted_laplacian", numbers="bounds alpha zero_mean", text="boundary")
class ShiftedLaplacianKernel(FreezableKernel):
    """The covariance σ²(−Δ + τ²)^(−α) on a box: K(x, y) = Σₖ σ² (λₖ + τ²)^(−α) φₖ(x) φₖ(y).

    The φₖ are the orthonormal eigenfunctions of −Δ under the boundary condition, and λₖ their eigenvalues. The
    kernel gives the whole series, to about 1e-12 of the variance in float64. Far from the walls it is a Matérn
    kernel with ν = α − d/2 and lengthscale √(2ν)/τ. Its fields are drawn by the method `"eigenfunctions"`.

    Args:
        box: A `Box`, or a `Grid`, whose bounds are taken.
        alpha: α, above d/2.
        tau: τ > 0. It is learnable.
        sigma: σ > 0. It is learnable.
        boundary: `"periodic"`, `"dirichlet"` (zero values) or `"neumann"` (zero normal derivative).
        zero_mean: Leave out the constant eigenfunction, so that every path integrates to zero over the box.
        tau_prior: A prior on τ.
        tau_constraint: A constraint on τ; by default it is positive.
        sigma_prior: A prior on σ.
        sigma_constraint: A constraint on σ; by default it is positive.
        **kwargs: `batch_shape`, `active_dims`.

    Examples:
        >>> import math, torch
        >>> from torchrf.domains import Box
        >>> kernel = ShiftedLaplacianKernel(Box(0, 1), alpha=1, tau=2, boundary="dirichlet")
        >>> round(kernel(torch.tensor([0.5]), diag=True).item(), 5), round(math.tanh(1) / 4, 5)
        (0.1904, 0.1904)
    """

    tau = natural_property("tau", "τ, of the kernel's batch shape.")
    sigma = natural_property("sigma", "σ, of the kernel's batch shape.")

    def __init__(
        self,
        box: Box | Grid,
        alpha: float = 2.0,
        tau: Any = 3.0,
        sigma: Any = 1.0,
        boundary: str = "periodic",
        zero_mean: bool = False,
        *,
        tau_prior: Prior | None = None,
        tau_constraint: Interval | None = None,
        sigma_prior: Prior | None = None,
        sigma_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        if not isinstance(box, Box | Grid):
            raise TypeError(f"box must be a Box or a Grid, got {type(box).__name__}")
        if not isinstance(boundary, str) or boundary not in MIRROR:
            raise ValueError(f"boundary must be one of {', '.join(MIRROR)}; got {boundary!r}")
        if as_positive(alpha, "alpha") <= box.dim / 2:
            raise ValueError(
                f"alpha must exceed d/2 = {box.dim / 2:g}, or the variance is infinite; got {alpha}"
            )
        if zero_mean and boundary == "dirichlet":
            raise ValueError(
                "zero_mean needs periodic or Neumann ends; Dirichlet ends have no constant to leave out"
            )
        super().__init__(**kwargs)
        self.bounds, self.alpha = box.bounds, float(alpha)
        self.boundary, self.zero_mean = boundary, bool(zero_mean)
        self._add_positive("tau", tau, tau_prior, tau_constraint)
        self._add_positive("sigma", sigma, sigma_prior, sigma_constraint)

    @property
    def is_stationary(self) -> bool:
        """Whether the ends are periodic."""
        return self.boundary == "periodic"

    def _freeze(self, freezer: Freezer) -> Covariance:
        tau, sigma = freezer.read(self, "tau"), freezer.read(self, "sigma")
        return ShiftedLaplacian(tau, sigma, self.alpha, self.bounds, self.boundary, self.zero_mean)
