import io
import subprocess
import sys
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import constraints, kernels, priors
from hypothesis import given
from hypothesis import strategies as st

import torchrf as rf
from tests.jobs import DOMAINS, KERNELS, ONE_KERNEL_METHODS, having
from torchrf.expansions import methods

X = [[0.2, 0.3], [0.5, 0.9], [0.7, 0.1]]


def again(obj, **options):
    stream = io.BytesIO()
    rf.save(obj, stream, **options)
    torch.load(io.BytesIO(stream.getvalue()), weights_only=True)
    return rf.load(io.BytesIO(stream.getvalue()), **options)


def seeded(field):
    return field.sample((2,), generator=torch.Generator(field.domain.device).manual_seed(3))


def check_field(field, **options):
    """A field and its paths come back as the same functions."""
    f, x = seeded(field), field.domain.probes(4)
    values = f(x)
    loaded = again({"field": field, "path": f}, **options)
    assert loaded["field"].report == field.report
    assert torch.equal(loaded["path"](x), values)
    assert torch.equal(seeded(loaded["field"])(x), values)


def field_for(method, **options):
    grid = (rf.LonLatGrid if method == "spherical_harmonics" else rf.Grid)((7, 6))
    kernel = ONE_KERNEL_METHODS.get(method, lambda _: rf.MaternKernel(2.5, 0.3))(grid)
    return rf.RandomField(kernel, grid, method=method, tol=0.02, **options)


@pytest.mark.parametrize("method", methods())
def test_every_method(method):
    check_field(field_for(method))


@pytest.mark.parametrize("method", methods())
def test_a_state_dict_restores_the_plan(method):
    field, fresh = field_for(method), field_for(method)
    with torch.no_grad():
        next(field.parameters()).sub_(0.8)
    field.sample()
    stream = io.BytesIO()
    torch.save(field.state_dict(), stream)
    fresh.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True))
    z = torch.randn(field.num_coefficients)
    assert torch.equal(fresh.path(z).values(), field.path(z).values())


MORE_KERNELS = {
    "polynomial": lambda dim: kernels.PolynomialKernel(2, offset_prior=priors.GammaPrior(200.0, 200.0)),
    "piecewise": lambda dim: having(kernels.PiecewisePolynomialKernel(2), lengthscale=3.0),
    "own_rbf": lambda dim: rf.RBFKernel([0.4] * dim),
    "learnt_nu": lambda dim: rf.MaternKernel(
        2.2, 0.8, learn_nu=True, nu_constraint=constraints.Interval(1, 3)
    ),
    "polyharmonic": lambda dim: rf.PolyharmonicKernel(3),
    "thin_plate": lambda dim: rf.ThinPlateKernel(),
    "spherical": lambda dim: rf.SphericalKernel(2.0),
    "operator": lambda dim: rf.OperatorKernel(rf.MaternKernel(4.5), 2.0 * rf.Identity() - rf.Laplacian()),
    "convolution": lambda dim: rf.ConvolutionKernel(rf.MaternKernel(1.5, 0.5)),
}


@pytest.mark.parametrize("name", KERNELS | MORE_KERNELS)
def test_every_kernel(name):
    check_field(rf.RandomField((KERNELS | MORE_KERNELS)[name](2), DOMAINS["grid"](torch.float64)))


@pytest.mark.parametrize("name", [name for name in DOMAINS if name != "region"])
def test_every_domain(name, dtype):
    check_field(rf.RandomField(rf.MaternKernel(3.5, 0.7), DOMAINS[name](dtype), mean=2.0))


@pytest.mark.parametrize(
    "options",
    [
        {"coefficients": "rademacher"},
        {"coefficients": torch.distributions.LogNormal(0.0, 0.5)},
        {"coefficients": torch.distributions.Beta(2.0, 3.0)},
        {"mean": gpytorch.means.LinearMean(2)},
        {"mean": gpytorch.means.ConstantMean(constant_prior=priors.NormalPrior(0.0, 1.0))},
        {"ranges": {"lengthscale": (0.2, 0.4)}},
    ],
)
def test_options(options):
    check_field(field_for("newton", **options))


