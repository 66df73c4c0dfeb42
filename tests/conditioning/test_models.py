import copy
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
    with (
        pytest.raises(ValueError, match="Log leaves no Gaussian"),
        pytest.warns(Warning, match="standardized"),
    ):
        rf.Posterior.from_gpytorch(SingleTaskGP(x, y[:, :1], outcome_transform=Log()))
    with pytest.raises(ValueError, match="forward is not"):
        rf.Posterior.from_gpytorch(
            Model(x, y[:, 0], GaussianLikelihood(), gpytorch.means.ZeroMean(), stretch=3.0)
        )


class Altered(Model):
    """A model whose forward changes its input, its mean or its covariance."""

    def __init__(self, x, y, warp=lambda x: x, shift=lambda x: 0.0, scale=1.0):
        super().__init__(x, y, GaussianLikelihood(), gpytorch.means.ConstantMean())
        self.warp, self.shift, self.scale = warp, shift, scale

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(
            self.mean_module(x) + self.shift(x), self.covar_module(self.warp(x)) * self.scale
        )


ALTERATIONS = {
    "warp at the far end": {"warp": lambda x: x.clamp(max=297.0)},
    "warp between the data": {"warp": lambda x: x + 0.1 * (2 * torch.pi * x).sin()},
    "bump at one datum": {"shift": lambda x: 0.1 * (x[:, 0] == 201)},
    "scale": {"scale": 1.002},
    "dependence on the other points": {"warp": lambda x: x / x.std()},
}


@pytest.mark.parametrize("case", ALTERATIONS)
def test_a_forward_that_does_more_is_refused(case):
    x = torch.arange(300.0)[:, None].repeat(1, 2)
    with pytest.raises(ValueError, match="forward is not"):
        rf.Posterior.from_gpytorch(Altered(x, x[:, 0].sin(), **ALTERATIONS[case]))


def test_a_small_scale_hides_no_mismatch():
    x = torch.rand(20, 2)
    model = Altered(x, 1e-5 * x[:, 0], warp=torch.square)
    model.covar_module.outputscale = 1e-10
    with pytest.raises(ValueError, match="forward is not"):
        rf.Posterior.from_gpytorch(model)


def test_a_likelihood_or_a_prediction_that_does_more_is_refused():
    class Doubled(GaussianLikelihood):
        def marginal(self, latent, *args, **kwargs):
            return super().marginal(super().marginal(latent))

    class Inflated(Model):
        def __call__(self, x):
            return super().__call__(x) * (1.0 if gpytorch.settings.prior_mode.on() else 1.1)

    x, y = torch.rand(10, 2), torch.rand(10)
    with pytest.raises(ValueError, match="likelihood does not add"):
        rf.Posterior.from_gpytorch(Model(x, y, Doubled(), gpytorch.means.ZeroMean()))
    with pytest.raises(ValueError, match="own prediction"):
        rf.Posterior.from_gpytorch(Inflated(x, y, GaussianLikelihood(), gpytorch.means.ZeroMean()))


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("case", ["normalize", "one axis", "warp"])
@pytest.mark.parametrize("change", ["in training", "in evaluation", "fewer", "condition_on_observations"])
def test_changed_data(case, change):
    x = 5 + torch.rand(15, 2) * torch.tensor([2.0, 30.0])
    t, new = (x[:5] + x[5:10]) / 2, 0.7 * x + 0.3 * x.roll(1, 0)
    model = SingleTaskGP(x, 100 + 20 * x[:, :1].sin(), **TRANSFORMS[case]())
    model.posterior(t)
    if change == "in training":
        model.train().set_train_data(new, torch.randn(15))
    elif change == "condition_on_observations":
        model = model.condition_on_observations(new[:3], 100 + torch.randn(3, 1))
    else:
        count = 9 if change == "fewer" else 15
        model.set_train_data(model.transform_inputs(new[:count]).detach(), torch.randn(count), strict=False)
    post = rf.Posterior.from_gpytorch(model)
    expected = model.posterior(t).distribution
    assert_near(post.mean(t), expected.mean, 1e-6)
    assert_near(post.covariance(t), expected.covariance_matrix, 1e-6)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_inputs_that_no_raw_inputs_map_to_are_refused():
    x = torch.rand(10, 2)
    model = SingleTaskGP(x, x[:, :1], input_transform=Warp(2, [0, 1])).eval()
    model.set_train_data(x + 3)
    with pytest.raises(ValueError, match="set_train_data"):
        rf.Posterior.from_gpytorch(model)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("training", [True, False])
def test_the_model_is_left_as_it_was(training, dtype):
    x = 1000 + 50 * torch.rand(12, 2, dtype=dtype)
    model = SingleTaskGP(x, x[:, :1].sin(), input_transform=Normalize(2))
    expected = model.posterior(x[:4] + 1).mean[:, 0]
    model.train(training)
    before = [dict(vars(part)) for part in model.modules()]
    state, seed = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    assert_near(rf.Posterior.from_gpytorch(model).mean(x[:4] + 1), expected, 1e-3)
    for part, held in zip(model.modules(), before, strict=True):
        assert vars(part).keys() == held.keys()
        assert all(vars(part)[name] is value for name, value in held.items())
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), seed)


KERNELS = {
    "smooth": gpytorch.kernels.RBFKernel,
    "rough": lambda: gpytorch.kernels.MaternKernel(0.5).initialize(lengthscale=0.003),
    "linear": gpytorch.kernels.LinearKernel,
    "polynomial": lambda: gpytorch.kernels.PolynomialKernel(2),
    "periodic": lambda: gpytorch.kernels.PeriodicKernel() + rf.RBFKernel(0.1, active_dims=[1]),
}


@pytest.mark.parametrize("kernel", KERNELS)
def test_good_models_pass_in_float32_under_approximations(kernel):
    x = torch.rand(300, 2, dtype=torch.float32).repeat(2, 1)
    y, t = 1e3 + x.sum(1).sin() + 0.01 * torch.randn_like(x[:, 0]), torch.rand(5, 2)
    model = Model(x, y, GaussianLikelihood(), gpytorch.means.ConstantMean())
    model.covar_module, model.likelihood.noise = KERNELS[kernel](), 2e-4
    model.mean_module.constant = 1e3
    model.float()
    settings = gpytorch.settings
    with settings.max_cholesky_size(10), settings.fast_computations(), settings.fast_pred_var():
        post = rf.Posterior.from_gpytorch(model)
    with settings.fast_computations(False, False, False):
        assert_near(post.mean(t) - 1e3, model.double().eval()(t).mean - 1e3, 1e-4)


def test_an_interpolated_kernel_that_has_predicted():
    x, t = torch.rand(30, 2), 0.2 + 0.6 * torch.rand(4, 2)
    model = Model(x, x.sum(1).sin(), GaussianLikelihood(), gpytorch.means.ZeroMean())
    model.covar_module = gpytorch.kernels.GridInterpolationKernel(
        gpytorch.kernels.RBFKernel(), 12, grid_bounds=[(-0.2, 1.2)] * 2
    )
    expected = model.eval()(t).mean
    assert_near(rf.Posterior.from_gpytorch(model).mean(t), expected, 1e-5)
