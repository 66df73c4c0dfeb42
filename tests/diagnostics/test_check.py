import math

import gpytorch
import pytest
import torch
from scipy import stats

import torchrf as rf
from torchrf.diagnostics import check


def matern(nu=1.5, lengthscale=0.2):
    kernel = gpytorch.kernels.MaternKernel(nu) if nu < math.inf else gpytorch.kernels.RBFKernel()
    kernel.lengthscale = lengthscale
    return kernel.double()


def exact_root(kernel, x):
    values, vectors = torch.linalg.eigh(kernel(x.double()).to_dense().detach())
    return vectors * values.clamp(min=0).sqrt()


def draws(root, count, law="normal"):
    z = torch.randn(count, root.shape[1], dtype=root.dtype)
    return (z if law == "normal" else z * torch.empty_like(z).exponential_().sqrt()) @ root.T


@pytest.mark.parametrize(
    ("nu", "count", "tol", "law"),
    [
        (0.5, 5, 1e-3, "normal"),
        (1.5, 200, 0, "normal"),
        (math.inf, 50, 0, "normal"),
        (1.5, 200, 0, "laplace"),
    ],
)
def test_it_keeps_its_false_alarm_rate(nu, count, tol, law, dtype):
    x = torch.rand(30, 2, dtype=dtype)
    x, kernel = torch.cat([x, x[:2]]), matern(nu, 0.5)
    root, trials = exact_root(kernel, x), 100
    alarms = sum(
        check(draws(root, count, law).to(dtype), kernel, x, tol=tol).p_value < 0.1 for _ in range(trials)
    )
    assert stats.binom.sf(alarms - 1, trials, 0.1) > 0.01


def test_it_catches_gpytorchs_truncated_lanczos_root():
    x, kernel = torch.rand(900, 2, dtype=torch.float64), matern()
    with torch.no_grad():
        root = kernel(x).evaluate_kernel().root_decomposition(method="lanczos").root.to_dense()
    result = check(draws(root, 100), kernel, x)
    assert result.p_value < 1e-9
    assert "eigenvectors" in result.finding and "do NOT" in str(result)


@pytest.mark.parametrize("shape", [(100,), (48, 48)])
def test_it_catches_a_wrapped_fft(shape):
    grid, kernel = rf.Grid(shape, dtype=torch.float64), matern(lengthscale=0.1)
    lags = torch.minimum(grid.points, 1 + grid.spacing[0] - grid.points)
    power = torch.fft.fftn(kernel(lags, 0 * lags[:1]).to_dense().detach().reshape(shape)).real.clamp(min=0)
    samples = torch.fft.ifftn(power.sqrt() * torch.fft.fftn(torch.randn(50, *shape), shape), shape).real
    assert check(samples, kernel, grid, max_points=500).p_value < 1e-6


@pytest.mark.parametrize(
    "spoil",
    [lambda f: 1.1 * f, lambda f: f + 0.2, lambda f: f + 0.1 * torch.randn_like(f), torch.zeros_like],
    ids=["variance", "mean", "jitter", "nothing"],
)
def test_it_catches_other_faults(spoil):
    x, kernel = torch.rand(100, 2), matern(2.5)
    assert check(spoil(draws(exact_root(kernel, x), 1000)), kernel, x).p_value < 1e-6


@pytest.mark.parametrize(("method", "periodic"), [("newton", False), ("fft", False), ("fft", True)])
def test_our_own_fields_pass(method, periodic):
    kernel, grid = matern(2.5, 0.4), rf.Grid((20, 16), periodic=periodic)
    f = rf.RandomField(kernel, grid, method=method, mean=3.0).sample((2000,))
    result = check(f, kernel, mean=3.0)
    assert float(result) > 0.001
    assert (result.num_samples, result.num_points) == (2000, 320)


def test_tol_zero_sees_a_truncation():
    kernel, x = matern(2.5, 0.4), torch.rand(200, 2, dtype=torch.float64)
    assert check(rf.RandomField(kernel, x, method="newton").sample((100,)), kernel, tol=0).p_value < 1e-9


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"samples": torch.ones(3)}, "at least 2"),
        ({"samples": torch.ones(3, 9)}, "samples must end in"),
        ({"kernel": rf.MaternKernel(batch_shape=torch.Size([2]))}, "batch"),
        ({"kernel": rf.PolyharmonicKernel(1)}, "anchored"),
        ({"tol": -1.0}, "tol"),
    ],
)
def test_bad_input(change, words):
    with pytest.raises(ValueError, match=words):
        check(**{"samples": torch.ones(9, 3), "kernel": matern(), "points": [0, 1, 2], **change})
