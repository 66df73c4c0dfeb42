"""The examples of Ye's section 7, with their exact solutions."""

import math

import gpytorch
import torch

import torchrf as rf
from torchrf import spde

PI = math.pi


def gaussian_kernel(theta):
    kernel = gpytorch.kernels.RBFKernel()
    kernel.lengthscale = 1 / (math.sqrt(2) * theta)
    return kernel


def sines(x):
    return torch.sin(PI * x * torch.arange(1, x.shape[1] + 1)).prod(1)


def cube(count, theta=2.6):
    """7.1: u = ζ² sines(x)²."""
    noise = rf.ExpansionKernel(lambda x: sines(x)[:, None])
    x = rf.Box([0, 0, 0], [1, 1, 1]).interior(count)
    return spde.interpolate(gaussian_kernel(theta), x, noise, lambda x, t: t**2)


def cube_laplacian(x):
    """Δ sines², from sin² a = (1 − cos 2a) / 2."""
    k = PI * torch.arange(1, 4)
    squares, curvature = torch.sin(k * x) ** 2, 2 * k**2 * torch.cos(2 * k * x)
    return sum(curvature[:, i] * squares[:, (i + 1) % 3] * squares[:, (i + 2) % 3] for i in range(3))


def psi(x, k):
    return torch.sin(k * PI * (x - 0.5)).prod(1)


def disc_mean(x):
    return psi(x, 1) + psi(x, 2)


def disc_variance(x):
    s = 2 * PI * x.square().sum(1)
    return torch.cos(s) ** 2 + torch.sin(2 * s) ** 2 / 4


def disc(inner, outer):
    """7.2."""

    def modes(x):
        s = 2 * PI * x.square().sum(1)
        return 8 * PI * torch.stack([s * s.cos() + s.sin(), 2 * s * (2 * s).sin() - (2 * s).cos()], 1)

    ball = rf.Ball([0, 0], 0.5)
    return spde.elliptic(
        rf.WendlandKernel(kappa=2, mu=4, lengthscale=10.0),
        -rf.Laplacian(),
        ball.interior(inner),
        ball.boundary(outer),
        forcing=lambda x: 2 * PI**2 * psi(x, 1) + 8 * PI**2 * psi(x, 2),
        boundary_values=disc_mean,
        noise=rf.ExpansionKernel(modes),
    )


class RodNoise(gpytorch.kernels.Kernel):
    """Σ 2 sin(nπx) sin(nπy) / (nπ)⁴ in closed form."""

    def forward(self, x1, x2, diag=False, **params):
        x2 = x2 if diag else x2.mT
        low, high = torch.minimum(x1, x2), torch.maximum(x1, x2)
        values = low * (1 - high) * (2 * high - high**2 - low**2) / 6
        return values.squeeze(-1) if diag else values


def rod_start(x):
    return math.sqrt(2) * sum(torch.sin(n * PI * x[:, 0]) for n in (1, 2, 3))


def rod_points(count=18):
    return torch.linspace(0, 1, count + 2)[1:-1, None]


def rod(steps=600, **options):
    """7.3."""
    kernel = rf.MaternKernel(nu=3.5, lengthscale=math.sqrt(7) / 2.6)
    times = torch.linspace(0, 0.1, steps + 1)
    options = {"noise": RodNoise(), **options}
    return spde.parabolic(kernel, -rf.Laplacian(), rod_points(), [0.0, 1.0], rod_start, times, **options)


def rod_moments(x, t):
    rate = (PI * torch.arange(1, 400, dtype=x.dtype, device=x.device)) ** 2
    modes = math.sqrt(2) * torch.sin(rate.sqrt() * x)
    return modes[:, :3] @ torch.exp(-rate[:3] * t), modes**2 @ (-torch.expm1(-2 * rate * t) / (2 * rate**3))


def relative_rmse(found, exact):
    return float((found.detach() - exact).norm() / exact.norm())


def relative_max(found, exact):
    return float((found.detach() - exact).abs().max() / exact.abs().max())
