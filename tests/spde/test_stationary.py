import copy
import io
import math
import warnings

import gpytorch
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchrf as rf
from tests.spde import examples
from tests.spde.examples import PI, relative_max, relative_rmse
from torchrf import spde

pytestmark = pytest.mark.usefixtures("double")


def smooth(lengthscale=1.0):
    return rf.MaternKernel(nu=4.5, lengthscale=lengthscale)


def string(count=30, kernel=None, op=None, **options):
    """−u'' on the unit interval."""
    return spde.elliptic(
        kernel or smooth(), op or -rf.Laplacian(), examples.rod_points(count), [0, 1], **options
    )


def wave(x):
    return torch.sin(PI * x)


def nodes():
    return torch.linspace(0.05, 0.95, 7)[:, None]


def test_cube_errors_fall_with_the_number_of_points():
    x = torch.rand(300, 3)
    exact, errors = examples.cube_laplacian(x), []
    for count in (125, 343, 729):
        u = examples.cube(count, theta=6.0)
        mean, variance = u.mean(x, rf.Laplacian()), u.variance(x, rf.Laplacian())
        errors.append([relative_rmse(mean, exact), relative_rmse(variance, 2 * exact**2)])
    assert (torch.tensor(errors).diff(dim=0) < -0.1).all()
    assert u.report.num_samples == 2**14


def test_cube_law_is_the_scaled_chi_square():
    x = torch.tensor([[0.45, 0.7, 0.52]])
    draws = examples.cube(729, theta=4.0).sample((2000,))(x, rf.Laplacian())[:, 0]
    assert stats.kstest((draws / examples.cube_laplacian(x)).cpu(), stats.chi2(1).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("inner", "outer", "mean", "variance"), [(80, 36, 0.04, 0.08), (320, 72, 0.005, 0.02)]
)
def test_poisson_on_the_disc(inner, outer, mean, variance, dtype):
    torch.set_default_dtype(dtype)
    u, x = examples.disc(inner, outer), rf.Ball([0, 0], 0.5).probes(1000).to(dtype)
    assert relative_max(u.mean(x), examples.disc_mean(x)) < mean
    assert relative_max(u.variance(x), examples.disc_variance(x)) < variance
    assert u.report.num_samples is None
    assert u.mean(x).dtype == u.sample()(x).dtype == dtype


@pytest.mark.parametrize(
    "domain", [rf.Box([0, 1], [2, 2]), rf.Ball([0, 0], 0.8), rf.Ball([0, 0, 1], 0.5)], ids=repr
)
def test_robin_problem_converges(domain):
    domain, errors = domain.to(torch.float64), []
    for inner in (30, 240):
        boundary = domain.boundary(4 * round(inner ** (1 - 1 / domain.dim)))
        normals, exact = domain.normal(boundary), lambda x: x.sum(1).sin()
        robin = rf.Directional(normals) + 2 * rf.Identity()
        values = normals.sum(1) * boundary.sum(1).cos() + 2 * exact(boundary)
        interior = domain.interior(inner)
        u = spde.elliptic(
            smooth(2.0), -rf.Laplacian(), interior, boundary, domain.dim * exact(interior), values, robin
        )
        x = domain.probes(200)
        errors.append(relative_max(u.mean(x), exact(x)))
    assert errors[1] < min(errors[0] / 8, 1e-3)


def test_mixed_conditions_and_variable_coefficients():
    box, a = rf.Box([0, 0], [1, 1]), lambda x: 1 + x[:, 0]
    boundary, op = box.boundary(48), rf.Elliptic(a, [0.0, 2.0], lambda x: x[:, 1])
    sides = (boundary[:, 0] == 0) | (boundary[:, 0] == 1)

    def exact(x):
        return x[:, 0].exp() * torch.cos(PI * x[:, 1])

    def forcing(x):
        return (a(x) * (PI**2 - 1) - 1 + x[:, 1]) * exact(x) - 2 * PI * x[:, 0].exp() * torch.sin(
            PI * x[:, 1]
        )

    parts, ops = [boundary[sides], boundary[~sides]], [None, rf.Directional(box.normal(boundary[~sides]))]
    listed = spde.elliptic(smooth(), op, box.interior(200), parts, forcing, [exact, 0.0], ops)
    blend = sides * rf.Identity() + ~sides * rf.Directional(box.normal(boundary))
    masked = spde.elliptic(smooth(), op, box.interior(200), boundary, forcing, sides * exact(boundary), blend)
    x = torch.rand(100, 2)
    assert relative_max(listed.mean(x), exact(x)) < 1e-3
    assert torch.allclose(listed.mean(x), masked.mean(x), atol=1e-6)


