import functools
import math
import pickle

import gpytorch
import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process.kernels import Matern

import torchrf as rf
from torchrf.kernels import freeze
from torchrf.operators import functionals

pytestmark = pytest.mark.usefixtures("double")


@functools.cache
@functools.cache
def exact(nu, r):
    with mpmath.workdps(30):
        z = mpmath.sqrt(2 * mpmath.mpf(nu)) * r
        return float(2 * (z / 2) ** nu * mpmath.besselk(nu, z) / mpmath.gamma(nu)) if r else 1.0


@pytest.mark.parametrize("learn_nu", [False, True])
@pytest.mark.parametrize("nu", [0.01, 0.1, 0.5, 0.9, 1.3, 2.000001, 4.5, 12.5, 13.5, 27.3, 50, *range(1, 11)])
def test_against_mpmath(nu, learn_nu):
    r = [0, 1e-100, 1e-30, 1e-12, 1e-8, 1e-4, 0.01, 0.1, 0.33, 0.7, 1, 1.6, 2.4, 5, 30, 700]
    values = rf.MaternKernel(nu, 2.0, learn_nu)(2 * torch.tensor(r), torch.zeros(1)).to_dense()[:, 0]
    torch.testing.assert_close(values, torch.tensor([exact(nu, value) for value in r]), rtol=0, atol=1e-14)
    assert values[0] == 1


