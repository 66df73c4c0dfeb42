"""The moments that a field's paths really have, at a user's points."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrf._core.devices import move
from torchrf._core.execution import full_precision, host_checks
from torchrf._core.memory import require_memory
from torchrf.field.cumulants import standard_cumulant
from torchrf.field.path_map import PathMap
from torchrf.field.queries import apply_operator, query_points
from torchrf.field.surface import on_domain
from torchrf.operators import Functionals, Operator, functionals


@full_precision
def covariance(paths: PathMap, x1: Any, x2: Any) -> Tensor:
    with host_checks(paths.validate):
        left = functionals(_precise_points(paths, x1, "x1"))
        right = left if x2 is None else functionals(_precise_points(paths, x2, "x2"))
        size = 8 * len(left) * len(right) * math.prod(paths.batch_shape) * (paths.expansion.outputs or 1) ** 2
        what = f"a {len(left)} x {len(right)} covariance"
        require_memory(size, paths.job.memory_limit, what, "ask for fewer points")
        paths.warn_if_off({})
        return _result(paths, paths.frozen()[1].covariance(left, right))


@full_precision
def truncation_variance(paths: PathMap, x: Any, op: Operator | None) -> Tensor:
    def missing(at: Functionals) -> Tensor:
        wanted = kernel.diagonal(at)
        gap = wanted - basis.variance(at)
        return torch.where((gap < 0) & (gap > -paths.job.request().rounding * wanted), 0, gap)

    with host_checks(paths.validate):
        kernel, basis = paths.frozen()
        return _under(paths, missing, x, op)


@full_precision
def cumulant(paths: PathMap, x: Any, op: Operator | None, order: int) -> Tensor:
    with host_checks(paths.validate):
        basis, law = paths.frozen()[1], paths.expansion.coefficient_law(paths.job.law)
        return _under(paths, lambda at: standard_cumulant(basis, law, at, order), x, op)


def _under(paths: PathMap, moment: Callable[[Functionals], Tensor], x: Any, op: Operator | None) -> Tensor:
    points, op = _precise_points(paths, x, "x"), on_domain(paths.job.domain, x, op)[1]
    return _result(paths, apply_operator(moment, points, op, outputs=paths.expansion.outputs))


def _precise_points(paths: PathMap, x: Any, name: str) -> Tensor:
    domain = paths.job.domain
    return query_points(on_domain(domain, x, None, name)[0], domain.dim, domain.device, name).double()


def _result(paths: PathMap, values: Tensor) -> Tensor:
    return move(values, paths.job.domain.device, paths.job.domain.dtype)
