"""Kernel matrices written out by hand, independent of the package's kernels."""

import torch

PROFILES = {
    "exponential": lambda r: torch.exp(-r),
    "matern": lambda r: (1 + 3**0.5 * r) * torch.exp(-(3**0.5) * r),
    "rbf": lambda r: torch.exp(-(r**2) / 2),
}


def kernel_matrix(name, points, lengthscale=0.2):
    distance = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
    return 2.5 * PROFILES[name](distance / lengthscale)


def wishart(size, *batch):
    factor = torch.randn(*batch, size, 2 * size, dtype=torch.float64)
    return factor @ factor.mT / size


def inverse_root(matrix):
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.rsqrt()[..., None, :] @ vectors.mT