def test_a_conditionally_positive_definite_kernel_solves_too():
    u, x = string(kernel=rf.PolyharmonicKernel(7), forcing=lambda x: PI**2 * wave(x)), nodes()
    assert relative_max(u.mean(x), wave(x)[:, 0]) < 1e-3


def test_map_coordinates():
    shift, ball = torch.tensor([500_000.0, 5_700_000.0]), rf.Ball([0, 0], 100.0)
    u = spde.elliptic(
        smooth(300.0), -rf.Laplacian(), ball.interior(60) + shift, ball.boundary(24) + shift, 4e-4
    )
    assert u.mean(shift[None]).item() == pytest.approx(1, abs=2e-3)


@given(st.floats(-3, 3), st.floats(-3, 3))
def test_an_affine_transform_has_exact_moments(slope, offset):
    x = nodes()
    u = string(noise=rf.ExpansionKernel(wave), transform=lambda x, t: slope * t + offset * wave(x)[:, 0])
    assert u.report.num_samples is None
    assert torch.allclose(u.mean(x), offset * wave(x)[:, 0] / PI**2, atol=1e-4)
    assert torch.allclose(u.covariance(x), slope**2 * wave(x) @ wave(x).T / PI**4, atol=1e-4)


@pytest.mark.parametrize(
    ("transform", "mean", "variance"),
    [
        (lambda x, t: (t / 2).exp(), math.exp(1 / 8), math.exp(1 / 2) - math.exp(1 / 4)),
        (lambda x, t: t.relu(), (2 * PI) ** -0.5, 0.5 - 1 / (2 * PI)),
        (lambda x, t: t.clamp(-6, 6), 0, 1),
        (lambda x, t: t > 0, 0.5, 0.25),
    ],
)
@pytest.mark.parametrize("as_field", [False, True])
def test_other_transforms_are_estimated_from_a_fixed_ensemble(transform, mean, variance, as_field):
    x = nodes()
    u = spde.interpolate(
        smooth(), x, rf.RandomField(smooth(), x) if as_field else smooth(), transform, num_samples=8192
    )
    assert u.report.num_samples == 8192
    assert torch.equal(u.mean(x), u.mean(x))
    assert (u.mean(x) - mean).abs().max() < 4 * math.sqrt(variance / 8192)
    assert (u.variance(x) / variance - 1).abs().max() < 4 * math.sqrt(8 / 8192)


@pytest.mark.parametrize("as_field", [False, True])
def test_samples_have_the_stated_moments(as_field):
    noise, x = rf.scaled(rf.MaternKernel(nu=1.5, lengthscale=0.3), 50.0), nodes()
    u = string(forcing=3.0, noise=rf.RandomField(noise, rf.Box(0, 1), mean=2.0) if as_field else noise)
    f = u.sample((50, 100))
    draws, variance = f(x).flatten(0, 1), u.variance(x)
    assert isinstance(f, rf.Path) and not draws.requires_grad
    assert torch.allclose(u.mean(x), (5 if as_field else 3) * (x * (1 - x))[:, 0] / 2, atol=1e-4)
    assert ((draws.mean(0) - u.mean(x)).abs() < 4 * (variance / 5000).sqrt()).all()
    assert (draws.var(0) / variance - 1).abs().max() < 4 * math.sqrt(2 / 5000)
    assert torch.allclose(f[3, 4](x), f(x)[3, 4], atol=1e-7)


def test_a_field_keeps_its_law(dtype):
    noise = rf.RandomField.from_basis(wave, rf.Box(0, 1, dtype=dtype), "rademacher")
    u, x = string(noise=noise), nodes()
    assert torch.allclose(u.sample((20,))(x).abs(), wave(x).T / PI**2, atol=1e-5)
    assert torch.allclose(u.variance(x, rf.Laplacian()), wave(x)[:, 0] ** 2, atol=1e-3)


