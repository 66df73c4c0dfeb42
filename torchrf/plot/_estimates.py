"""Pictures of estimates: a posterior, a variogram, a spectrum."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchrf.covariance import Covariance
from torchrf.covariance.zonal import lives_on_sphere
from torchrf.diagnostics import Spectrum, Variogram
from torchrf.kernels import freeze
from torchrf.plot._canvas import Axes, array, axes, drawable


def posterior(
    post: Any,
    domain: Any,
    ax: Axes | None = None,
    *,
    level: float = 0.95,
    data: tuple[Any, Any] | None = None,
    resolution: int = 400,
    **style: Any,
) -> Axes:
    """Draw a 1-D mean with its pointwise Gaussian band. In 2-D, use `image(post.mean, domain)`.

    Args:
        post: A `Posterior`, or anything with `.mean(x)` and `.variance(x)`, such as the solution of an SPDE.
            Each data set or time gets a line and a band.
        domain: A Box, a Grid or points.
        ax: Where to draw.
        level: The probability inside the band.
        data: Readings `(x, y)` to mark.
        resolution: The number of points on a continuous domain.
        **style: For `Axes.plot`.

    Examples:
        >>> import torchrf as rf
        >>> x, y = [0.2, 0.7], [1.0, -1.0]
        >>> post = rf.condition(rf.MaternKernel(lengthscale=0.2), rf.Observation(x, y))
        >>> len(posterior(post, rf.Box(0, 1), data=(x, y)).collections)
        1
    """
    if not 0 < level < 1:
        raise ValueError(f"level must be a probability between 0 and 1, got {level}")
    if not all(callable(getattr(post, name, None)) for name in ("mean", "variance")):
        raise TypeError(
            f"post must have .mean(x) and .variance(x), as a Posterior does; got {type(post).__name__}"
        )
    (means, nodes), (variances, _) = (drawable(f, domain, 1, resolution) for f in (post.mean, post.variance))
    x = array(nodes.points)[:, 0]
    ax, order = axes(ax), np.argsort(x)
    widths = stats.norm.ppf((1 + level) / 2) * np.sqrt(variances.clip(min=0))
    widths = np.tile(widths, (len(means) // len(widths), 1))
    for row, (mean, width) in enumerate(zip(means[:, order], widths[:, order], strict=True)):
        (line,) = ax.plot(x[order], mean, **{"label": "mean", **style, **({"label": None} if row else {})})
        band = None if row else f"{100 * level:g}% band"
        ax.fill_between(
            x[order], mean - width, mean + width, color=line.get_color(), alpha=0.2, lw=0, label=band
        )
    if data is not None:
        ax.plot(*(array(part, "data").ravel() for part in data), "ko", markersize=4, label="data")
    ax.set(xlabel="$x$", ylabel="$f(x)$")
    ax.legend()
    return ax


def variogram(
    estimate: Variogram, kernel: Any = None, ax: Axes | None = None, *, nugget: float = 0.0, **style: Any
) -> Axes:
    """Draw an empirical variogram, and a stationary kernel's own: nugget + K(0) − K(h).

    Args:
        estimate: What `diagnostics.variogram` returns.
        kernel: An anisotropic one gets a line for each axis.
        ax: Where to draw.
        nugget: The variance of the noise in the values.
        **style: For `Axes.plot`.

    Examples:
        >>> import torchrf as rf
        >>> kernel = rf.MaternKernel(nu=0.5, lengthscale=0.1)
        >>> f = rf.RandomField(kernel, rf.Grid(200)).sample((20,))
        >>> len(variogram(rf.diagnostics.variogram(f), kernel).lines)
        2
    """
    if not hasattr(estimate, "gamma"):
        raise TypeError("estimate must be the result of diagnostics.variogram(samples, points)")
    if not nugget >= 0 or (nugget and kernel is None):
        raise ValueError(f"nugget must be a variance, and needs a kernel to add it to; got {nugget}")

    def model(covariance: Covariance, lags: Tensor) -> Tensor:
        if (
            not (covariance.stationary or (estimate.radius and lives_on_sphere(covariance)))
            and covariance.trusted
        ):
            raise ValueError(
                "kernel must be stationary, or of the sphere with great_circle=True, to have a variogram"
            )
        if estimate.radius is not None:
            # Great circles that leave a point on one axis in the direction of the next.
            along, angle = lags[-1].sign(), lags.sum(1, keepdim=True) / estimate.radius
            start = estimate.radius * along.roll(1).expand_as(lags)
            end = angle.cos() * start + estimate.radius * angle.sin() * along
            return nugget + covariance.diagonal(start) - covariance.diagonal(start, end)
        return nugget + covariance.diagonal(lags) - covariance.diagonal(lags, torch.zeros_like(lags))

    distance = array(estimate.distance)
    lags = np.linspace(0, 1.03 * distance[-1], 300)
    ax = _compare(
        ax, distance, array(estimate.gamma), style, lags, _along_axes(kernel, model, lags, estimate.dim)
    )
    ax.set(xlabel="distance", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    return ax


def spectrum(estimate: Spectrum, kernel: Any = None, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw a radial spectrum, and a stationary kernel's spectral density, on logarithmic axes.

    Args:
        estimate: What `diagnostics.spectrum` returns.
        kernel: An anisotropic one gets a line for each axis.
        ax: Where to draw.
        **style: For `Axes.plot`.

    Examples:
        >>> import torchrf as rf
        >>> kernel = rf.MaternKernel(nu=0.5, lengthscale=0.1)
        >>> f = rf.RandomField(kernel, rf.Grid(200)).sample((20,))
        >>> spectrum(rf.diagnostics.spectrum(f), kernel).get_yscale()
        'log'
    """
    if not hasattr(estimate, "density"):
        raise TypeError("estimate must be the result of diagnostics.spectrum(samples, grid)")
    frequency = array(estimate.frequency)
    omega = np.geomspace(frequency[0], frequency[-1], 300)
    curves = _along_axes(kernel, lambda covariance, at: covariance.spectral_density(at), omega, estimate.dim)
    ax = _compare(ax, frequency, array(estimate.density), style, omega, curves)
    ax.set(xlabel=r"angular frequency $|\omega|$", ylabel="spectral density", xscale="log", yscale="log")
    return ax


