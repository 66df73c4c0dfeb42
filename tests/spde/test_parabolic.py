import math
import re

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchrf as rf
from tests.spde import examples
from tests.spde.examples import PI, relative_max, relative_rmse
from torchrf import spde
from torchrf.spde._stepping import equal_runs, exponential_step

pytestmark = pytest.mark.usefixtures("double")

SCHEMES = ["exponential", "euler"]


def bump(x):
    return torch.sin(PI * x).prod(1)


def heat(times, count=12, **options):
    problem = {
        "kernel": rf.MaternKernel(nu=3.5),
        "op": -rf.Laplacian(),
        "interior": examples.rod_points(count),
        "boundary": [0, 1],
        "initial": bump,
        "times": times,
    }
    return spde.parabolic(**{**problem, **options})


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_papers_heat_equation(scheme, dtype):
    torch.set_default_dtype(dtype)
    u, x = examples.rod(scheme=scheme), examples.rod_points()
    mean, variance = examples.rod_moments(x.double(), 0.1)
    assert u.mean(x).shape == u.variance(x).shape == (601, 18)
    assert u.mean(x).dtype == u.sample()(x).dtype == dtype
    assert relative_rmse(u.mean(x)[-1], mean) < 1e-3
    assert relative_rmse(u.variance(x)[-1].sqrt(), variance.sqrt()) < 1e-3
    assert torch.allclose(u.mean(x)[0], examples.rod_start(x), atol=1e-6)
    assert u.variance(x)[0].max() == 0


def test_euler_is_the_papers_loop_even_with_uneven_steps():
    times = np.cumsum([0, *[1e-4] * 37, 3e-4, 2e-4, *[5e-4] * 5])
    nodes, x = np.linspace(0, 1, 20), examples.rod_points()
    r = 2.6 * np.abs(nodes[:, None] - nodes)
    kernel, curvature = (15 + 15 * r + 6 * r**2 + r**3) * np.exp(-r), 2.6**2 * (r**3 - 3 * r - 3) * np.exp(-r)
    second, noise = np.linalg.solve(kernel, curvature).T[1:-1, 1:-1], examples.RodNoise()
    means, covariances = [bump(x).cpu().numpy()], [np.zeros((18, 18))]
    for dt in np.diff(times):
        update = np.eye(18) + dt * second
        means.append(update @ means[-1])
        covariances.append(update @ covariances[-1] @ update.T + dt * noise(x).to_dense().cpu().numpy())
    u = heat(times, 18, kernel=rf.MaternKernel(3.5, math.sqrt(7) / 2.6), noise=noise, scheme="euler")
    assert relative_max(u.mean(x), torch.tensor(np.array(means))) < 1e-7
    assert relative_max(u.variance(x), torch.tensor(np.array(covariances)).diagonal(0, 1, 2)) < 1e-7


def test_euler_names_the_largest_stable_step():
    with pytest.raises(ValueError, match="unstable") as caught:
        examples.rod(100, scheme="euler")
    limit = float(re.search(r"largest stable step is ([\d.e-]+),", str(caught.value))[1])
    assert limit == pytest.approx(5.9e-4, abs=5e-6)
    assert examples.rod(math.ceil(0.1 / limit), scheme="euler").mean([0.5])[-1].item() < 1


@given(st.floats(-6, 6), st.integers(0, 100))
def test_the_exponential_step_is_exact(log_dt, seed):
    dt, generator = 10**log_dt, np.random.default_rng(seed)
    matrix, root = (
        np.diag([1.0, 30, 1e3, 1e4]) + 0.3 * generator.normal(size=(4, 4)).clip(-2, 2),
        generator.normal(size=(4, 2)),
    )
    step = exponential_step(torch.tensor(matrix), torch.tensor(root @ root.T), dt)
    decay, steady = (
        scipy.linalg.expm(-dt * matrix),
        scipy.linalg.solve_continuous_lyapunov(matrix, root @ root.T),
    )
    assert np.allclose(step.decay.cpu(), decay, rtol=0, atol=1e-10)
    assert np.allclose(step.gain.cpu(), np.linalg.solve(matrix, np.eye(4) - decay), rtol=1e-8, atol=1e-11)
    assert np.allclose(step.spread.cpu(), steady - decay @ steady @ decay.T, rtol=1e-8, atol=1e-11)


