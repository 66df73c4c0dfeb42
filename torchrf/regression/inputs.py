"""Checks of an estimator's input, with the errors and the words that scikit-learn expects."""

from typing import Any

import numpy as np
import scipy.sparse
from torch import Tensor

from torchrf._core.checks import as_points, as_real


def numeric(value: Any, name: str) -> Any:
    """The value itself, or an array of floats if it holds Python objects. Sparse and complex data are refused."""
    if scipy.sparse.issparse(value):
        raise TypeError(f"{name} is sparse, and sparse input is not supported; give {name}.toarray()")
    if isinstance(value, Tensor) or not hasattr(value, "__array__"):
        return value
    array = value if isinstance(value, np.ndarray) else np.asarray(value)
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} must be real")
    return array.astype(np.float64) if array.dtype == object else value


def training_points(x: Tensor) -> Tensor:
    """Points `(n, d)` from `(n, d)` or `(n,)`."""
    if x.dim() == 2 and x.shape[1] == 0:
        raise ValueError(f"x has 0 feature(s) (shape={tuple(x.shape)}) while a minimum of 1 is required.")
    points = as_points(x, "x")
    if len(points) == 1:
        raise ValueError(f"too few data: x has 1 sample, and the linear drift needs {points.shape[1] + 1}")
    return points


def query_points(x: Any, dim: int, estimator: str) -> Tensor:
    """Points `(n, dim)` for an estimator that was fitted in that dimension."""
    points = as_real(numeric(x, "x"), "x")
    wanted = f"x must have shape (n, {dim}), for dimension {dim}; got {tuple(points.shape)}"
    if points.dim() == 1 and dim > 1 and len(points):
        raise ValueError(f"{wanted}. Reshape your data with x.reshape(1, -1) if it is one point")
    if points.dim() == 2 and points.shape[1] != dim:
        raise ValueError(
            f"X has {points.shape[1]} features, but {estimator} is expecting {dim} features as input: {wanted}"
        )
    return as_points(points, "x", dim)
