"""However a model is written, vectorising it gives the serial result or an error."""

import contextlib

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import JitTrace_ELBO, Predictive, Trace_ELBO, TraceEnum_ELBO, autoguide
from pyro.poutine.runtime import _PYRO_STACK

import torchrf as rf
from tests.pyro.helpers import potential_of
from torchrf.pyro import sample

GRID, INDEX = rf.Grid((2, 2)), torch.tensor([3, 0, 1])
X = GRID.points


@pytest.fixture(scope="module")
def field():
    return rf.RandomField(rf.MaternKernel(3.5), GRID, method="cholesky", derivatives=1)


def observe(mean, noise, shape, event=0):
    y = None if noise is None else torch.linspace(-1, 1, torch.Size(shape).numel()).reshape(shape)
    pyro.sample("y", dist.Normal(mean, 1e-5 if noise is None else noise).to_event(event), obs=y)


def inside(f, noise):
    with pyro.plate("data", 4):
        observe(f(X), noise, [4])


def subsampled(f, noise):
    with pyro.plate("data", 4, subsample=INDEX) as index:
        observe(f(X[index]), noise, [3])


def gradient(f, noise):
    with pyro.plate("data", 4):
        observe(f(X, rf.Gradient()), None if noise is None else 1.0, [4, 2], 1)


def nested(f, noise):
    with pyro.plate("repeats", 4, dim=-2), pyro.plate("data", 4, dim=-1):
        observe(f(X), noise, [4, 4])


def rows_and_columns(f, noise):
    with pyro.plate("columns", 2), pyro.plate("rows", 2):
        observe(f.values(), noise, [2, 2])


def before(f, noise):
    mean = f(X)
    with pyro.plate("data", 4):
        observe(mean, noise, [4])


def before_nested(f, noise):
    mean = f(X, rf.Partial((1, 0)))
    with pyro.plate("repeats", 4, dim=-2), pyro.plate("data", 4, dim=-1):
        observe(mean, noise, [4, 4])


def flattened(f, noise):
    with pyro.plate("data", 4):
        observe(f.values().flatten(-2), noise, [4])


def indexed(f, noise):
    with pyro.plate("data", 4, subsample=INDEX) as index:
        observe(f.values().flatten(-2)[..., index], noise, [3])


def repeated_event(f, noise):
    with pyro.plate("repeats", 4):
        observe(f(X), None if noise is None else 1.0, [4, 4], 1)


def event_beside_a_plate(f, noise):
    with pyro.plate("other", 3):
        pyro.sample("other_y", dist.Normal(0.0, 1.0), obs=torch.zeros(3))
    observe(f(X), noise, [4], 1)


def factor(f, noise):
    mean = f(X)
    with pyro.plate("data", 4):
        pyro.factor("fit", -mean.square())


def residual(f, noise):
    mean = f(X)
    with pyro.plate("data", 4):
        pyro.sample("fit", dist.Normal(0.0, 1.0), obs=mean)


RIGHT = [inside, subsampled, gradient, nested, rows_and_columns]
OTHER = [before, before_nested, flattened, indexed, repeated_event, event_beside_a_plate]


def model_of(field, spelling):
    def model(observed=True):
        noise = pyro.sample("noise", dist.LogNormal(0.0, 0.3))
        spelling(sample("f", field), noise if observed else None)

    return model


@contextlib.contextmanager
def may_raise(spelling):
    try:
        yield
    except ValueError as error:
        if spelling in RIGHT or "plate" not in str(error).splitlines()[0]:
            raise


@pytest.mark.parametrize("spelling", [*RIGHT, *OTHER, factor, residual])
@pytest.mark.parametrize("count", [2, 4, 5])
def test_each_particle_has_its_serial_density(field, spelling, count):
    model = model_of(field, spelling)
    guide, elbo = autoguide.AutoNormal(model, init_scale=1.0), Trace_ELBO(count, vectorize_particles=True)
    guide()
    with may_raise(spelling):
        ((trace, drawn),) = elbo._get_traces(model, guide, (), {})
        z, noise = (drawn.nodes[site]["value"].reshape(count, -1) for site in ("f", "noise"))
        serial = [poutine.condition(model, {"f": z[k], "noise": noise[k, 0]}) for k in range(count)]
        expected = sum(poutine.trace(one).get_trace().log_prob_sum() for one in serial)
        torch.testing.assert_close(trace.log_prob_sum(), expected, rtol=1e-4, atol=0)
    assert not _PYRO_STACK


@pytest.mark.parametrize("spelling", RIGHT + OTHER)
@pytest.mark.parametrize("count", [2, 4, 5])
@pytest.mark.parametrize("padded", [False, True])
def test_parallel_predictions_are_the_serial_ones(field, spelling, count, padded):
    model = model_of(field, spelling)
    draws = Predictive(model, num_samples=count, return_sites=["f", "noise"])()
    draws = draws if padded else {site: value.squeeze() for site, value in draws.items()}
    expected = Predictive(model, draws)(False)["y"]
    # Unpadded draws leave no empty axis, so these spellings have the right shape as they stand.
    with may_raise(inside if not padded and spelling in (before, flattened, indexed) else spelling):
        predicted = Predictive(model, draws, parallel=True)(False)["y"]
        torch.testing.assert_close(predicted, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("elbo", "guide"),
    [
        (Trace_ELBO, autoguide.AutoDelta),
        (Trace_ELBO, autoguide.AutoNormalMessenger),
        (JitTrace_ELBO, autoguide.AutoDelta),
        (TraceEnum_ELBO, autoguide.AutoDelta),
    ],
)
def test_the_error_names_the_site_and_a_remedy(field, elbo, guide):
    model = model_of(field, indexed)
    loss = elbo(num_particles=5, vectorize_particles=True, ignore_jit_warnings=True)
    with pyro.validation_enabled(False), pytest.raises(ValueError, match=r"site 'y'.*f\(x\[index\]\)"):
        loss.differentiable_loss(model, guide(model))
    assert not _PYRO_STACK


def test_nuts_does_not_count_data_once_for_each_group(field):
    def model():
        groups = pyro.plate("groups", 3, dim=-2)
        with groups:
            mean = sample("f", field)(X)
        with groups, pyro.plate("data", 4):
            observe(mean, 1.0, [3, 4])

    with pytest.raises(ValueError, match="plate 'groups'"):
        potential_of(model)


@pytest.mark.parametrize("early", [False, True])
def test_enumerated_axes_are_told_from_particles(field, early):
    def model():
        f = sample("f", field)
        mean = f(X) if early else None
        with pyro.plate("data", 4):
            shift = pyro.sample("shift", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
            observe((mean if early else f(X)) + shift, 1.0, [4])

    def guide():
        pyro.sample("f", dist.Delta(torch.ones(field.num_coefficients), event_dim=1))

    serial = TraceEnum_ELBO(max_plate_nesting=1).loss(model, guide)
    with pytest.raises(ValueError, match="number of particles") if early else contextlib.nullcontext():
        many = TraceEnum_ELBO(2, max_plate_nesting=1, vectorize_particles=True).loss(model, guide)
        assert many == pytest.approx(serial, rel=1e-5)
