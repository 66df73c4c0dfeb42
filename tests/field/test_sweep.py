"""Seeded random requests, each against a covariance that is written out here and differentiated by autograd."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from gpytorch import kernels

import torchrf as rf
from tests.battery import check_points, path_covariance

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("double")]

MATERN = {0.5: lambda r: 1, 1.5: lambda r: 1 + r, 2.5: lambda r: 1 + r + r**2 / 3}


@dataclass
class Case:
    """A kernel, its formula on pairs of points `(..., d)`, and how many derivatives the formula can give."""

    kernel: kernels.Kernel
    formula: object
    order: int = 2
    stationary: bool = True


class Formula(kernels.Kernel):
    def __init__(self, formula):
        super().__init__()
        self.formula = formula

    def forward(self, x1, x2, diag=False, **options):
        return self.formula(x1, x2) if diag else self.formula(x1[..., :, None, :], x2[..., None, :, :])


def having(kernel, **values):
    for name, value in values.items():
        setattr(kernel, name, value)
    return kernel


def random_factor(rng, dim, unit, origin):
    ard = dim if rng.random() < 0.5 else None
    scales = torch.tensor(unit * rng.uniform(0.15, 0.9, ard or 1) * dim**0.7)

    def squared(x, y):
        return ((x - y) / scales).square().sum(-1)

    family = rng.choice(["rbf", "matern", "matern", "rq", "periodic", "gibbs", "warped"])
    if family == "rbf":
        return Case(
            having(kernels.RBFKernel(ard_num_dims=ard), lengthscale=scales),
            lambda x, y: (-squared(x, y) / 2).exp(),
        )
    if family == "rq":
        alpha = rng.uniform(0.5, 4)
        kernel = having(kernels.RQKernel(ard_num_dims=ard), lengthscale=scales, alpha=alpha)
        return Case(kernel, lambda x, y: (1 + squared(x, y) / (2 * alpha)) ** -alpha)
    if family == "periodic":
        width = rng.uniform(1, 3) * dim
        kernel = having(
            kernels.PeriodicKernel(ard_num_dims=dim), lengthscale=width, period_length=2 * scales.expand(dim)
        )
        return Case(
            kernel,
            lambda x, y: (-2 * (math.pi * (x - y) / (2 * scales)).sin().square().sum(-1) / width).exp(),
        )
    if family == "matern":
        nu = float(rng.choice(list(MATERN)))

        def matern(x, y):
            # The offset lets autograd through r = 0, and changes a differentiable kernel by 1e-7 at most.
            r = (2 * nu * squared(x, y) + (1e-14 if nu > 1 else 0)).sqrt()
            return MATERN[nu](r) * (-r).exp()

        return Case(
            having(kernels.MaternKernel(nu, ard_num_dims=ard), lengthscale=scales), matern, int(nu > 1)
        )
    center, width = origin + unit * torch.tensor(rng.random(dim)), unit * 10 ** rng.uniform(-1.7, -0.5)

    def bump(x):
        return (-((x - center) / width).square().sum(-1)).exp()

    def gibbs(x, y):
        a, b = (scales[0] * (1 - 0.7 * bump(point)) for point in (x, y))
        return (2 * a * b / (a**2 + b**2)) ** (dim / 2) * (-(x - y).square().sum(-1) / (a**2 + b**2)).exp()

    def warped(x, y):
        return (-squared(x, y) / 2 - (bump(x) - bump(y)) ** 2).exp()

    formula = gibbs if family == "gibbs" else warped
    return Case(Formula(formula), formula, 1, stationary=False)


def random_kernel(rng, dim, unit, origin):
    a, b = (random_factor(rng, dim, unit, origin) for _ in range(2))
    variance, share = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-2, 0)
    both = min(a.order, b.order), a.stationary and b.stationary
    small = having(kernels.ScaleKernel(b.kernel), outputscale=share)
    case = [
        a,
        Case(a.kernel + small, lambda x, y: a.formula(x, y) + share * b.formula(x, y), *both),
        Case(a.kernel * b.kernel, lambda x, y: a.formula(x, y) * b.formula(x, y), *both),
    ][rng.integers(3)]
    kernel = having(kernels.ScaleKernel(case.kernel), outputscale=variance)
    return Case(kernel, lambda x, y: variance * case.formula(x, y), case.order, case.stationary)


def random_domain(rng, dim, unit, origin, dtype, small):
    lower, upper = [origin] * dim, [origin + unit] * dim
    kind = rng.choice(["grid", "points"] if small else ["grid", "box", "ball", "region"])
    if kind == "grid":
        sizes = rng.integers(3, [200, 14, 6][dim - 1] if small else [3000, 40, 9][dim - 1], dim)
        return rf.Grid(tuple(sizes.tolist()), lower, upper, dtype=dtype)
    if kind == "points":
        return rf.PointSet(origin + unit * torch.tensor(rng.random((120, dim))), dtype=dtype)
    box = rf.Box(lower, upper, dtype=dtype)
    if kind == "ball":
        return rf.Ball([origin + unit / 2] * dim, unit / 2, dtype=dtype)
    if kind == "region":
        return rf.Region(box, lambda x: (x - origin).sum(1) < 0.6 * dim * unit)
    return box


def reference(formula, x, index):
    """Cov(∂f(xᵢ), ∂f(xⱼ)) for the partial derivative with this multi-index."""
    sides = [side.clone().requires_grad_() for side in torch.broadcast_tensors(x[:, None], x[None])]
    values = formula(*sides)
    for side in sides:
        for axis in np.repeat(range(len(index)), index):
            values = torch.autograd.grad(values.sum(), side, create_graph=True)[0][..., axis]
    return values.detach()


@pytest.mark.parametrize("seed", range(120))
def test_a_random_request_keeps_the_promise(seed):
    rng = np.random.default_rng(seed)
    dim, unit = int(rng.choice([1, 1, 2, 2, 3])), 10 ** rng.uniform(-4, 5)
    origin, dtype = unit * float(rng.choice([0, -0.5, 300])), [torch.float32, torch.float64][rng.integers(2)]
    case = random_kernel(rng, dim, unit, origin)
    order = int(rng.integers(case.order + 1)) if dim < 3 else 0
    # Rough kernels need a vast basis for a continuous domain, or for a tight tolerance.
    rough = case.order < 2 and (dim > 1 or order == case.order)
    small = rng.random() < 0.25 or (rough and (dim == 3 or order == case.order))
    domain = random_domain(rng, dim, unit, origin, dtype, small)
    tol = 10 ** rng.uniform(-3 if rough and not small else -4.5, -2)
    methods = ["auto", "auto", "newton"] + ["cholesky", "eigen", "lanczos"] * (small and not order)
    methods += ["fft"] * (case.stationary and not rough) + ["karhunen_loeve"] * (dim == 1 and not rough)
    field = rf.RandomField(case.kernel, domain, method=str(rng.choice(methods)), tol=tol, derivatives=order)

    x = check_points(domain, 40)
    for index in {(0,) * dim, tuple(rng.multinomial(order, [1 / dim] * dim).tolist())}:
        wanted = reference(case.formula, x, index)
        largest = wanted.max() if case.stationary else largest_variance(case.formula, domain, index)
        drawn = path_covariance(field, x, rf.Partial(index) if any(index) else None)
        assert (drawn - wanted).abs().max() <= tol * max(largest, wanted.max()), field.report


def largest_variance(formula, domain, index):
    return max(reference(formula, points, index).max() for points in domain.probes(2048).split(32))