def test_power_is_the_kriging_deviation():
    x, at, kernel = torch.rand(12, 2), torch.rand(5, 2), gpytorch.kernels.MaternKernel()
    u, cross = spde.interpolate(kernel, x, smooth()), kernel(at, x).to_dense()
    power = (1 - (cross * torch.linalg.solve(kernel(x).to_dense(), cross.T).T).sum(1)).sqrt().detach()
    assert torch.allclose(u.power(at), power, rtol=1e-5)
    assert torch.allclose(u.error_probability(at, 1.959964 * power), torch.tensor(0.05), atol=1e-5)
    assert u.error_probability(x, 1e-3).max() == 0
    assert u.power(rf.Grid((3, 4)), rf.Gradient()).shape == (3, 4, 2)


def test_one_factorisation_serves_everything(monkeypatch):
    u, sizes, original = string(noise=rf.ExpansionKernel(wave)), [], torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda a: sizes.append(len(a)) or original(a))
    for method in (u.sample((9,)), u.mean, u.variance, u.power):
        method(nodes())
    assert sizes == []


def test_gradients_match_finite_differences():
    kernel, noise, a = (
        rf.MaternKernel(nu=3.5, lengthscale=0.3),
        smooth(0.4),
        torch.tensor(0.7, requires_grad=True),
    )
    u = string(8, kernel, rf.Elliptic(a, c=1.0), forcing=2.0, noise=noise, transform=lambda x, t: a * t)

    def results(*_):
        return torch.cat([method(nodes()) for method in (u.mean, u.variance, u.power)])

    assert torch.autograd.gradcheck(
        results, (a, kernel.raw_lengthscale, noise.raw_lengthscale), atol=1e-6, fast_mode=True
    )


def test_gradients_reach_drawn_paths():
    a = torch.tensor(2.0, requires_grad=True)
    total = string(op=-a * rf.Laplacian(), noise=smooth()).rsample((3,))(nodes()).sum()
    assert torch.autograd.grad(total, a)[0].item() == pytest.approx(-total.item() / 2, rel=1e-4)


