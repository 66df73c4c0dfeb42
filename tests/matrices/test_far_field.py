"""Means and variances on large maps, where distant data are interpolated."""

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from torch.autograd import forward_ad

import torchrf as rf
from tests.conditioning.reference import array, assert_near, krige, linear, matern32
from torchrf.conditioning.solvers import variances
from torchrf.covariance import Covariance
from torchrf.matrices import far_field
from torchrf.matrices.chebyshev import ChebyshevBox

pytestmark = pytest.mark.usefixtures("double")

DATA, TARGETS = 150, 2**14
SOME = slice(None, None, 37)


@pytest.fixture(autouse=True)
def few_data_are_enough(monkeypatch):
    """The boxes and strips that four times as many data would get."""
    monkeypatch.setattr(variances, "_FEWEST_DATA", DATA)
    monkeypatch.setattr(far_field, "_FEWEST_SOURCES", DATA)
    monkeypatch.setattr(far_field, "_SMALL_JOB", far_field._SMALL_JOB // 4)
    monkeypatch.setattr(far_field, "_STRIP", far_field._STRIP // 4)


@pytest.fixture
def share_of_pairs(monkeypatch):
    """Run a query, and also give the share of all pairs of a datum and a target at which it used the kernel."""
    entries, original = [], Covariance.__call__

    def counted(self, a, b):
        entries.append(len(a) * len(b))
        return original(self, a, b)

    def run(query, targets, *op):
        entries.clear()
        result = query(targets, *op)
        return result, sum(entries) / (DATA * result.shape[-1])

    monkeypatch.setattr(Covariance, "__call__", counted)
    return run


def data(dim=2):
    x = torch.rand(DATA, dim)
    return x, (5 * x).sin().sum(1) + 0.1 * torch.randn(DATA)


def rough():
    return rf.scaled(rf.MaternKernel(nu=0.5, lengthscale=0.1), 2.0)


def exponential(a, b):
    return 2 * np.exp(-10 * cdist(a, b))


def assert_like_numpy(mean, variance, kernel, x, y, t, **options):
    expected, covariance, _ = krige(kernel, x, y, t[SOME], **options)
    assert_near(mean[..., SOME], expected, 1e-9)
    assert_near(variance[SOME], covariance.diagonal(), 1e-9)
    np.testing.assert_allclose(array(variance[SOME]), covariance.diagonal(), rtol=1e-7, atol=1e-13)


def assert_like_a_small_query(post, mean, variance, t, op=None):
    expected = post.mean(t[SOME], op)
    assert_near(mean[SOME], expected, 1e-9 * expected.abs().max().item())
    torch.testing.assert_close(variance[SOME], post.variance(t[SOME], op), rtol=1e-7, atol=1e-14)


SHEAR = np.array([[2.0, 0.7], [-0.4, 1.0]])
CASES = {
    "ordinary, on a grid": (rough, exponential, 0, 0.0, lambda: rf.Grid((160, 128)).points),
    "simple, scattered": (rough, exponential, None, 0.0, lambda: 1.4 * torch.rand(TARGETS, 2) - 0.2),
    "on a line": (rough, exponential, 1, 0.0, lambda: torch.rand(TARGETS, 1) * torch.tensor([1.0, 0]) + 0.3),
    "at one point": (rough, exponential, 0, 0.0, lambda: torch.full((TARGETS, 2), 0.4)),
    "in one dimension": (rough, exponential, 1, 0.05, lambda: torch.rand(TARGETS, 1)),
    "a sum, sheared": (
        lambda: rf.AnisotropicKernel(
            rough() + rf.scaled(rf.MaternKernel(nu=1.5, lengthscale=0.3), 2.0), matrix=torch.tensor(SHEAR)
        ),
        lambda a, b: exponential(a @ SHEAR.T, b @ SHEAR.T) + matern32(a @ SHEAR.T, b @ SHEAR.T),
        1,
        0.02,
        lambda: torch.rand(2 * TARGETS, 2),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_maps_match_a_dense_solve_with_a_part_of_the_work(case, share_of_pairs):
    kernel, formula, drift, noise, make_targets = CASES[case]
    t = make_targets()
    x, y = data(t.shape[1])
    y = torch.stack([y, 3 - y.square()])
    post = rf.condition(kernel(), rf.Observation(x, y, noise=noise), drift=drift)
    (mean, for_mean), (variance, for_variance) = (
        share_of_pairs(post.mean, t),
        share_of_pairs(post.variance, t),
    )
    design = {None: None, 0: lambda x: np.ones((len(x), 1)), 1: linear}[drift]
    assert_like_numpy(mean, variance, formula, x, y, t, noise=noise, drift=design)
    assert max(for_mean, for_variance) < 0.9


def test_map_coordinates_repeats_and_an_external_drift(share_of_pairs):
    origin, (x, y), t = torch.tensor([500_000.0, 5_700_000.0]), data(), rf.Grid((128, 128)).points
    x, t = origin + 1024 * x, origin + 1024 * torch.cat([t, x])

    def drift(points):
        return torch.stack([points[:, 0] ** 0, (points[:, 0] / 100).sin().abs()], 1)

    kernel = rf.scaled(rf.MaternKernel(nu=0.5, lengthscale=102.4), 2.0)
    post = rf.condition(kernel, rf.Observation(x[:5], y[:5]), rf.Observation(x, y), drift=drift)
    variance, share = share_of_pairs(post.variance, t)
    options = {"drift": lambda points: array(drift(torch.tensor(points)))}
    assert_like_numpy(
        post.mean(t), variance, lambda a, b: exponential(a / 1024, b / 1024), x, y, t, **options
    )
    assert share < 0.9 and variance.min() >= 0
    assert_near(variance[-DATA:], 0, 1e-13)


def test_a_remote_datum_does_not_spoil_the_drift(share_of_pairs):
    (x, y), t = data(), rf.Grid((128, 128)).points
    x[0] += 300
    post = rf.condition(rough(), rf.Observation(x, y), drift=2)
    variance, share = share_of_pairs(post.variance, t)
    assert_like_a_small_query(post, post.mean(t), variance, t)
    assert share < 0.9


PIXEL = rf.Average(torch.tensor([[-0.04, 0.0], [0.03, 0.02]]))


@pytest.mark.parametrize("op", [rf.Partial((0, 1)), PIXEL], ids=["slope", "block"])
def test_operators_on_both_sides(op):
    (x, y), t = data(), rf.Grid((128, 128)).points
    wide = rf.Average(torch.tensor([[-0.3, 0.1], [0.2, -0.2]]))
    post = rf.condition(
        rf.MaternKernel(nu=1.5, lengthscale=torch.tensor([0.03, 0.06])),
        rf.Observation(x[:20], y[:20], op=rf.Partial((1, 0)), noise=1.0),
        rf.Observation(x[20:140], y[20:140], noise=0.1),
        rf.Observation(x[140:], y[140:], op=wide, noise=0.1),
    )
    assert_like_a_small_query(post, post.mean(t, op), post.variance(t, op), t, op)


@pytest.mark.parametrize(
    ("kernel", "noise"),
    [
        (lambda: rf.MaternKernel(nu=2.5, lengthscale=0.4), 1e-5),
        (lambda: rf.PolyharmonicKernel(1), 0.0),
        (lambda: gpytorch.kernels.RBFKernel().initialize(lengthscale=0.1), 1e-3),
        (lambda: rf.SphericalKernel(lengthscale=0.6), 0.0),
    ],
    ids=["rounding", "no prior variance", "truncation", "a kink far away"],
)
def test_what_cannot_be_interpolated_is_computed_directly(kernel, noise):
    (x, y), t = data(), rf.Grid((128, 128)).points
    # Beside a datum the variance is too small for the boxes to resolve.
    x[:8] = t[SOME][30::50][:8] + 1e-5
    post = rf.condition(kernel(), rf.Observation(x, y, noise=noise))
    assert_like_a_small_query(post, post.mean(t), post.variance(t), t)


@pytest.mark.parametrize("method", ["cholesky", "lanczos"])
def test_prior_paths_use_it_too(method, share_of_pairs):
    x, t = torch.cat([rf.Grid((2, 2)).points, torch.rand(DATA + 50, 2)]), rf.Grid((128, 128)).points
    f = rf.RandomField(rough(), x, method=method).sample((2,))
    wanted = f(t[SOME])
    values, share = share_of_pairs(f, t)
    assert_near(values[:, SOME], wanted, 1e-8)
    assert share < 0.9


def test_an_operator_that_varies_is_not_interpolated():
    (x, y), t = data(), torch.rand(TARGETS, 2)
    post = rf.condition(rough(), rf.Observation(x, y))
    op = rf.Identity() * (lambda points: points[:, 0].round() + 1)
    assert_near(post.mean(t, op)[SOME], post.mean(t[SOME]) * (t[SOME, 0].round() + 1), 1e-12)


@pytest.mark.parametrize("query", ["mean", pytest.param("variance", marks=pytest.mark.slow)])
def test_gradients_are_those_of_a_small_query(query):
    (x, y), t, kernel = data(), torch.rand(TARGETS, 2, requires_grad=True), rough()
    function = getattr(rf.condition(kernel, rf.Observation(x.requires_grad_(), y), drift=0), query)
    inputs = [x, t, *kernel.parameters()]
    large, small = (torch.autograd.grad(v.sum(), inputs) for v in (function(t)[SOME], function(t[SOME])))
    torch.testing.assert_close(large, small, rtol=1e-8, atol=1e-8)


def test_forward_mode_keeps_its_tangent():
    (x, y), t = data(), torch.rand(TARGETS, 2)
    post = rf.condition(rf.MaternKernel(nu=1.5, lengthscale=0.1), rf.Observation(x, y, noise=0.1))
    with torch.no_grad(), forward_ad.dual_level():
        along_x = forward_ad.make_dual(t, torch.tensor([1.0, 0]).repeat(TARGETS, 1))
        slope = forward_ad.unpack_dual(post.mean(along_x)).tangent
    assert_near(slope[SOME], post.mean(t[SOME], rf.Partial((1, 0))), 1e-9)


def test_float32_data_and_paths():
    torch.set_default_dtype(torch.float32)
    (x, y), grid = data(), rf.Grid((128, 128))
    post = rf.condition(rough(), rf.Observation(x, y))
    mean = post.mean(grid)
    assert mean.dtype == torch.float32
    assert_near(mean.flatten()[SOME], krige(exponential, x, y, grid.points[SOME])[0], 1e-5)
    f = post.field(grid, tol=0.05).sample((2,))
    assert_near(f.values().flatten(1)[:, SOME], f(grid.points[SOME]), 1e-3)


@given(st.integers(0, 2**16), st.integers(1, 2), st.floats(-3, 0), st.floats(-1, 1.5))
def test_a_box_knows_its_error(seed, dim, log_aspect, log_rate):
    random = np.random.default_rng(seed)
    points = torch.tensor(random.random((400, dim)) * [1, 10**log_aspect][:dim])
    sources, box = torch.tensor(random.normal(0.5, 1, (60, dim))), ChebyshevBox(points)
    far = sources[~box.is_near(sources, torch.zeros_like(sources))]
    table, exact = (torch.tensor(np.exp(-(10**log_rate) * cdist(far, at))) for at in (box.nodes(), points))
    error = (box.at_points(table, points) - exact).abs().amax(1)
    assert len(far) and error.max() < 1e-12
    assert (error <= box.error(table) + 1e-14).all()