def test_the_default_scheme_does_not_depend_on_the_steps():
    x = examples.rod_points()
    one, many = examples.rod(1), examples.rod(600)
    assert relative_max(one.mean(x)[-1], many.mean(x)[-1].detach()) < 1e-8
    assert relative_max(one.variance(x)[-1], many.variance(x)[-1].detach()) < 1e-8


def test_rounded_times_make_one_run(dtype):
    assert [count for _, count in equal_runs(torch.linspace(1, 1.5, 301, dtype=dtype).double())] == [300]


@pytest.mark.parametrize(
    ("dim", "sizes", "bound"), [(2, [(40, 24), (200, 56)], 1e-4), (3, [(50, 60), (200, 150)], 1e-2)]
)
def test_heat_equation_converges_on_a_box(dim, sizes, bound):
    box, times, x = rf.Box([0] * dim, [1] * dim), torch.tensor([0, 0.01, 0.05, 100.0]), torch.rand(200, dim)
    rate, noise, errors = dim * PI**2, rf.ExpansionKernel(lambda x: bump(x)[:, None]), []

    def steady(x):
        return 1 + x.square().sum(1)

    mean = steady(x) + torch.exp(-rate * times)[:, None] * bump(x)
    variance = -torch.expm1(-2 * rate * times)[:, None] / (2 * rate) * bump(x) ** 2
    for inner, outer in sizes:
        points = {"interior": box.interior(inner), "boundary": box.boundary(outer), "boundary_values": steady}
        u = heat(times, initial=lambda x: steady(x) + bump(x), noise=noise, forcing=-2.0 * dim, **points)
        errors.append([relative_rmse(u.mean(x), mean), relative_rmse(u.variance(x), variance)])
    assert all(fine < min(coarse / 4, bound) for coarse, fine in zip(*errors, strict=True))


def test_spurious_growth_is_removed():
    box, x = rf.Box([0, 0], [1, 1]), torch.rand(100, 2)
    u = heat(
        [0, 0.1, 50],
        kernel=examples.gaussian_kernel(3.5),
        interior=box.interior(150),
        boundary=box.boundary(20),
    )
    assert u.report.damped_modes > 0
    assert relative_rmse(u.mean(x)[1], math.exp(-0.2 * PI**2) * bump(x)) < 2e-3
    assert u.mean(x)[2].abs().max() < 1e-12


def test_true_growth_is_kept():
    u = heat([0, 0.2], 30, op=rf.Elliptic(1.0, c=-50.0), initial=lambda x: bump(2 * x))
    assert u.mean([0.25])[1].item() == pytest.approx(math.exp(0.2 * (50 - 4 * PI**2)), rel=1e-3)


def test_advection_and_diffusion():
    x, rate = torch.rand(20, 1), 0.1 * PI**2 + 2.5

    def start(x):
        return torch.exp(5 * x[:, 0] - 5) * bump(x)

    u = heat([0, 0.3], 50, op=rf.Elliptic(0.1, [1.0]), initial=start)
    assert relative_max(u.mean(x)[1], math.exp(-0.3 * rate) * start(x)) < 1e-3


def test_insulated_ends_keep_the_heat():
    noise = rf.ExpansionKernel(torch.ones_like)
    u = heat([0, 0.1, 2], 30, initial=lambda x: 1 + torch.cos(PI * x), boundary_op=rf.Partial(1), noise=noise)
    assert u.mean([0.0])[1:, 0].tolist() == pytest.approx([1 + math.exp(-0.1 * PI**2), 1], rel=5e-3)
    assert u.variance([0.3])[:, 0].tolist() == pytest.approx([0, 0.1, 2], rel=5e-3)


def test_inner_points_on_the_boundary_give_way():
    u = heat([0, 0.1], interior=rf.Grid(20), initial=1.0)
    assert torch.allclose(u.mean([0.0, 0.4]), heat([0, 0.1], 18, initial=1.0).mean([0.0, 0.4]), atol=1e-6)


