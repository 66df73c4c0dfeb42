"""The flat, batched density against Pyro's own potential."""

import gpytorch
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam

import torchrf as rf
import torchrf.pyro
from tests.jobs import planned_once
from tests.pyro.helpers import field_with_a_prior, potential_of, small_field
from torchrf.pyro._batch import ENERGY, GRADIENT, Batch
from torchrf.pyro._density import Density
from torchrf.pyro._tape import Recording, SharedSolves, UnrecordableError

sample = torchrf.pyro.sample


@planned_once
def plain_field(**options):
    return small_field(**options)


def observe(mean):
    pyro.sample("y", dist.Normal(mean, 0.5), obs=torch.ones(4))


def without_batch_axes(x):
    values = sample("f", plain_field())(x)
    observe(pyro.sample("a", dist.Normal(0.0, 1.0)) * (values - values.mean()) + values[0])


def handlers(x):
    values = pyro.deterministic("values", sample("f", plain_field())(x))
    with poutine.scale(scale=3.0), pyro.plate("data", 4), poutine.mask(mask=x > 0.3):
        observe(values * pyro.param("gain", torch.tensor(2.0)) + pyro.sample("e", dist.Exponential(1.0)))
    pyro.factor("penalty", -values.abs().sum())


def scaled_function(x):
    with poutine.scale(scale=0.5):
        observe(sample("f", plain_field())(x))


def nested_plates(x):
    with pyro.plate("groups", 4, dim=-2):
        f = sample("f", field_with_a_prior())
        with pyro.plate("data", 4, dim=-1):
            observe(f(x) + pyro.sample("e", dist.Normal(0.0, 1.0)))


def constrained(x):
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(3)))
    pyro.sample("counts", dist.Multinomial(6, weights), obs=torch.tensor([1.0, 0.0, 5.0]))
    white = dist.Normal(torch.zeros(2), 1.0).to_event(1)
    cuts = pyro.sample("cuts", dist.TransformedDistribution(white, dist.transforms.OrderedTransform()))
    pyro.sample("grade", dist.OrderedLogistic(x, cuts), obs=torch.tensor([0, 1, 2, 2]))
    root = pyro.sample("root", dist.LKJCholesky(4, 2.0))
    pyro.sample("y", dist.MultivariateNormal(x, scale_tril=root), obs=torch.ones(4))


def several_laws(x):
    shape = pyro.sample("shape", dist.Uniform(1.0, 4.0))
    f = sample("f", plain_field(), coefficients=dist.Gamma(shape, 1.0))
    observe(f(x) * sample("g", plain_field(coefficients="uniform"))(x))


@poutine.reparam(config={"a": LocScaleReparam(0.0)})
def reparametrised(x):
    observe(pyro.sample("a", dist.Normal(x, pyro.sample("scale", dist.HalfNormal(1.0)))))


@planned_once
def grid_field():
    kernel = rf.MaternKernel(lengthscale=0.35, lengthscale_prior=gpytorch.priors.UniformPrior(0.3, 0.4))
    return rf.RandomField(kernel, rf.Grid((6, 5)), method="fft")


def on_a_grid(x):
    observe(sample("f", grid_field()).values().flatten()[:4].exp())


def sparse(x):
    observe(sample("f", plain_field(method="sparse_newton"))(x))


def branches(x):
    a = pyro.sample("a", dist.Normal(0.0, 1.0))
    observe(a * x if a > 0 else a.sin())


def takes_a_number(x):
    a = pyro.sample("a", dist.Normal(0.0, 1.0))
    observe(a + np.sin(a.item()))


def fills_a_new_tensor(x):
    mean = torch.zeros(4)
    mean[1] = pyro.sample("a", dist.Normal(0.0, 1.0))
    observe(mean)


def writes_in_place(x):
    mean = 2 * x
    mean[1] = pyro.sample("a", dist.Normal(0.0, 1.0))
    observe(mean)


def selects(x):
    values = sample("f", plain_field())(x)
    observe(values[values > 0].sum())


def batch_of(model, *args):
    density = Density(model, args, {})
    example, trial, x = density.centre + density.spread * torch.randn(3, 4, density.size)
    return Batch(density, density.centre, example, trial), x


