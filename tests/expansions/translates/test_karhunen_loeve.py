"""Karhunen-Loève eigenvalues against closed forms, and its economy against Newton."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import torchrf as rf
from tests.battery import check_promise
from tests.jobs import DOMAINS, KERNELS, rbf
from torchrf.expansions.translates import karhunen_loeve

pytestmark = pytest.mark.usefixtures("double")


def expanded(kernel, domain, **options):
    return rf.RandomField(kernel, domain, method="karhunen_loeve", **options)


@pytest.fixture
def fewer_centers(options, monkeypatch):
    """The search under `tol` overshoots its least number of centres, which the cases with `rank` put to the test."""
    if "tol" in options:
        monkeypatch.setattr(karhunen_loeve, "LEAST_CENTERS", 320)


def exponential_eigenvalues(lengthscale, length, count):
    """2c/(ω² + c²), where ωL + 2 arctan(ω/c) is a multiple of π and c = 1/ℓ."""
    rate = 1 / lengthscale
    roots = [
        brentq(lambda w, k=k: w * length + 2 * math.atan(w / rate) - k * math.pi, 0, k * math.pi / length)
        for k in range(1, count + 1)
    ]
    return 2 * rate / (torch.tensor(roots) ** 2 + rate**2)


@pytest.mark.parametrize(
    ("domain", "options"),
    [
        pytest.param(rf.Box(0, 2), {}, marks=pytest.mark.slow),
        (rf.Box(0, 2), {"rank": 20}),
        (rf.Box(0, 2), {"tol": 0.01}),
        (rf.Grid(1000, 0, 2), {"rank": 30}),
    ],
)
def test_brownian_motion(domain, options, fewer_centers):
    field = expanded(rf.BrownianKernel(), domain.to(torch.float64), **options)
    frequencies = (torch.arange(20) + 0.5) * math.pi / 2
    torch.testing.assert_close(field.expansion.eigenvalues[:20], frequencies**-2, rtol=5e-3, atol=0)
    x = torch.linspace(0, 2, 41)
    functions = field.path(torch.eye(field.num_coefficients)[:5])(x)
    wanted = torch.sin(frequencies[:5, None] * x) / frequencies[:5, None]
    torch.testing.assert_close(functions.abs(), wanted.abs(), rtol=0, atol=1e-3)


@pytest.mark.parametrize(("lengthscale", "options"), [(4.0, {"tol": 5e-3}), (0.2, {"rank": 20})])
def test_the_exponential_kernel(lengthscale, options, dtype, fewer_centers):
    field = expanded(rf.scaled(rf.MaternKernel(0.5, lengthscale), 3.0), rf.Box(-1, 2, dtype=dtype), **options)
    wanted = 3 * exponential_eigenvalues(lengthscale, 3, 20)
    torch.testing.assert_close(field.expansion.eigenvalues[:20], wanted, rtol=5e-3, atol=0)


@pytest.mark.parametrize(("order", "dim"), [(1, 1), (2, 1), (2, 2), (3, 2)])
@pytest.mark.slow
def test_sobolev_decay(order, dim):
    kernel = rf.MaternKernel.sobolev(order, dim, scale=0.5)
    values = expanded(kernel, rf.Box([0] * dim, [1] * dim), rank=150).expansion.eigenvalues
    slope = np.polyfit(np.log(np.arange(41, 151)), values[40:].log().cpu().numpy(), 1)[0]
    assert slope == pytest.approx(-2 * order / dim, rel=0.15)


@pytest.mark.parametrize("name", ["ball", "region", "box"])
def test_the_eigenvalues_add_up_to_the_volume(name):
    domain = DOMAINS[name](torch.float64)
    total = expanded(rbf(0.7), domain).expansion.eigenvalues.sum().item()
    assert total == pytest.approx(domain.volume, rel=1e-3)


@pytest.mark.parametrize("rank", [5, 60])
@pytest.mark.parametrize("name", ["interval", "region"])
@pytest.mark.slow
def test_it_leaves_less_variance_than_newton(name, rank):
    domain, kernel = DOMAINS[name](torch.float64), rf.MaternKernel(1.5, 0.3)
    x = domain.interior(3000)
    newton = rf.RandomField(kernel, domain, method="newton", rank=rank)
    assert (
        expanded(kernel, domain, rank=rank).truncation_variance(x).mean()
        < newton.truncation_variance(x).mean()
    )


def test_each_member_of_a_batch_has_its_eigenvalues():
    domain = rf.Box(0, 1)
    together = expanded(KERNELS["batch"](1), domain).expansion.eigenvalues
    alone = expanded(rf.scaled(rf.MaternKernel(2.5, 1.7), 40.0), domain).expansion.eigenvalues
    torch.testing.assert_close(together[1, :2], alone[:2], rtol=1e-2, atol=0)


@pytest.mark.parametrize(
    ("domain", "kernel", "options"),
    [
        ("interval", "matern", {"derivatives": 1}),
        ("grid", "batch", {}),
        ("torus", "rbf", {}),
        ("points", "linear", {}),
        ("interval", "rbf", {"tol": 1e-9}),
    ],
)
def test_the_promise(domain, kernel, options):
    domain = DOMAINS[domain](torch.float64)
    check_promise(expanded(KERNELS[kernel](domain.dim), domain, **options))


def test_a_rough_kernel_in_the_plane_is_refused():
    with pytest.raises(rf.ToleranceError, match="rank="):
        expanded(rf.MaternKernel(0.5, 0.1), rf.Box([0, 0], [1, 1]))
