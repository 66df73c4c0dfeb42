import pickle

import gpytorch
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import ChainedInputTransform, Log, Normalize, Warp
from botorch.models.transforms.input import InputStandardize
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood

import torchrf as rf
from tests.conditioning.reference import assert_near

pytestmark = pytest.mark.usefixtures("double")


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, likelihood, mean, stretch=1.0):
        super().__init__(x, y, likelihood)
        self.mean_module, self.stretch = mean, stretch
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(ard_num_dims=2))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(
            self.mean_module(x), self.covar_module(self.stretch * x)
        )


@pytest.mark.parametrize("mean", [gpytorch.means.ConstantMean, lambda: gpytorch.means.LinearMean(2)])
@pytest.mark.parametrize(
    "likelihood",
    [
        GaussianLikelihood,
        lambda: FixedNoiseGaussianLikelihood(0.01 + 0.1 * torch.rand(20)),
        lambda: FixedNoiseGaussianLikelihood(0.01 + 0.1 * torch.rand(20), learn_additional_noise=True),
    ],
)
def test_exact_gp(mean, likelihood, dtype):
    x, y, t = torch.rand(20, 2, dtype=dtype), torch.randn(20, dtype=dtype), torch.rand(6, 2, dtype=dtype)
    model = Model(x, y, likelihood(), mean()).to(dtype)
    for parameter in model.parameters():
        parameter.data.normal_()
    post = rf.Posterior.from_gpytorch(model)
    assert model.training
    expected, accuracy = model.eval()(t), 1e-9 if dtype == torch.float64 else 1e-4
    assert post.mean(t).dtype == dtype
    assert_near(post.mean(t), expected.mean, accuracy)
    assert_near(post.covariance(t), expected.covariance_matrix, accuracy)


TRANSFORMS = {
    "plain": lambda: {"outcome_transform": None},
    "normalize": lambda: {"input_transform": Normalize(2)},
    "one axis": lambda: {"input_transform": InputStandardize(2, indices=[1])},
    "known noise": lambda: {"input_transform": Normalize(2), "train_Yvar": 1 + torch.rand(15, 1)},
    "linear kernel": lambda: {
        "input_transform": Normalize(2),
        "covar_module": gpytorch.kernels.LinearKernel(),
    },
    "warp": lambda: {"input_transform": ChainedInputTransform(first=Normalize(2), then=Warp(2, [0, 1]))},
}


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("case", TRANSFORMS)
@pytest.mark.parametrize("training", [True, False])
def test_single_task_gp(case, training):
    x = 5 + torch.rand(15, 2) * torch.tensor([2.0, 30.0])
    t = (x[:5] + x[5:10]) / 2
    model = SingleTaskGP(x, 100 + 20 * x[:, :1].sin(), **TRANSFORMS[case]())
    model(x)
    for parameter in model.mean_module.parameters():
        parameter.data.normal_()
    post = rf.Posterior.from_gpytorch(model.train(training))
    assert model.training == training
    expected = model.posterior(t).distribution
    assert_near(post.mean(t), expected.mean, 1e-7)
    assert_near(post.covariance(t), expected.covariance_matrix, 1e-7)
    assert_near(pickle.loads(pickle.dumps(post)).mean(t), expected.mean, 1e-7)


def test_thompson_sampling():
    bounds, peak = torch.tensor([[-5.0, 0.0], [10.0, 15.0]]), torch.tensor([2.0, 9.0])
    box = rf.Box(*bounds)
    x = box.interior(30)
    y = 50 * (-(x - peak).square().sum(1, keepdim=True) / 40).exp()
    model = SingleTaskGP(x, y, input_transform=Normalize(2, bounds=bounds))
    fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
    f = rf.Posterior.from_gpytorch(model).field(box).sample()
    guesses = box.interior(6).requires_grad_()
    optimiser = torch.optim.Adam([guesses], lr=0.3)
    for _ in range(150):
        optimiser.zero_grad()
        (-f(guesses).sum()).backward()
        optimiser.step()
        guesses.data.clamp_(*bounds)
    assert f(guesses).max() >= f(rf.Grid((80, 80), *bounds)).max() - 1e-4
    assert (guesses[f(guesses).argmax()] - peak).norm() < 1
    assert all(parameter.grad is None for parameter in f.parameters())


def test_refusals():
    x, y = torch.rand(10, 2), torch.rand(10, 2)
    with pytest.raises(TypeError, match="ExactGP"):
        rf.Posterior.from_gpytorch(torch.nn.Linear(1, 1))
    with pytest.raises(ValueError, match="one output"):
        rf.Posterior.from_gpytorch(SingleTaskGP(x, y))
    with (
        pytest.raises(ValueError, match="Log leaves no Gaussian"),
        pytest.warns(Warning, match="standardized"),
    ):
        rf.Posterior.from_gpytorch(SingleTaskGP(x, y[:, :1], outcome_transform=Log()))
    with pytest.raises(ValueError, match="forward is not"):
        rf.Posterior.from_gpytorch(
            Model(x, y[:, 0], GaussianLikelihood(), gpytorch.means.ZeroMean(), stretch=3.0)
        )