BATCHED = [
    without_batch_axes,
    handlers,
    scaled_function,
    nested_plates,
    constrained,
    several_laws,
    reparametrised,
    on_a_grid,
    sparse,
    fills_a_new_tensor,
]
UNBATCHED = {
    branches: "branches",
    takes_a_number: "Python number",
    writes_in_place: "in place",
    selects: "shape",
}


@pytest.mark.parametrize("model", [*BATCHED, *UNBATCHED])
def test_has_pyros_potential_and_gradient(model):
    # As many as the batch has rows, so that broadcasting over the wrong axis would raise nothing.
    points = torch.linspace(0.1, 0.9, 4)
    (batch, x), (_, potential) = batch_of(model, points), potential_of(model, points)
    assert UNBATCHED[model] in batch.obstacle if model in UNBATCHED else batch.is_batched
    density, (energies,), (slopes,) = batch.density, batch(x, ENERGY), batch(x, GRADIENT)
    for row, energy, slope in zip(x, energies, slopes, strict=True):
        parts = zip(density.sites, density.parts(row), strict=True)
        gradients, expected = potential({site.name: part.view(site.centre.shape) for site, part in parts})
        torch.testing.assert_close(energy, expected, rtol=1e-4, atol=1e-4)
        expected = density.joined([gradients[site.name] for site in density.sites])
        torch.testing.assert_close(slope, expected, rtol=1e-3, atol=1e-3)


def test_replays_without_running_the_model():
    calls = []
    batch, x = batch_of(lambda: calls.append(observe(pyro.sample("a", dist.Normal(0.0, 1.0)))))
    calls.clear()
    batch(x, GRADIENT)
    assert not calls


def test_does_not_trust_a_batch_that_differs():
    def model():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        try:
            shift = float(a.detach())
        except RuntimeError:
            shift = 0.0
        observe(a + shift)

    assert "differently" in batch_of(model)[0].obstacle


def test_a_row_that_fails_leaves_the_others():
    def model():
        a = pyro.sample("a", dist.Normal(2.0, 0.1))
        observe(torch.linalg.cholesky(a * torch.eye(4)).diagonal())

    batch, x = batch_of(model)
    (before,) = batch(x, ENERGY)
    x[1], x[2] = -1.0, torch.nan
    (after,) = batch(x, ENERGY)
    assert batch.is_batched and after[1:3].isnan().all()
    torch.testing.assert_close(after[::3], before[::3])


def views_and_writes(x):
    y = x * torch.arange(3.0).exp()
    y[:, 1].mul_(x.T[0])
    z = (y + 1).unsqueeze_(0).transpose_(1, 2)
    return [y, z.sum(1), torch.fft.fft(x).conj().imag[1:], x.sort(1).indices, *y.split(2, 1), torch.ones(2)]


def test_a_recording_follows_views_and_writes():
    x, other = torch.randn(2, 3), torch.randn(3, 2).T
    with Recording(x) as recording:
        outputs = views_and_writes(x)
    replay = recording.replayer(outputs)
    for point in (other, x, other):
        torch.testing.assert_close(replay(point), views_and_writes(point))


@pytest.mark.parametrize("left", [False, True])
def test_shared_solves_are_torchs(left):
    matrix, right = torch.eye(3) + torch.rand(3, 3).tril(), torch.randn(4, 2, 3, 3)
    with SharedSolves():
        found = torch.linalg.solve_triangular(matrix, right, upper=False, left=left)
    torch.testing.assert_close(matrix @ found if left else found @ matrix, right)


def changes_a_constant(x):
    constant = torch.ones(3)
    return [x * constant, constant.add_(1)]


@pytest.mark.parametrize(
    "function", [lambda x: [x * x[0].item()], lambda x: [torch.zeros(3).add_(x)], changes_a_constant]
)
def test_a_recording_refuses_what_could_differ(function):
    x = torch.randn(3)
    with Recording(x) as recording:
        outputs = function(x)
    with pytest.raises(UnrecordableError):
        recording.replayer(outputs)