@pytest.mark.parametrize(
    "prior", [priors.LogNormalPrior(0.0, 0.3), priors.GammaPrior(3.0, 6.0), priors.SmoothedBoxPrior(0.1, 2.0)]
)
def test_priors_and_constraints_still_act(prior):
    periodic = kernels.PeriodicKernel(
        period_length_prior=prior,
        lengthscale_prior=prior,
        lengthscale_constraint=constraints.Interval(0.01, 9),
    )
    product = periodic * rf.MaternKernel(lengthscale_prior=prior)
    kernel = kernels.ScaleKernel(product, outputscale_prior=prior, batch_shape=torch.Size([1]))
    kernel.raw_outputscale.requires_grad_(False)
    loaded = again(kernel.eval())
    assert not loaded.training
    assert [p.requires_grad for p in loaded.parameters()] == [p.requires_grad for p in kernel.parameters()]
    pairs = list(zip(kernel.named_priors(), loaded.named_priors(), strict=True))
    assert len(pairs) == 4
    for step, pair in enumerate(pairs):
        for _, module, _, _, setter in pair:
            setter(module, torch.tensor(0.3 + 0.1 * step))
    for pair in pairs:
        torch.testing.assert_close(*(law.log_prob(getter(module)) for _, module, law, getter, _ in pair))
    torch.testing.assert_close(loaded.state_dict(), kernel.state_dict())


def test_a_loaded_field_trains_and_plans_anew():
    field = again(field_for("newton"))
    field.rsample((3,)).values().square().sum().backward()
    assert field.kernel.raw_lengthscale.grad.abs() > 0
    field.kernel.lengthscale = 0.05
    field.sample()
    assert field.num_coefficients == 42


def posterior(**options):
    values = rf.Observation(X, [[1.0, 0.0, -1.0], [2.0, 1.0, 0.0]], noise=0.01)
    slope = rf.Observation([[0.5, 0.5]], [1.0], op=rf.Directional([1.0, 0.5]))
    return rf.condition(rf.scaled(rf.MaternKernel(3.5, 0.6), 2.0), values, slope, **options)


@pytest.mark.parametrize("options", [{}, {"drift": 1}, {"mean": 0.3, "solver": "iterative"}])
def test_posteriors_and_their_fields(options):
    post, x = posterior(**options), torch.rand(5, 2)
    loaded = again(post)
    for _ in range(2):
        torch.testing.assert_close(loaded.mean(x), post.mean(x))
        torch.testing.assert_close(loaded.variance(x), post.variance(x))
        post.kernel.outputscale = loaded.kernel.outputscale = 5.0
    check_field(post.field(rf.Grid((6, 5))))


def test_a_loaded_posterior_passes_gradients():
    post = posterior()
    post.log_likelihood()
    found, wanted = (
        torch.autograd.grad(one.log_likelihood().sum(), list(one.kernel.parameters()))
        for one in (again(post), post)
    )
    torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize("method", ["auto", "fft"])
def test_the_state_dict_of_a_posterior_field(method):
    field, fresh = (posterior().field(rf.Grid((6, 5)), method=method) for _ in range(2))
    field.kernel.base_kernel.lengthscale = 0.2
    z = field.sample().coefficients
    fresh.load_state_dict(field.state_dict())
    torch.testing.assert_close(fresh.path(z).values(), field.path(z).values())


def test_the_posterior_of_a_botorch_model(double):
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize

    x = 5 * torch.rand(8, 2)
    post = rf.Posterior.from_gpytorch(
        SingleTaskGP(x, x.sum(1, keepdim=True).sin(), input_transform=Normalize(2))
    )
    torch.testing.assert_close(again(post).mean(x + 0.1), post.mean(x + 0.1))


def test_a_regressor():
    x = np.random.default_rng(0).random((20, 2))
    model = rf.ThinPlateRegressor().fit(x, np.sin(3 * x[:, 0]))
    np.testing.assert_allclose(again(model).predict(x + 0.01), model.predict(x + 0.01))


