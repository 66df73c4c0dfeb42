"""Our kernels in GPyTorch's own test case, and in its and BoTorch's models."""

import unittest

import gpytorch
import pytest
import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.models import SingleTaskGP
from botorch.optim.utils import sample_all_priors
from gpytorch.test import base_kernel_test_case

import torchrf as rf
from tests.kernels.cases import OURS, make, widening


class Conformance(base_kernel_test_case.BaseKernelTestCase):
    def create_kernel_no_ard(self, **kwargs):
        return self.build(**kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return self.build(ard_num_dims=num_dims, **kwargs)


def conformance(build, *, positive=False, inapplicable=()):
    members = {"build": staticmethod(build), **dict.fromkeys(inapplicable)}
    if positive:
        for data in ("create_data_no_batch", "create_data_single_batch", "create_data_double_batch"):
            members[data] = lambda self, data=data: getattr(Conformance, data)(self).abs()
    return type("Case", (Conformance, unittest.TestCase), members)


# These need four and six dimensions.
WIDE = ("test_active_dims_list", "test_active_dims_range")


TestMatern = conformance(lambda **kw: rf.MaternKernel(1.3, **kw))
TestLearntMatern = conformance(lambda **kw: rf.MaternKernel(1.3, learn_nu=True, **kw))
TestWendland = conformance(lambda **kw: rf.WendlandKernel(1.3, 7, 4.0, **kw))
TestSpherical = conformance(lambda **kw: rf.SphericalKernel(3.0, **kw), inapplicable=WIDE)
TestPolyharmonic = conformance(lambda **kw: rf.PolyharmonicKernel(3, **kw))
TestAnchored = conformance(lambda **kw: rf.PolyharmonicKernel(1, **kw).anchored([[0, 0]]), inapplicable=WIDE)
TestThinPlate = conformance(lambda **kw: rf.ThinPlateKernel(0.05, **kw))
TestBrownian = conformance(rf.BrownianKernel, positive=True)
TestNugget = conformance(rf.NuggetKernel)
TestAnisotropic = conformance(
    lambda **kw: rf.AnisotropicKernel(rf.MaternKernel(), [[1, 2], [0, 1]], **kw), inapplicable=WIDE
)
TestNonstationary = conformance(
    lambda **kw: rf.NonstationaryKernel(rf.MaternKernel(1.5, 4.0), widening, **kw)
)
TestNonstationaryOnBatch = conformance(
    lambda ard_num_dims=None, **kw: rf.NonstationaryKernel(rf.MaternKernel(1.5, 4.0, **kw), widening)
)
TestExpansion = conformance(lambda **kw: rf.ExpansionKernel(torch.sin, **kw))
TestConvolution = conformance(lambda **kw: rf.ConvolutionKernel(rf.MaternKernel(), **kw))
TestOperator = conformance(lambda **kw: rf.OperatorKernel(rf.MaternKernel(3.5, 4.0), rf.Laplacian(), **kw))
TestOperatorOnBatch = conformance(
    lambda **kw: rf.OperatorKernel(rf.MaternKernel(3.5, 4.0, **kw), rf.Laplacian())
)
TestGradient = conformance(lambda **kw: rf.GradientKernel(rf.MaternKernel(), **kw))


class Exact(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(0 * x[..., 0], self.kernel(x))


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, x, kernel):
        distribution = gpytorch.variational.CholeskyVariationalDistribution(len(x))
        super().__init__(gpytorch.variational.VariationalStrategy(self, x, distribution))
        self.kernel, self.likelihood = kernel, gpytorch.likelihoods.GaussianLikelihood()

    forward = Exact.forward


@pytest.mark.usefixtures("double")
@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("kind", ["exact", "variational", "botorch"])
@pytest.mark.parametrize("name", OURS)
def test_trains_and_predicts(name, kind):
    x, kernel = 0.2 + 0.7 * torch.rand(20, 2), rf.scaled(make(name), 1.0)
    y = (3 * x[:, 0]).sin() * x[:, 1]
    if kind == "variational":
        model = Variational(x[:6].clone(), kernel)
        objective = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(y))
    else:
        model = Exact(x, y, kernel)
        if kind == "botorch":
            model = SingleTaskGP(x, y[:, None], likelihood=model.likelihood, covar_module=kernel)
        objective, y = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model), model.train_targets
    optimiser, losses = torch.optim.Adam(model.parameters(), 0.02), []
    for _ in range(4):
        optimiser.zero_grad()
        losses.append(-objective(model(x), y))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0]
    assert all(parameter.grad.isfinite().all() for parameter in kernel.parameters())
    new = torch.rand(3, 1, 2, requires_grad=True)
    value = UpperConfidenceBound(model, 1.0)(new) if kind == "botorch" else model.eval()(new).variance
    assert (value.shape[0], torch.autograd.grad(value.sum(), new)[0].isfinite().all()) == (3, True)