@pytest.mark.parametrize("as_field", [False, True])
@pytest.mark.parametrize(
    ("scheme", "times"), [("exponential", [0, 0.01, 0.3, 0.59]), ("euler", np.arange(20) * 1e-3)]
)
def test_samples_have_the_stated_moments(scheme, times, as_field):
    noise, x = rf.MaternKernel(nu=1.5, lengthscale=0.3), [0.1, 0.5]
    noise = rf.RandomField(noise, rf.Box(0, 1), mean=3.0, coefficients="uniform") if as_field else noise
    u = heat(times, noise=noise, scheme=scheme)
    f = u.sample((4000,))
    draws, mean, variance = f(x)[:, 1:], u.mean(x)[1:], u.variance(x)[1:]
    assert isinstance(f, rf.Path) and f(x).shape == (4000, len(times), 2)
    assert ((draws.mean(0) - mean).abs() < 4.5 * (variance / 4000).sqrt()).all()
    assert (draws.var(0) / variance - 1).abs().max() < 4.5 * math.sqrt(2 / 4000)


def test_samples_remember_their_past():
    draws = heat([0, 1, 1.05], noise=rf.ExpansionKernel(lambda x: bump(x)[:, None])).sample((4000,))([0.5])
    assert torch.corrcoef(draws[:, 1:, 0].T)[0, 1].item() == pytest.approx(math.exp(-0.05 * PI**2), abs=0.04)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_field_keeps_its_law(scheme):
    noise = rf.RandomField.from_basis(lambda x: bump(x)[:, None], rf.Box(0, 1), "rademacher")
    draws = heat([0, 1e-4], initial=0.0, noise=noise, scheme=scheme).sample((100,))([0.5])[:, 1]
    assert torch.allclose(draws.abs(), torch.tensor(1e-2), rtol=5e-3)


@pytest.mark.parametrize("shape", [(), (0,), (2, 3)])
@pytest.mark.parametrize("times", [[2.0], [2.0, 2.5, 3.0]])
def test_shapes(shape, times):
    u, x = heat(times), [0.2, 0.4]
    assert torch.allclose(u.sample(shape)(x), u.mean(x).expand(*shape, len(times), 2), atol=1e-8)
    assert u.rsample(shape)(x, rf.Gradient()).shape == (*shape, len(times), 2, 1)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_gradients_match_finite_differences(scheme):
    kernel, noise = rf.MaternKernel(nu=2.5, lengthscale=0.5), rf.MaternKernel(lengthscale=0.4)
    a = torch.tensor(0.7, requires_grad=True)
    u = heat(torch.linspace(0, 0.03, 8), 5, kernel=kernel, op=rf.Elliptic(a), noise=noise, scheme=scheme)

    def results(*_):
        return torch.cat([u.mean([0.3])[-1], u.variance([0.3])[-1]])

    assert torch.autograd.gradcheck(results, (a, kernel.raw_lengthscale, noise.raw_lengthscale), atol=1e-7)


def test_gradients_reach_drawn_paths():
    noise = rf.scaled(rf.MaternKernel(), 2.0)
    total = heat([0, 0.1, 0.2], initial=0.0, noise=noise).rsample((3,))([0.3]).square().sum()
    slope = torch.autograd.grad(total, noise.raw_outputscale)[0] / noise.raw_outputscale.sigmoid()
    assert slope.item() == pytest.approx(total.item() / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"times": [0, 0.2, 0.1]}, ValueError, "times"),
        ({"times": 0.1}, ValueError, "times"),
        ({"times": [0, math.inf]}, ValueError, "times"),
        ({"scheme": "leapfrog"}, ValueError, "scheme"),
        ({"initial": [1.0, 2.0]}, ValueError, "initial"),
        ({"op": rf.Laplacian()}, ValueError, "wrong sign"),
        ({"boundary": None}, ValueError, "boundary data are missing"),
        ({"kernel": rf.MaternKernel(nu=1.5)}, rf.SmoothnessError, "smoothness"),
    ],
)
def test_bad_problems_name_their_cause(change, error, words):
    with pytest.raises(error, match=words):
        heat(**{"times": [0, 0.1], **change})


def test_too_many_samples_are_refused():
    with pytest.raises(rf.ToleranceError, match="memory"):
        heat([0, 0.1]).sample((10**9,))