@torch.no_grad()
def _along_axes(
    kernel: Any, model: Callable[[Covariance, Tensor], Tensor], radii: np.ndarray, dim: int
) -> dict[str, np.ndarray]:
    """Labelled curves of a kernel: one, or one per axis where they differ."""
    if kernel is None:
        return {}
    covariance = freeze(kernel, device="cpu")
    if covariance.batch_shape:
        raise ValueError("kernel has a batch; draw one member at a time")
    curves = [array(model(covariance, torch.from_numpy(np.outer(radii, unit)))) for unit in np.eye(dim)]
    if all(np.allclose(curve, curves[0], rtol=1e-6, atol=0) for curve in curves):
        return {"kernel": curves[0]}
    return {f"kernel along $x_{{{axis + 1}}}$": curve for axis, curve in enumerate(curves)}


def _compare(
    ax: Axes | None,
    x: np.ndarray,
    y: np.ndarray,
    style: dict[str, Any],
    radii: np.ndarray,
    curves: dict[str, np.ndarray],
) -> Axes:
    ax = axes(ax)
    (dots,) = ax.plot(x, y, **{"marker": "o", "markersize": 4, "linestyle": "", "label": "samples", **style})
    for row, (label, curve) in enumerate(curves.items()):
        ax.plot(radii, curve, color=dots.get_color(), linestyle=("-", "--", ":", "-.")[row % 4], label=label)
    ax.legend()
    return ax
