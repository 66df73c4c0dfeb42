"""A user's own functions and classes. Pickled paths name them by this module, so it must not move."""

import math

import gpytorch
import torch

from torchrf.kernels.base import LengthscaleKernel
from torchrf.kernels.profile import Profile


def ramp(x):
    return 3 * x[:, 0]


def triangle(x):
    return x.sum(1) < 1.2


def bump(lags):
    return (1 + torch.tanh(lags[:, 0] / 0.2)) * torch.exp(-lags.square().sum(1) / 0.04)


def columns(x):
    return torch.stack([torch.ones_like(x[:, 0]), x[:, 0].sin()], 1)


def conductivity(x):
    return 1 + x[:, 0] ** 2


def exponentiated(x, noise):
    return noise.exp()


def affine(x, noise):
    return x[:, 0] + 2 * noise


class Plume(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.width = torch.nn.Parameter(torch.tensor(0.2))

    def forward(self, lags):
        return (1 + torch.tanh(lags[:, 0] / self.width)) * torch.exp(-lags.square().sum(1) / self.width**2)


class Gaussian(gpytorch.kernels.Kernel):
    """A kernel that torchrf knows only by its values."""

    has_lengthscale = True
    is_stationary = True

    def forward(self, x1, x2, diag=False, **params):
        lags = x1 - x2 if diag else x1.unsqueeze(-2) - x2.unsqueeze(-3)
        return (-(lags / self.lengthscale[0, 0]).square().sum(-1)).exp()


class CauchyProfile(Profile):
    analytic = True

    def derivatives(self, s, orders):
        return [(-1) ** k * math.factorial(k) * (1 + s) ** (-k - 1) for k in orders]


class CauchyKernel(LengthscaleKernel):
    def _freeze(self, freezer):
        return freezer.radial(self, CauchyProfile())


class ExactModel(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


EXTERNAL = {
    code.__name__: code
    for code in (
        *(ramp, triangle, bump, columns, conductivity, exponentiated, affine),
        *(Plume, Gaussian, CauchyProfile, CauchyKernel),
    )
}
