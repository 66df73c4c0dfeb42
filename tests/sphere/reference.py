"""Points on the sphere, and kernels in closed form."""

import math

import numpy as np
import torch

import torchrf as rf


def scattered(count, radius=1.0, dtype=torch.float64):
    return radius * torch.nn.functional.normalize(torch.randn(count, 3, dtype=dtype))


def awkward(radius=1.0, dtype=torch.float64):
    """The poles and beside them, both sides of 0° and of the date line, and a pair of antipodes."""
    lon = [0, 0, 77, 200, 359.9, 0.1, 179.95, -179.95, 30, 210]
    lat = [90, -90, 89.999, -89.5, 10, 10, -35, -35, 48, -48]
    return rf.from_lonlat(torch.tensor(lon, dtype=dtype), torch.tensor(lat, dtype=dtype), radius)


def matern(x, y, nu, lengthscale):
    z = math.sqrt(2 * nu) * (x.double()[:, None] - y.double()).norm(dim=-1) / lengthscale
    return {0.5: 1, 1.5: 1 + z, 2.5: 1 + z + z * z / 3}[nu] * (-z).exp()


def sphere_matern_variances(nu, lengthscale, count=4000):
    degrees = np.arange(count)
    variances = (2 * degrees + 1) * (1 + degrees * (degrees + 1) * lengthscale**2 / (2 * nu)) ** (-nu - 1)
    return variances / variances.sum()


def legendre_series(variances, x, y):
    x, y = (torch.nn.functional.normalize(points.double()).cpu() for points in (x, y))
    return torch.as_tensor(np.polynomial.legendre.legval((x @ y.T).clamp(-1, 1).numpy(), variances))


def drawn_covariance(field, evaluate):
    """Of the numbers `(n,)` that `evaluate` takes from a path, by the adjoint."""
    z = torch.zeros(field.num_coefficients, dtype=field.domain.dtype, requires_grad=True)
    values = evaluate(field.path(z))
    rows = torch.stack([torch.autograd.grad(value, z, retain_graph=True)[0] for value in values]).double()
    return rows @ rows.T
