"""Models with a batch, several outputs or inducing points, against their own predictions."""

import io
import warnings
from types import SimpleNamespace
from unittest import mock

import gpytorch
import numpy as np
import pytest
import torch
from botorch import models
from botorch.acquisition import PosteriorMean
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.transforms import Normalize, Standardize, Warp
from botorch.models.transforms.outcome import StratifiedStandardize
from botorch.optim import optimize_acqf
from botorch.utils.sampling import optimize_posterior_samples
from gpytorch import kernels, means, variational
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood

import torchrf as rf
from torchrf.botorch import PathModel

pytestmark = [pytest.mark.usefixtures("double"), pytest.mark.filterwarnings("ignore:Data")]

SIDE, TWO = 30.0, torch.Size([2])


def points(*shape):
    return SIDE * torch.rand(*shape, 2)


def outcomes(x, count):
    """Of sizes that differ a hundredfold."""
    return torch.stack([100.0**j * (3 + (x.sum(-1) / 9 + j).sin()) for j in range(count)], -1)


def matern(**options):
    kernel = kernels.MaternKernel(ard_num_dims=2, **options)
    kernel.lengthscale = 15.0
    return kernel


class Exact(gpytorch.models.ExactGP):
    def __init__(self, x, y, likelihood, mean, kernel, distribution=MultivariateNormal):
        super().__init__(x, y, likelihood)
        self.mean_module, self.covar_module, self.distribution = mean, kernel, distribution

    def forward(self, x):
        return self.distribution(self.mean_module(x), self.covar_module(x))


class Sparse(gpytorch.models.ApproximateGP):
    def __init__(self, strategy, distribution, batch=()):
        batch = torch.Size(batch)
        super().__init__(strategy(self, points(*batch, 6), distribution(6, batch_shape=batch)))
        self.mean_module = means.ConstantMean(batch_shape=batch)
        self.covar_module = kernels.ScaleKernel(matern(batch_shape=batch), batch_shape=batch)

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


def multitask(kernel, rank=0):
    x, mean = points(9), means.MultitaskMean(means.ConstantMean(), 2)
    likelihood = MultitaskGaussianLikelihood(2, rank=rank)
    return Exact(x, torch.randn(9, 2), likelihood, mean, kernel, MultitaskMultivariateNormal)


def batched(distribution=MultivariateNormal, likelihood=None, y=None):
    kernel = kernels.ScaleKernel(matern(batch_shape=TWO, active_dims=[1, 0]), batch_shape=TWO)
    likelihood = likelihood or GaussianLikelihood(batch_shape=TWO)
    x, y = (points(2, 9), torch.randn(2, 9)) if y is None else (points(9), y)
    return Exact(x, y, likelihood, means.LinearMean(2, batch_shape=TWO), kernel, distribution)


def independent(mean, covariance):
    return MultitaskMultivariateNormal.from_batch_mvn(MultivariateNormal(mean, covariance))


def single(*batch, outputs=1, count=9, **options):
    x = points(*batch, count)
    if outputs == 1 or not batch:
        # BoTorch itself fails on a batch of transforms with several outputs.
        options.setdefault("input_transform", Normalize(2, batch_shape=torch.Size(batch)))
    else:
        options["input_transform"] = Normalize(2, bounds=torch.tensor([[0, 0], [SIDE, SIDE]]))
    return models.SingleTaskGP(x, outcomes(x, outputs), **options)


def with_tasks(column=-1, values=(0, 1, 2), fixed=False, stratified=False, **options):
    x, tasks = points(12), torch.tensor(values, dtype=torch.float64).repeat(4)[:, None]
    rows = torch.cat([x, tasks] if column == -1 else [tasks, x], 1)
    y = outcomes(x, 1) * (1 + tasks)
    if stratified:
        every = torch.tensor(values)
        options["outcome_transform"] = StratifiedStandardize(
            column % 3, all_task_values=every, dtype=torch.float64
        )
    transform = Normalize(3, indices=[0, 1] if column == -1 else [1, 2])
    noise = 0.01 + torch.rand_like(y) if fixed else None
    return models.MultiTaskGP(rows, y, column, noise, input_transform=transform, **options)


def fully_bayesian():
    x = points(9)
    # It asks for JAX, which only its fitting needs.
    with mock.patch.multiple("botorch.models.fully_bayesian", _HAS_JAX=True, jnp=np, create=True):
        options = {"input_transform": Normalize(2), "outcome_transform": Standardize(1)}
        model = SaasFullyBayesianSingleTaskGP(x, outcomes(x, 1), **options)
    samples = {"lengthscale": 0.5 + torch.rand(3, 1, 2), "outputscale": 0.5 + torch.rand(3)}
    model.load_mcmc_samples(samples | {"mean": torch.randn(3), "noise": 0.01 + 0.1 * torch.rand(3, 1)})
    return model


