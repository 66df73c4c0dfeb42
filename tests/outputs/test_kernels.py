"""The vector kernels, and freezing any kernel with several outputs."""

import copy
import pickle

import gpytorch
import pytest
import torch
from gpytorch import kernels as gk

import torchrf as rf
from tests.kernels.cases import widening
from tests.outputs.cases import KERNELS, dense, draw_data, multitask, relative_error
from torchrf.kernels import freeze, natural_parameters

pytestmark = pytest.mark.usefixtures("double")
VECTOR = [rf.DivergenceFreeKernel, rf.CurlFreeKernel]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", VECTOR)
def test_vector_kernels_over_rbf_have_the_closed_form(kind, dim):
    length, x, y = 700.0, 1e3 * torch.rand(5, dim), 1e3 * torch.rand(4, dim)
    y[0] = x[0]
    lag, eye = (x[:, None] - y) / length, torch.eye(dim)
    square = lag.square().sum(-1)[..., None, None]
    curl_free = (eye - lag[..., None] * lag[..., None, :]) * (-square / 2).exp() / length**2
    trace = (dim - square) * (-square / 2).exp() / length**2
    blocks = curl_free if kind is rf.CurlFreeKernel else trace * eye - curl_free
    kernel = kind(rf.RBFKernel(length), dim)
    torch.testing.assert_close(
        dense(kernel, x, y), blocks.transpose(1, 2).reshape(5 * dim, -1), rtol=1e-11, atol=1e-20
    )
    torch.testing.assert_close(kernel(x, diag=True), dense(kernel, x).diagonal(), rtol=1e-12, atol=0)


def test_a_base_that_is_not_stationary_equals_autograd():
    base, x, y = rf.NonstationaryKernel(rf.MaternKernel(2.5), widening), torch.rand(1, 2), torch.rand(1, 2)
    mixed = torch.autograd.functional.hessian(lambda a, b: base(a, b).to_dense().sum(), (x, y))[0][1].view(
        2, 2
    )
    torch.testing.assert_close(dense(rf.CurlFreeKernel(base, 2), x, y), mixed)
    torch.testing.assert_close(
        dense(rf.DivergenceFreeKernel(base, 2), x, y), mixed.trace() * torch.eye(2) - mixed.T
    )


@pytest.mark.parametrize("kind", VECTOR)
def test_batches_active_dims_and_copies(kind):
    lengths, x = torch.tensor([0.3, 0.9]), torch.rand(4, 3)
    kernel = kind(rf.MaternKernel(2.5, lengths.view(2, 1, 1)), 2, active_dims=[2, 0])
    expected = torch.stack(
        [dense(kind(rf.MaternKernel(2.5, float(one)), 2), x[:, [2, 0]]) for one in lengths]
    )
    for same in (kernel, copy.deepcopy(kernel), pickle.loads(pickle.dumps(kernel))):
        torch.testing.assert_close(dense(same, x), expected)
    torch.testing.assert_close(freeze(kernel)(x, x), expected)
    torch.testing.assert_close(dense(kernel[1], x), expected[1])
    torch.testing.assert_close(kernel(x, diag=True), expected.diagonal(0, -2, -1))
    torch.testing.assert_close(kernel(x)[..., 2:, :4].to_dense(), expected[..., 2:, :4])


@pytest.mark.parametrize("name", KERNELS)
def test_frozen_covariance_is_the_kernel_with_its_gradients(name):
    kernel, x = KERNELS[name](), torch.rand(6, 2)
    covariance, wanted = freeze(kernel), dense(kernel, x)
    count = covariance.outputs
    assert relative_error(covariance(x, x), wanted, count) < 1e-12
    torch.testing.assert_close(covariance.diagonal(x), wanted.diagonal())
    block = covariance(rf.Component(0).at(x), rf.Component(1).at(x))
    torch.testing.assert_close(block, wanted[::count, 1::count])
    values, unit = natural_parameters(kernel), wanted.diagonal().rsqrt()
    values = {key: value.detach() for key, value in values.items() if value.numel()}

    def matrix(*factors):
        params = {key: value * factor for (key, value), factor in zip(values.items(), factors, strict=True)}
        return freeze(kernel, params)(x, x) * unit * unit[:, None]

    ones = [torch.ones_like(value, requires_grad=True) for value in values.values()]
    assert torch.autograd.gradcheck(matrix, ones, fast_mode=True)


@pytest.mark.parametrize("kind", VECTOR)
def test_trains_in_an_exact_gp(kind):
    x, y, _ = draw_data(kind(rf.RBFKernel(0.25), 2), 40)

    class Model(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(2))
            self.covar_module = rf.scaled(kind(rf.RBFKernel(0.5), 2), 1.0)

        def forward(self, x):
            return gpytorch.distributions.MultitaskMultivariateNormal(
                torch.zeros_like(x), self.covar_module(x)
            )

    model = Model()
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), 0.1)
    for _ in range(30):
        optimiser.zero_grad()
        (-likelihood(model(x), y)).backward()
        optimiser.step()
    assert 0.2 < model.covar_module.base_kernel.base_kernel.lengthscale < 0.32
    noise, new = (model.likelihood.task_noises + model.likelihood.noise).detach(), torch.rand(5, 2)
    post, theirs = rf.condition(model.covar_module, rf.Observation(x, y, noise=noise)), model.eval()(new)
    torch.testing.assert_close(post.mean(new), theirs.mean)
    torch.testing.assert_close(post.variance(new), theirs.variance)


def test_bad_kernels_are_refused():
    three, box = multitask(rf.RBFKernel()), rf.Box([0, 0], [1, 1])
    with pytest.raises(rf.SmoothnessError, match=r"ν = 0.5"):
        rf.DivergenceFreeKernel(rf.MaternKernel(0.5), 2)
    with pytest.raises(ValueError, match="dim must be 2 or 3"):
        rf.CurlFreeKernel(rf.RBFKernel(), 4)
    with pytest.raises(ValueError, match="base must have a single output"):
        rf.CurlFreeKernel(three, 3)
    for kernel, cause in (
        (rf.CurlFreeKernel(rf.RBFKernel(), 3), "dim=3, but the points have dimension 2"),
        (three + rf.RBFKernel(), r"equally many outputs, but they have \[3, 1\]"),
        (three * three, "a factor must have a single output"),
        (gk.MultitaskKernel(three, 2), "base of a MultitaskKernel must have a single output"),
        (rf.AnisotropicKernel(three, torch.eye(2)), "must have a single output"),
    ):
        with pytest.raises(ValueError, match=cause):
            rf.RandomField(kernel, box)
