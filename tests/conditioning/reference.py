"""Kriging in NumPy, by the textbook's saddle-point system."""

import numpy as np
import torch
from scipy.spatial.distance import cdist


def matern32(a, b, lengthscale=0.3, variance=2.0):
    r = np.sqrt(3) * cdist(a, b) / lengthscale
    return variance * (1 + r) * np.exp(-r)


def linear(x):
    return np.column_stack([np.ones(len(x)), x])


def krige(kernel, x, y, t, noise=0.0, drift=None):
    """The mean, the covariance and the restricted log-likelihood."""
    x, y, t = (array(item) for item in (x, y, t))
    design, at = (np.empty((len(p), 0)) if drift is None else drift(p) for p in (x, t))
    size = design.shape[1]
    gram = kernel(x, x) + np.diag(np.broadcast_to(array(noise), len(x)))
    matrix = np.block([[gram, design], [design.T, np.zeros((size, size))]])
    cross = np.vstack([kernel(x, t), at.T])
    weights = np.linalg.solve(matrix, cross)
    basis = np.linalg.qr(design, mode="complete")[0][:, size:] if size else np.eye(len(x))
    projected, contrasts = basis.T @ gram @ basis, y @ basis
    quadratic = (contrasts * np.linalg.solve(projected, contrasts[..., None])[..., 0]).sum(-1)
    likelihood = -(quadratic + np.linalg.slogdet(2 * np.pi * projected)[1]) / 2
    return y @ weights[: len(x)], kernel(t, t) - cross.T @ weights, likelihood


def array(value):
    return (
        value.detach().cpu().double().numpy() if isinstance(value, torch.Tensor) else np.asarray(value, float)
    )


def assert_near(actual, expected, atol):
    actual, expected = array(actual), array(expected)
    assert expected.ndim == 0 or actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, atol=atol, rtol=0)