def kronecker():
    x = points(9)
    options = {"input_transform": Normalize(2), "outcome_transform": Standardize(2)}
    return models.KroneckerMultiTaskGP(x, outcomes(x, 2), **options)


def botorch_variational(outputs):
    x = points(12)
    options = {
        "input_transform": Normalize(2),
        "outcome_transform": Standardize(outputs),
        "inducing_points": 5,
    }
    with warnings.catch_warnings(action="ignore"):
        return models.SingleTaskVariationalGP(x, outcomes(x, outputs), num_outputs=outputs, **options)


WHITENED, FULL = variational.VariationalStrategy, variational.CholeskyVariationalDistribution
# Each model, and the shapes before and after the points' axis.
MODELS = {
    "multitask": (lambda: multitask(kernels.MultitaskKernel(matern(), 2)), (), (2,)),
    "correlated noise": (lambda: multitask(kernels.LCMKernel([matern(), matern(nu=1.5)], 2), 1), (), (2,)),
    "batch": (batched, (2,), ()),
    "independent": (
        lambda: batched(independent, MultitaskGaussianLikelihood(2), torch.randn(9, 2)),
        (),
        (2,),
    ),
    "botorch outputs": (lambda: single(outputs=2), (), (2,)),
    "botorch batch": (lambda: single(3), (3,), ()),
    "botorch both": (lambda: single(3, outputs=2), (3,), (2,)),
    "list": (lambda: models.ModelListGP(single(), single(count=5)), (), (2,)),
    "list of batches": (lambda: models.ModelListGP(fully_bayesian(), fully_bayesian()), (3,), (2,)),
    "tasks": (with_tasks, (), (3,)),
    "numbered tasks": (lambda: with_tasks(0, (1, 4, 7), fixed=True, output_tasks=[7, 1]), (), (2,)),
    "tasks from one": (lambda: with_tasks(values=(1, 2, 3)), (), (3,)),
    "one task": (lambda: with_tasks(output_tasks=[1]), (), ()),
    "kronecker": (kronecker, (), (2,)),
    "fully bayesian": (fully_bayesian, (3,), ()),
    "variational": (lambda: Sparse(WHITENED, FULL), (), ()),
    "unwhitened": (lambda: Sparse(variational.UnwhitenedVariationalStrategy, FULL), (), ()),
    "mean field": (lambda: Sparse(WHITENED, variational.MeanFieldVariationalDistribution, [2]), (2,), ()),
    "delta": (lambda: Sparse(WHITENED, variational.DeltaVariationalDistribution), (), ()),
    "botorch variational": (lambda: botorch_variational(1), (), ()),
    "variational outputs": (lambda: botorch_variational(2), (), (2,)),
}


def prediction(model, x):
    with torch.no_grad(), gpytorch.settings.fast_pred_var(False):
        if isinstance(model, models.KroneckerMultiTaskGP):
            # With noise that differs by task, the variance of its `posterior` is some percent off GPyTorch's.
            exact = model.eval()(model.transform_inputs(x))
            variance = model.outcome_transform.untransform(exact.mean, exact.variance)[1]
            return SimpleNamespace(mean=model.posterior(x).mean, variance=variance)
        return model.posterior(x) if hasattr(model, "posterior") else model.eval()(x)


def trained(name):
    """With parameters that differ from member to member."""
    model = MODELS[name][0]()
    if any(isinstance(part, gpytorch.models.ApproximateGP) for part in model.modules()):
        prediction(model, points(2))
    for key, parameter in model.named_parameters():
        parameter.data += (
            0.01 * torch.rand_like(parameter) if "noise" in key else 0.2 * torch.rand_like(parameter)
        )
    return model.train(True) if "bayesian" not in name and "batches" not in name else model


@pytest.mark.parametrize("name", MODELS)
def test_the_models_own_prediction(name):
    model, (_, batch, outputs), x = trained(name), MODELS[name], points(5)
    post = rf.Posterior.from_gpytorch(model)
    wanted, shape = prediction(model, x), (*batch, 5, *outputs)
    assert isinstance(post, rf.Posterior) and post.mean(x).shape == post.variance(x).shape == shape
    torch.testing.assert_close(post.mean(x), wanted.mean.reshape(shape), rtol=1e-6, atol=1e-6)
    # A variational model adds its jitter to the variance.
    torch.testing.assert_close(post.variance(x), wanted.variance.reshape(shape), rtol=1e-4, atol=2e-6)
    each = points(4, *batch, 5)
    last = (-1,) * len(batch)
    torch.testing.assert_close(post.mean(each)[(3, *last)], post.mean(each[(3, *last)])[last])