@given(st.floats(0.1, 20), st.floats(0.1, 3))
def test_against_scikit_learn(nu, lengthscale):
    x, scales = torch.rand(6, 3, dtype=torch.float64), [lengthscale, 0.5, 2.0]
    expected = torch.as_tensor(Matern(scales, nu=nu)(x.cpu().numpy()), device=x.device)
    torch.testing.assert_close(rf.MaternKernel(nu, scales)(x).to_dense(), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("nu", [0.5, 1.3, 12.5, 1e6])
def test_far_points_and_nan(nu, dtype):
    values = rf.MaternKernel(nu).to(dtype)(torch.tensor([0, 1e4, 1e30, torch.nan], dtype=dtype)).to_dense()[0]
    torch.testing.assert_close(values, torch.tensor([1, 0, 0, torch.nan], dtype=dtype), equal_nan=True)


@pytest.mark.parametrize("nu", [0.2, 0.5, 1.0, 2.0, 2.5, 7.0, 31.0])
def test_gradients_in_x_lengthscale_and_nu(nu):
    kernel, y = rf.MaternKernel(nu, [1.0, 1.0], learn_nu=True), torch.rand(3, 2)

    def matrix(x, lengthscale, nu):
        return freeze(kernel, {"lengthscale": lengthscale, "nu": nu})(x, y)

    inputs = [
        value.requires_grad_() for value in (torch.rand(2, 2), torch.tensor([[0.7, 1.2]]), torch.tensor(nu))
    ]
    assert torch.autograd.gradcheck(matrix, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(matrix, inputs, fast_mode=True)


@pytest.mark.parametrize("learn_nu", [False, True])
@pytest.mark.parametrize("nu", [0.1, 0.5, 1.0, 1.5, 3.3])
def test_gradients_are_finite_on_coincident_points(nu, learn_nu, dtype):
    kernel = rf.MaternKernel(nu, 0.01, learn_nu).to(dtype)
    x = torch.tensor([[0.0, 0.0], [0.0, 0.0], [1e-20, 0.0]], dtype=dtype, requires_grad=True)
    assert all(g.isfinite().all() for g in torch.autograd.grad(kernel(x).sum(), [x, *kernel.parameters()]))
    assert not any(g.any() for g in torch.autograd.grad(kernel(x[:2]).sum(), [x, *kernel.parameters()]))


@pytest.mark.parametrize("dim", [1, 3, 12])
@pytest.mark.parametrize("ard", [False, True])
def test_values_and_gradients_equal_gpytorch(dim, ard):
    lengthscale = 1 + torch.rand(dim if ard else 1)
    theirs = gpytorch.kernels.MaternKernel(1.5, ard_num_dims=dim if ard else None)
    x, y, weights = torch.rand(2, 300, dim, requires_grad=True), torch.rand(250, dim), torch.randn(300, 250)
    results = []
    for kernel in (rf.MaternKernel(1.5, lengthscale), theirs.initialize(lengthscale=lengthscale)):
        matrix = kernel(x, y).to_dense()
        results.append((matrix, *torch.autograd.grad((weights * matrix).sum(), [x, kernel.raw_lengthscale])))
    torch.testing.assert_close(*results)


def test_sobolev_convention():
    kernel = rf.MaternKernel.sobolev(6, 2, scale=0.5)
    assert kernel.nu == 5
    expected = float(3**5 * mpmath.besselk(5, 3) / 384)
    assert kernel(torch.tensor([0.0, 1.5])).to_dense()[0, 1].item() == pytest.approx(expected, abs=1e-15)


@pytest.mark.parametrize("value", [1e-8, 0.1, 20.5, 25.0, 1e7])
def test_initial_values_are_kept(value):
    kernel = rf.scaled(rf.MaternKernel(value, value, learn_nu=True), value)
    for held in rf.kernels.natural_parameters(kernel).values():
        assert held.item() == pytest.approx(value, rel=1e-14)


def test_float64_points_are_not_rounded():
    kernel = rf.MaternKernel(0.5, 1.0).float()
    x = torch.tensor([[500000.0, 5700000.0], [500000.0, 5700000.0625]])
    assert kernel(x).to_dense()[0, 1].item() == pytest.approx(
        math.exp(-0.0625 / kernel.lengthscale.item()), 1e-15
    )
    assert kernel(x.cpu().numpy().astype(int)).to_dense().tolist() == [[1, 1], [1, 1]]


def test_priors_constraints_and_state():
    prior, limits = gpytorch.priors.GammaPrior(3.0, 2.0), gpytorch.constraints.Interval(0.5, 4.0)
    kernel = rf.MaternKernel([1.0, 3.0], learn_nu=True, nu_prior=prior, nu_constraint=limits, batch_shape=[2])
    kernel = pickle.loads(pickle.dumps(kernel))
    assert set(dict(kernel.named_parameters())) == {"raw_lengthscale", "raw_nu"}
    ((_, _, _, closure, _),) = kernel.named_priors()
    torch.testing.assert_close(closure(kernel), torch.tensor([1.0, 3.0]))
    with pytest.raises(ValueError, match=r"nu = .* is out of bounds"):
        kernel.nu = 5.0
    assert kernel[1].nu.item() == pytest.approx(3.0)
    assert kernel(torch.rand(2, 3), diag=True).shape == (2, 2)


def test_learns_nu():
    x = torch.rand(12, 2)
    target, kernel = (
        rf.MaternKernel(0.8, 0.4)(x).to_dense().detach(),
        rf.MaternKernel(2.0, 1.0, learn_nu=True),
    )
    optimiser = torch.optim.LBFGS(kernel.parameters(), max_iter=40, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = (kernel(x).to_dense() - target).square().sum()
        value.backward()
        return value

    optimiser.step(loss)
    assert (kernel.nu.item(), kernel.lengthscale.item()) == pytest.approx((0.8, 0.4), abs=1e-3)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: rf.MaternKernel(0), ValueError, "nu must be positive"),
        (lambda: rf.MaternKernel(math.nan, learn_nu=True), ValueError, "nu must be positive"),
        (lambda: rf.MaternKernel([1, 2]), ValueError, "learn_nu"),
        (lambda: rf.MaternKernel("smooth"), TypeError, "nu must be"),
        (lambda: rf.MaternKernel(lengthscale=[1, -1]), ValueError, "lengthscale must be positive"),
        (lambda: rf.MaternKernel(lengthscale=[1, 2], ard_num_dims=3), ValueError, "ard_num_dims"),
        (lambda: rf.MaternKernel(length_scale=2), TypeError, "length_scale"),
        (lambda: rf.MaternKernel(nu_prior=gpytorch.priors.GammaPrior(1, 1)), ValueError, "learn_nu"),
        (lambda: rf.MaternKernel(lengthscale=[1, 2])(torch.ones(4, 3)), ValueError, "dimension 3"),
        (lambda: rf.MaternKernel.sobolev(1, 2), ValueError, "m must exceed"),
        (lambda: rf.scaled(rf.MaternKernel(), 0), ValueError, "variance"),
        (lambda: rf.scaled("matern", 1), TypeError, "kernel must be"),
        (lambda: rf.scaled(rf.MaternKernel(batch_shape=[2]), [1, 2, 3]), ValueError, "batch_shape"),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize(("nu", "op"), [(0.5, None), (1.3, None), (2.5, rf.Laplacian() + rf.Identity())])
@pytest.mark.parametrize("axes", [1, 2])
def test_large_matrices_have_right_gradients_in_the_lengthscale(nu, op, axes, monkeypatch):
    # Two blocks of unequal size.
    monkeypatch.setattr("torchrf.covariance.pairs._CPU_BLOCK", 2**13)
    kernel = rf.MaternKernel(nu, batch_shape=[2], ard_num_dims=axes if axes > 1 else None)
    at, weights = functionals(torch.rand(70, 2), op), torch.randn(70, 70)

    def total(lengthscale):
        covariance = freeze(kernel, {"lengthscale": lengthscale})
        return (weights * covariance(at, at).square()).mean()

    lengthscale = (1 + torch.rand(2, 1, axes)).requires_grad_()
    assert torch.autograd.gradcheck(total, lengthscale, fast_mode=True)
    assert torch.autograd.gradgradcheck(total, lengthscale, fast_mode=True)


def test_second_derivatives_in_many_dimensions():
    kernel = rf.MaternKernel(2.5, ard_num_dims=6)

    def both(x, y, lengthscale):
        covariance = freeze(kernel, {"lengthscale": lengthscale})
        return covariance(x, y), covariance.diagonal(x, y)

    inputs = [
        value.requires_grad_() for value in (torch.rand(3, 6), torch.rand(3, 6), 1 + torch.rand(2, 1, 6))
    ]
    assert torch.autograd.gradcheck(both, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(both, inputs, fast_mode=True)
