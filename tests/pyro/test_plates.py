import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, JitTrace_ELBO, Predictive, Trace_ELBO, autoguide

import torchrf as rf
from tests.pyro.helpers import field_with_a_prior, run_nuts, small_field
from torchrf.pyro import paths, sample

X, Y = torch.linspace(0, 1, 4), torch.tensor([0.1, 0.8, -0.7, -0.2])


@pytest.fixture(scope="module")
def field():
    return field_with_a_prior(scaled=True)


def latent_function(field, law):
    variance, shape = (
        pyro.sample("variance", dist.LogNormal(0.0, 0.3)),
        pyro.sample("shape", dist.Uniform(3, 6)),
    )
    return sample("f", field, {"outputscale": variance}, coefficients=law(shape))


def as_event(field, law, x, y=None):
    pyro.sample("y", dist.Normal(latent_function(field, law)(x), 1e-3 if y is None else 1).to_event(1), obs=y)


def in_data_plate(field, law, x, y=None):
    f = latent_function(field, law)
    with pyro.plate("data", len(x)):
        pyro.sample("y", dist.Normal(f(x), 1e-3 if y is None else 1), obs=y)


def in_groups(field, law, x, y=None):
    with pyro.plate("groups", 4):
        as_event(field, law, x, y)


def in_groups_and_data_plate(field, law, x, y=None):
    with pyro.plate("groups", 4, dim=-2):
        in_data_plate(field, law, x, y)


MODELS = pytest.mark.parametrize("model", [as_event, in_data_plate, in_groups, in_groups_and_data_plate])
LAWS = pytest.mark.parametrize("law", [dist.StudentT, lambda a: dist.Gamma(a, 1.0)], ids=["student", "gamma"])


@MODELS
@LAWS
def test_vectorised_particles_give_the_same_elbo(field, model, law):
    guide = autoguide.AutoDelta(model)
    one = Trace_ELBO().loss(model, guide, field, law, X, Y)
    many = Trace_ELBO(num_particles=4, vectorize_particles=True).loss(model, guide, field, law, X, Y)
    assert many == pytest.approx(one, rel=1e-5)


@MODELS
@LAWS
@pytest.mark.parametrize("source", ["nuts", "guide"])
def test_predictive_at_new_points_agrees_with_the_paths(field, model, law, source):
    if source == "nuts":
        draws = run_nuts(model, field, law, X, Y, draws=4, warmup=2, nuts={"max_tree_depth": 1}).get_samples()
    else:
        guide = autoguide.AutoNormal(model)
        guide(field, law, X, Y)
        draws = Predictive(guide, num_samples=4, parallel=True)(field, law, X, Y)
    new = torch.rand(7)
    expected = paths("f", model, draws, field, law, X)(new).squeeze()
    for parallel in (False, True):
        predicted = Predictive(model, draws, parallel=parallel)(field, law, new)["y"]
        torch.testing.assert_close(predicted.squeeze(), expected, atol=6e-3, rtol=0)


@pytest.mark.parametrize(
    "guide",
    [
        "AutoDelta",
        "AutoNormal",
        "AutoDiagonalNormal",
        "AutoMultivariateNormal",
        "AutoLowRankMultivariateNormal",
        "AutoHierarchicalNormalMessenger",
    ],
)
def test_autoguides_lower_the_loss(field, guide):
    elbo, args = Trace_ELBO(num_particles=8, vectorize_particles=True), (field, dist.StudentT, X, 5 * Y)
    svi = SVI(in_data_plate, getattr(autoguide, guide)(in_data_plate), pyro.optim.Adam({"lr": 0.1}), elbo)
    losses = [svi.step(*args) for _ in range(12)]
    assert losses[-1] < losses[0] - 3


def test_subsampled_points_take_the_plates_axis(field):
    with pyro.plate("particles", 5, dim=-2):
        f = sample("f", field)
        with pyro.plate("data", 4, subsample_size=3) as index:
            inside, other = f(X[index]), f(X)
    assert other.shape == (5, 1, 4)
    torch.testing.assert_close(inside, other[:, 0, index])


def test_a_grids_axes_take_their_plates():
    grid = rf.Grid((3, 4))
    with pyro.plate("particles", 5, dim=-3):
        f = sample("f", rf.RandomField(rf.MaternKernel(), grid))
        with pyro.plate("columns", 4), pyro.plate("rows", 3):
            assert f.values().shape == f(grid).shape == (5, 3, 4)
    assert f.values().shape == (5, 1, 1, 3, 4)


@pytest.mark.parametrize("elbo", [Trace_ELBO, JitTrace_ELBO])
def test_pyro_module_gives_the_kernel_its_gradient(double, elbo):
    field = small_field(ranges={"lengthscale": (0.2, 0.6)})
    z = torch.randn(field.num_coefficients)

    def model():
        pyro.module("field", field)
        pyro.sample("y", dist.Normal(sample("f", field)(X), 1.0).to_event(1), obs=Y.double())

    def guide():
        pyro.sample("f", dist.Delta(z, event_dim=1))

    loss, raw = elbo(ignore_jit_warnings=True), field.kernel.raw_lengthscale
    for lengthscale in (0.4, 0.25):
        field.kernel.lengthscale, raw.grad = lengthscale, None
        loss.loss_and_grads(model, guide)
        (expected,) = torch.autograd.grad((field.path(z)(X) - Y).square().sum() / 2, raw)
        torch.testing.assert_close(raw.grad, expected)


def test_paths_follow_what_the_model_computes():
    field = small_field(ranges={"lengthscale": (0.2, 0.6)})

    def model(scale):
        sample("other", field)
        f = sample("f", field, {"lengthscale": scale * pyro.sample("share", dist.Uniform(0.4, 1.0))})
        pyro.deterministic("values", f(X))

    draws, state = Predictive(model, num_samples=3)(0.5), torch.get_rng_state()
    with poutine.trace() as outer:
        f = paths("f", model, {name: value.cpu().numpy() for name, value in draws.items()}, scale=0.5)
    torch.testing.assert_close(f(X), draws["values"])
    assert not outer.trace.nodes and torch.equal(state, torch.get_rng_state())
    with pytest.raises(ValueError, match="share"):
        paths("f", model, {"f": draws["f"], "other": draws["other"]}, 0.5)
    with pytest.raises(ValueError, match="never calls"):
        paths("g", model, draws, 0.5)
    with pytest.raises(ValueError, match="must hold"):
        paths("f", model, draws | {"share": draws["share"][:2]}, 0.5)