@pytest.mark.parametrize("name", ["botorch both", "numbered tasks", "fully bayesian", "variational outputs"])
def test_paths_have_the_posteriors_mean_and_covariance(name):
    post, (_, batch, outputs), x = rf.Posterior.from_gpytorch(trained(name)), MODELS[name], points(4)
    field = post.field(rf.PointSet(x))
    f = field.path(torch.eye(field.num_coefficients).reshape(-1, *[1] * len(batch), field.num_coefficients))
    mean = field.path(torch.zeros(field.num_coefficients))(x)
    torch.testing.assert_close(mean, post.mean(x))
    features = (f.values() - mean).flatten(1 + len(batch)).movedim(0, -1)
    scale = post.std(x).flatten(len(batch))
    for covariance in (features @ features.mT, field.covariance(x)):
        assert ((covariance - post.covariance(x)) / scale[..., None] / scale[..., None, :]).abs().max() < 1e-3
    drawn = field.sample((5,))
    assert drawn.shape == (5, *batch) and drawn(x).shape == (5, *batch, 4, *outputs)
    torch.testing.assert_close(field.path(drawn.coefficients)(x), drawn(x))
    stream = io.BytesIO()
    rf.save([post, drawn], stream)
    again, paths = rf.load(io.BytesIO(stream.getvalue()))
    torch.testing.assert_close((again.mean(x), paths(x)), (post.mean(x), drawn(x)))


def test_indexing_operators_and_points_of_their_own():
    post = rf.Posterior.from_gpytorch(trained("botorch both"))
    f = post.field(rf.Box([0, 0], [SIDE, SIDE]), tol=0.05, derivatives=1).sample((2,))
    x = points(2, 3, 4).requires_grad_()
    values = f(x)
    for path, wanted in ((f[1, 2], values[1, 2]), (f[..., 2][1], values[1, 2]), (f[1, 1:], values[1, 2])):
        torch.testing.assert_close(path(x[1, 2]).reshape(-1, 4, 2)[-1], wanted)
    slopes = torch.autograd.grad(values[..., 1].sum(), x)[0]
    torch.testing.assert_close(f(x, rf.Gradient() @ rf.Component(1)), slopes)
    with pytest.raises(ValueError, match="must pick one of these 2 outputs"):
        f(x, rf.Laplacian())
    with pytest.raises(ValueError, match=r"do not broadcast against \(2, 3\)"):
        f(points(2, 4))
    with pytest.raises(AttributeError, match="see its members"):
        post.cross_validate()


def test_other_transforms_and_float32():
    warp = Warp(2, [0], bounds=torch.tensor([[0, 0], [SIDE, SIDE]]))
    model, x = single(outputs=2, input_transform=warp), points(3)
    torch.testing.assert_close(rf.Posterior.from_gpytorch(model).mean(x), prediction(model, x).mean)
    model, x = with_tasks(stratified=True), points(3)
    wanted = prediction(model, torch.cat([x, torch.full((3, 1), 2.0)], 1)).mean[:, 0]
    torch.testing.assert_close(rf.Posterior.from_gpytorch(model).mean(x)[:, 2], wanted)
    model, x = trained("variational").float(), points(3).float()
    post = rf.Posterior.from_gpytorch(model)
    torch.testing.assert_close(post.mean(x), prediction(model, x).mean, rtol=1e-4, atol=1e-4)


def test_refusals():
    class Stretched(Sparse):
        def forward(self, x):
            return super().forward(2 * x)

    model = Stretched(WHITENED, FULL)
    with pytest.raises(ValueError, match="never been called"):
        rf.Posterior.from_gpytorch(model)
    model(points(2))
    model.variational_strategy._variational_distribution.variational_mean.data.normal_()
    with pytest.raises(ValueError, match="own prediction"):
        rf.Posterior.from_gpytorch(model)
    with pytest.raises(ValueError, match="own prediction"):
        rf.Posterior.from_gpytorch(
            batched(independent, MultitaskGaussianLikelihood(2, rank=1), torch.randn(9, 2))
        )
    with pytest.raises(ValueError, match=r"one output each.*\[1, 2\] outputs"):
        rf.Posterior.from_gpytorch(models.ModelListGP(single(), with_tasks(output_tasks=[0, 1])))
    with pytest.raises(TypeError, match="must be a Path"):
        PathModel(torch.nn.Identity())


def test_botorchs_optimisers_find_each_paths_maximum():
    box, bounds = rf.Box([0, 0], [SIDE, SIDE]), torch.tensor([[0, 0], [SIDE, SIDE]])
    f = rf.Posterior.from_gpytorch(single()).field(box, tol=0.05).sample((3,))
    highest = f(rf.Grid((60, 60), *bounds)).flatten(1).amax(1)
    _, found = optimize_acqf(PosteriorMean(PathModel(f[1])), bounds, q=1, num_restarts=4, raw_samples=256)
    assert highest[1] - 1e-6 <= found < highest[1] + 0.01
    x, found = optimize_posterior_samples(PathModel(f), bounds, raw_samples=256, num_restarts=4)
    assert x.shape == (3, 2) and (found[:, 0] >= highest - 1e-4).all()
    torch.testing.assert_close(PathModel(f).posterior(x[:, None]).mean[:, 0, 0], f(x).mean(0))