@pytest.mark.filterwarnings("ignore:The last_dim_is_batch")
def test_last_dim_is_batch():
    x = torch.rand(2, 5, 3)
    ours, theirs = rf.MaternKernel(1.5), gpytorch.kernels.MaternKernel(1.5).initialize(lengthscale=1.0)
    torch.testing.assert_close(*[kernel(x, last_dim_is_batch=True).to_dense() for kernel in (ours, theirs)])


def test_pyro_samples_reach_the_covariance():
    prior = gpytorch.priors.LogNormalPrior(0.0, 1.0)
    kernel = rf.MaternKernel(learn_nu=True, nu_prior=prior, lengthscale_prior=prior).pyro_sample_from_prior()
    x = torch.rand(4, 2)
    expected = rf.MaternKernel(kernel.nu.detach(), kernel.lengthscale.detach())(x).to_dense()
    torch.testing.assert_close(kernel(x).to_dense(), expected)
    torch.testing.assert_close(rf.kernels.freeze(kernel)(x, x).float(), expected)


def test_a_batch_of_pyro_samples_loads():
    priors = {name: gpytorch.priors.LogNormalPrior(0.0, 1.0) for name in ("nu_prior", "lengthscale_prior")}
    kernel, x = rf.MaternKernel(learn_nu=True, **priors), torch.rand(4, 2)
    nu, lengthscale = torch.tensor([0.7, 1.5, 3.0]), torch.tensor([0.2, 0.5, 1.0]).reshape(3, 1, 1)
    kernel.pyro_load_from_samples({"nu_prior": nu, "lengthscale_prior": lengthscale})
    torch.testing.assert_close(kernel(x).to_dense()[1], rf.MaternKernel(1.5, 0.5)(x).to_dense())


@pytest.mark.usefixtures("double")
def test_botorch_redraws_values_outside_a_constraint():
    limits, prior = gpytorch.constraints.Interval(0.9, 3.0), gpytorch.priors.UniformPrior(0.1, 1.1)
    kernel = rf.MaternKernel(lengthscale_prior=prior, lengthscale_constraint=limits)
    sample_all_priors(kernel)
    assert 0.9 < kernel.lengthscale < 1.1


@pytest.mark.usefixtures("double")
def test_gradient_kernel_predicts_in_an_exact_gp():
    class WithGradients(gpytorch.models.ExactGP):
        def forward(self, x):
            return gpytorch.distributions.MultitaskMultivariateNormal(torch.zeros(len(x), 3), kernel(x))

    def truth(x):
        return torch.stack([x[:, 0].sin() * x[:, 1], x[:, 0].cos() * x[:, 1], x[:, 0].sin()], -1)

    kernel, x, new = rf.GradientKernel(rf.MaternKernel(3.3, 2.0)), torch.rand(40, 2), torch.rand(5, 2)
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(3, has_task_noise=False).initialize(
        noise=2e-4
    )
    model = WithGradients(x, truth(x), likelihood).eval()
    torch.testing.assert_close(model(new).mean, truth(new), rtol=0, atol=0.02)