class Exponential(kernels.Kernel):
    has_lengthscale = True

    def forward(self, x1, x2, diag=False, **params):
        return (-self.covar_dist(x1, x2, diag=diag) / self.lengthscale[0, 0]).exp()


def test_own_code_is_refused_by_place_or_passed_by_name():
    def mean(x):
        return x[:, 0]

    def make():
        return rf.RandomField(Exponential(), rf.Grid((4, 5)), mean=mean)

    field = make()
    with pytest.raises(TypeError, match=r"RandomField\.kernel, which is a .*Exponential"):
        again(field, external={"mean": mean})
    with pytest.raises(TypeError, match=r"RandomField\.mean"):
        again(field, external={"kernel": Exponential})
    check_field(field, external={"mean": mean, "kernel": Exponential})
    make().load_state_dict(field.state_dict())


def test_a_region():
    region = DOMAINS["region"](torch.float32)
    field = rf.RandomField(rf.MaternKernel(), region)
    f = field.sample()
    assert torch.equal(again(f)(X[:1]), f(X[:1]))
    check_field(field, external={"inside": region.inside})
    rf.RandomField(rf.MaternKernel(), region).load_state_dict(field.state_dict())


def test_one_path_of_many_is_saved_alone_and_without_its_graph():
    f = field_for("newton").rsample((20_000,))[7]
    stream = io.BytesIO()
    rf.save(f, stream)
    assert len(stream.getvalue()) < 100_000
    assert not again(f).values().requires_grad


@pytest.mark.parametrize(
    ("kernel", "domain", "message"),
    [(rf.MaternKernel(2.5), rf.Grid((7, 9)), "shape"), (rf.MaternKernel(1.5), rf.Grid((7, 6)), "kernel.nu")],
)
def test_the_plan_of_another_field_is_refused(kernel, domain, message):
    other = rf.RandomField(kernel, domain)
    with pytest.raises(ValueError, match=message):
        other.load_state_dict(field_for("fft").state_dict())
    assert other.kernel.lengthscale.item() == pytest.approx(1.0)


def test_a_state_dict_holds_only_tensors_and_crosses_dtypes():
    field, wider = field_for("fft"), field_for("newton").double()
    wider.load_state_dict({name: value.double() for name, value in field.state_dict().items()})
    z = torch.randn(field.num_coefficients)
    torch.testing.assert_close(wider.path(z).values().float(), field.path(z).values())


def test_loading_onto_another_device(tmp_path):
    rf.save(field_for("fft"), tmp_path / "field.pt")
    values = rf.load(tmp_path / "field.pt", device="meta").sample((2,)).values()
    assert values.is_meta and values.shape == (2, 7, 6)


PLAIN = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**70), 2**70) | st.floats(allow_nan=False) | st.text(),
    lambda inner: (
        st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.text() | st.integers(0, 9), inner)
    ),
    max_leaves=10,
)


@given(PLAIN)
def test_plain_data(data):
    assert again(data) == data


def test_a_new_process_gets_the_same_values(tmp_path):
    field = rf.RandomField(rf.MaternKernel(1.3, 0.3), rf.Grid((9, 8)))
    saved = {"field": field, "path": field_for("newton").sample(), "posterior": posterior()}
    z, x = torch.randn(field.num_coefficients), torch.tensor(X)
    rf.save({**saved, "z": z, "x": x}, tmp_path / "in.pt")
    script = (
        "import sys, torchrf as rf; s = rf.load(sys.argv[1]); "
        "rf.save([s['field'].path(s['z']).values(), s['path'](s['x']), s['posterior'].mean(s['x'])], sys.argv[2])"
    )
    command = [sys.executable, "-c", script, tmp_path / "in.pt", tmp_path / "out.pt"]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    wanted = [field.path(z).values(), saved["path"](x), saved["posterior"].mean(x)]
    torch.testing.assert_close(rf.load(tmp_path / "out.pt"), wanted)