def test_a_diffusion_coefficient_is_recovered():
    disc, x = rf.Ball([0, 0], 1), rf.Ball([0, 0], 0.9).interior(40)
    readings = (1 - x.square().sum(1)) / (4 * 0.3) + 0.01 * torch.randn(40)
    log_a = torch.zeros((), requires_grad=True)
    optimiser = torch.optim.LBFGS([log_a], line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        u = spde.elliptic(smooth(3.0), rf.Elliptic(log_a.exp()), disc.interior(40), disc.boundary(20), 1.0)
        value = (u.mean(x) - readings).square().sum()
        value.backward()
        return value

    optimiser.step(loss)
    assert log_a.exp().item() == pytest.approx(0.3, rel=0.015)


def test_paths_are_fixed_and_can_be_saved():
    kernel, x = smooth(), nodes()
    f = string(kernel=kernel, forcing=lambda x: x[:, 0], noise=smooth()).sample((2,))
    before, file = f(x), io.BytesIO()
    kernel.lengthscale = 0.1
    torch.save(f, file)
    for other in (f, copy.deepcopy(f), torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        assert torch.equal(other(x), before)


def test_the_generator_decides_the_draw():
    u = string(noise=smooth())
    first, second = (
        u.sample(2, generator=torch.Generator(nodes().device).manual_seed(1))(nodes()) for _ in "ab"
    )
    assert torch.equal(first, second)


def test_a_numerically_singular_system_is_solved_stably():
    u, x = string(200, examples.gaussian_kernel(1.0), forcing=lambda x: PI**2 * wave(x)), nodes()
    assert u.report.jitter > 0
    assert relative_max(u.mean(x), wave(x)[:, 0]) < 1e-5


def test_noise_that_the_system_cannot_follow_is_reported():
    with pytest.warns(rf.AccuracyWarning, match="ill-conditioned"):
        string(100, examples.gaussian_kernel(1.0), noise=rf.MaternKernel(nu=0.5, lengthscale=0.05))


def test_resonance_is_reported():
    with pytest.warns(rf.AccuracyWarning, match="singular"):
        string(kernel=smooth(0.5), op=-rf.Laplacian() - PI**2 * rf.Identity(), forcing=1.0)


def test_a_missing_side_is_reported():
    box = rf.Box([0, 0], [1, 1])
    with pytest.warns(rf.AccuracyWarning, match="boundary data"):
        spde.elliptic(smooth(0.7), -rf.Laplacian(), box.interior(200), box.boundary(48)[:24], 1.0)


@pytest.mark.parametrize("load", [{"forcing": 1.0}, {"noise": rf.MaternKernel()}], ids=["forcing", "noise"])
def test_a_singular_solution_is_reported(load):
    disc = rf.Ball([0, 0], 1)
    rim = disc.boundary(60)
    held, free = rim[rim[:, 0] < 0], rim[rim[:, 0] >= 0]
    ops = [None, rf.Directional(disc.normal(free))]
    with pytest.warns(rf.AccuracyWarning, match="not resolved"):
        spde.elliptic(smooth(0.8), -rf.Laplacian(), disc.interior(300), [held, free], boundary_op=ops, **load)


def test_the_residual_falls_with_the_error():
    disc, x = rf.Ball([0, 0], 1), rf.Ball([0, 0], 1).probes(200)

    def solve(lengthscale):
        u = spde.elliptic(smooth(lengthscale), -rf.Laplacian(), disc.interior(60), disc.boundary(24), 4.0)
        return u.report.residual, relative_max(u.mean(x), 1 - x.square().sum(1))

    with pytest.warns(rf.AccuracyWarning, match="not resolved"):
        assert min(solve(0.2)) > 0.5
    assert max(solve(2.0)) < 0.01


@pytest.mark.parametrize("count", [10, 40, 150])
@pytest.mark.parametrize("lengthscale", [0.1, 0.3, 1.0])
def test_few_points_are_not_mistaken_for_singularity(count, lengthscale):
    box = rf.Box([0, 0], [1, 1])
    boundary = box.boundary(4 * round(count**0.5))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        u = spde.elliptic(smooth(lengthscale), -rf.Laplacian(), box.interior(count), boundary, 1.0)
    assert all("not resolved" in str(warning.message) for warning in caught)
    # 0.0737 is the true value in the middle, from the sine series.
    assert bool(caught) == bool(abs(u.mean([[0.5, 0.5]]) / 0.0737 - 1) > 0.4)


class Indefinite(gpytorch.kernels.Kernel):
    def forward(self, x1, x2, diag=False, **params):
        return 1 - 9 * (x1 - (x2 if diag else x2.mT)).abs().squeeze(-1) ** 2


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"kernel": rf.MaternKernel(nu=1.5)}, rf.SmoothnessError, "smoothness"),
        ({"kernel": rf.MaternKernel(batch_shape=torch.Size([2]))}, ValueError, "batch"),
        ({"boundary": None}, ValueError, "boundary data are missing"),
        ({"boundary": torch.empty(0, 1)}, ValueError, "boundary data are missing"),
        ({"boundary": [0.0]}, ValueError, "boundary data are missing"),
        ({"boundary": [[0.0, 1.0]]}, ValueError, "boundary must have shape"),
        ({"boundary": [0, 1, 1], "boundary_values": [0, 1, 2]}, ValueError, "twice"),
        ({"boundary_values": None}, ValueError, "boundary_values is missing"),
        ({"boundary_values": [0.0, math.nan]}, ValueError, "boundary_values must be finite"),
        ({"boundary_op": rf.Directional([-1.0, 1.0])}, ValueError, "singular.*Neumann"),
        ({"boundary_op": rf.Gradient()}, ValueError, "boundary_op"),
        ({"boundary_op": [None, None, None]}, ValueError, "3 parts"),
        ({"interior": rf.Box(0, 1)}, TypeError, "interior"),
        ({"interior": []}, ValueError, "interior is empty"),
        ({"op": "laplace"}, TypeError, "op must be"),
        ({"forcing": [1.0, 2.0]}, ValueError, "forcing"),
        ({"noise": 0.1}, TypeError, "noise must be"),
        ({"noise": Indefinite()}, ValueError, "positive definite"),
        ({"transform": lambda x, t: t}, ValueError, "needs a noise"),
        ({"noise": rf.MaternKernel(), "transform": lambda x, t: t.log()}, ValueError, "transform.*finite"),
        ({"noise": rf.MaternKernel(), "transform": lambda x, t: t.sum()}, ValueError, "transform must map"),
        ({"num_samples": 1}, ValueError, "num_samples"),
        ({"memory_limit": 100}, rf.ToleranceError, "memory"),
    ],
)
def test_bad_problems_name_their_cause(change, error, words):
    problem = {"kernel": smooth(), "op": -rf.Laplacian(), "interior": nodes(), "boundary": [0, 1]}
    with pytest.raises(error, match=words):
        spde.elliptic(**{**problem, **change})
