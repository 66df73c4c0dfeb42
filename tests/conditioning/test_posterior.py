import copy
import pickle

import gpytorch
import mpmath
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

import torchrf as rf
from tests.conditioning.reference import array, assert_near, krige, linear, matern32
from torchrf.conditioning.solvers import system, variances
from torchrf.matrices.tiled import Tiles

pytestmark = pytest.mark.usefixtures("double")


def kernel(nu=1.5, lengthscale=0.3):
    return rf.scaled(rf.MaternKernel(nu=nu, lengthscale=lengthscale), 2.0)


def rbf(lengthscale):
    return gpytorch.kernels.RBFKernel().initialize(lengthscale=lengthscale)


DRIFTS = {
    "none": (None, None),
    "ordinary": (0, lambda x: np.ones((len(x), 1))),
    "universal": (1, linear),
    "external": (lambda x: torch.stack([x[:, 0] ** 0, x[:, 0].exp()], 1), lambda x: linear(np.exp(x[:, :1]))),
}


@pytest.mark.parametrize("dim", [1, 3])
@pytest.mark.parametrize("drift", DRIFTS)
@pytest.mark.parametrize("noise", [0.0, 0.1, np.linspace(0, 0.5, 12)], ids=["exact", "one", "each"])
def test_matches_the_saddle_point_system(dim, drift, noise, dtype):
    x, y, t = (
        torch.rand(12, dim, dtype=dtype),
        torch.randn(2, 3, 12, dtype=dtype),
        torch.rand(7, dim, dtype=dtype),
    )
    post = rf.condition(kernel(), rf.Observation(x, y, noise=noise), drift=DRIFTS[drift][0])
    expected = krige(matern32, x, y, t, noise, DRIFTS[drift][1])
    results = post.mean(t), post.covariance(t), post.log_likelihood()
    accuracy = 1e-8 if dtype == torch.float64 else 2e-7
    for result, truth in zip(results, expected, strict=True):
        assert result.dtype == dtype
        assert_near(result, truth, accuracy * np.abs(truth).max())
    assert_near(post.variance(t), expected[1].diagonal(), accuracy * expected[1].max())
    assert_near(post.covariance(t[:2], t[2:]), expected[1][:2, 2:], accuracy * expected[1].max())


@pytest.mark.parametrize("nu", [0.5, 1.2, 2.5])
def test_matches_scikit_learn(nu):
    x, y, t = (
        np.random.default_rng(0).random((40, 2)),
        np.sin(np.arange(40.0)),
        torch.rand(9, 2).cpu().numpy(),
    )
    peer = GaussianProcessRegressor(2.0 * sk.Matern([0.2, 0.5], nu=nu), alpha=0.05, optimizer=None).fit(x, y)
    post = rf.condition(kernel(nu, [0.2, 0.5]), rf.Observation(x, y, noise=0.05))
    mean, covariance = peer.predict(t, return_cov=True)
    assert_near(post.mean(t), mean, 1e-8)
    assert_near(post.covariance(t), covariance, 1e-8)
    assert_near(post.log_likelihood(), peer.log_marginal_likelihood_value_, 1e-7)


def test_values_and_gradients_match_gpytorch():
    x, y, t = torch.rand(6, 2), torch.randn(6, 3), torch.rand(4, 2)
    joint = gpytorch.kernels.RBFKernelGrad().initialize(lengthscale=0.4)
    gram, cross = joint(x).to_dense() + 0.01 * torch.eye(18), joint(t, x).to_dense()
    weights = torch.linalg.solve(gram, cross.T).T
    mean, covariance = (weights @ y.flatten()).reshape(4, 3), joint(t).to_dense() - weights @ cross.T
    data = rf.Observation(x, y[:, 0], noise=0.01), rf.Observation(x, y[:, 1:], rf.Gradient(), noise=0.01)
    post = rf.condition(rbf(0.4), *data)
    assert_near(post.mean(t), mean[:, 0], 1e-9)
    assert_near(post.mean(t, rf.Gradient()), mean[:, 1:], 1e-9)
    assert_near(post.variance(t, rf.Gradient()), covariance.diagonal().reshape(4, 3)[:, 1:], 1e-9)
    assert_near(post.covariance(t, t, None, rf.Partial((0, 1))), covariance[::3, 2::3], 1e-9)
    assert_near(post.covariance(t, op1=rf.Partial((1, 0))), covariance[1::3, 1::3], 1e-9)


@pytest.mark.parametrize("drift", [None, 2])
def test_every_kind_of_observation_is_honoured(drift):
    operators = [
        None,
        rf.Directional(torch.randn(8, 2)),
        rf.Laplacian() * (lambda x: 1 + x[:, 0]),
        rf.Average(0.1 * torch.randn(5, 2)),
    ]
    data = [rf.Observation(torch.rand(8, 2), torch.randn(8), op) for op in operators]
    post = rf.condition(kernel(3.5), *data, mean=lambda x: x.sum(1).sin(), drift=drift)
    for item in data:
        assert_near(post.mean(item.x, item.op), item.y, 1e-8)
        variance = post.variance(item.x, item.op)
        assert variance.min() >= 0
        assert variance.max() < 1e-10


def test_block_average_matches_explicit_quadrature():
    x, y, t, offsets = torch.rand(5, 2), torch.randn(5), torch.rand(3, 2), 0.1 * torch.randn(4, 2)
    spots = array((x[:, None] + offsets).flatten(0, 1))
    mixing = np.kron(np.eye(5), np.full(4, 0.25))
    expected = (
        matern32(array(t), spots)
        @ mixing.T
        @ np.linalg.solve(mixing @ matern32(spots, spots) @ mixing.T, array(y))
    )
    assert_near(rf.condition(kernel(), rf.Observation(x, y, rf.Average(offsets))).mean(t), expected, 1e-10)


def test_poisson_equation_by_collocation():
    square = rf.Box([0, 0], [1, 1])
    inside, edge, t = square.interior(150), square.boundary(48), torch.rand(50, 2)

    def truth(x):
        return (torch.pi * x).sin().prod(1)

    equation = rf.Observation(inside, 2 * torch.pi**2 * truth(inside), -rf.Laplacian())
    post = rf.condition(rbf(0.4), equation, rf.Observation(edge, torch.zeros(len(edge))))
    assert post.report.condition > 1e12
    assert_near(post.mean(t), truth(t), 1e-5)


@pytest.mark.parametrize(
    "mean",
    [3.0, lambda x: x @ torch.tensor([1.0, 2.0], dtype=torch.float32), gpytorch.means.LinearMean(2).float()],
    ids=["number", "float32 function", "module"],
)
def test_prior_mean(mean):
    x, y, t = torch.rand(9, 2), torch.randn(9), torch.rand(5, 2)
    prior = (
        (lambda p: mean(p.float().cpu()).to(p)) if callable(mean) else (lambda p: torch.full((len(p),), mean))
    )
    post = rf.condition(kernel(), rf.Observation(x.cpu(), y.cpu()), mean=mean)
    assert_near(post.mean(t), array(prior(t)) + krige(matern32, x, y - prior(x), t)[0], 1e-5)


def test_a_drift_is_reproduced_far_from_the_data():
    def truth(x):
        return 1 + x[:, 0] * x[:, 1] - x[:, 1] ** 2

    x, far = torch.rand(15, 2), 20 * torch.randn(4, 2)
    post = rf.condition(kernel(2.5), rf.Observation(x, truth(x)), drift=2)
    assert_near(post.mean(far), truth(far), 1e-8)
    assert_near(post.mean(far, rf.Laplacian()), -2.0, 1e-9)


@pytest.mark.parametrize("drift", [None, 1])
def test_batched_kernels_and_data_sets_broadcast(drift):
    batched = rf.MaternKernel(nu=1.5, batch_shape=torch.Size([2]))
    batched.lengthscale = torch.tensor([0.2, 0.6]).reshape(2, 1, 1)
    x, y, t = torch.rand(9, 2), torch.randn(3, 1, 9), torch.rand(4, 2)
    post = rf.condition(batched, rf.Observation(x, y, noise=0.1), drift=drift)
    for member, length in enumerate([0.2, 0.6]):
        expected = krige(
            lambda a, b, ell=length: matern32(a, b, ell, 1), x, y[:, 0], t, 0.1, drift and linear
        )
        assert_near(post.mean(t)[:, member], expected[0], 1e-10)
        assert_near(post.variance(t)[member], expected[1].diagonal(), 1e-10)
        assert_near(post.log_likelihood()[:, member], expected[2], 1e-9)


def test_grids_and_empty_queries_keep_their_shape():
    post = rf.condition(kernel(), rf.Observation(torch.rand(9, 2), torch.randn(3, 9)), drift=0)
    grid = rf.Grid((4, 5))
    assert post.mean(grid, rf.Gradient()).shape == (3, 4, 5, 2)
    assert_near(post.variance(grid).flatten(), post.variance(grid.points), 0)
    assert post.mean(torch.empty(0, 2)).shape == (3, 0)
    assert post.variance(torch.empty(0, 2)).shape == (0,)


def test_no_data_leave_the_prior():
    post = rf.condition(kernel(), rf.Observation(torch.empty(0, 1), torch.empty(0)), mean=1.5)
    assert_near(post.mean([0.5]), 1.5, 0)
    assert_near(post.variance([0.5]), 2.0, 1e-14)


def test_as_many_points_as_drift_functions():
    post = rf.condition(kernel(), rf.Observation([0.0, 1.0], [1.0, 3.0]), drift=1)
    assert_near(post.mean([0.25]), 1.5, 1e-12)
    assert_near(post.variance([0.25]), krige(matern32, [[0], [1]], [1, 3], [[0.25]], 0, linear)[1][0], 1e-12)


def test_map_coordinates_and_pandas():
    x, y, t = np.random.default_rng(0).random((20, 2)), np.cos(np.arange(20.0)), array(torch.rand(5, 2))
    origin = np.array([500_000, 5_700_000])
    table = pd.DataFrame({"east": 100 * x[:, 0] + origin[0], "north": 100 * x[:, 1] + origin[1], "z": y})[
        ::-1
    ]
    post = rf.condition(kernel(1.5, 30.0), rf.Observation(table[["east", "north"]], table.z), drift=2)
    near = rf.condition(kernel(), rf.Observation(x, y), drift=2)
    assert_near(post.mean(100 * t + origin), near.mean(t), 1e-8)
    assert_near(post.log_likelihood(), near.log_likelihood(), 1e-7)


@pytest.mark.parametrize("blocks", [False, True])
@pytest.mark.parametrize("solver", [pytest.param("dense", marks=pytest.mark.slow), "iterative"])
def test_gradients_match_finite_differences(solver, blocks, monkeypatch):
    if blocks:
        for module in (system, variances):
            monkeypatch.setattr(
                module, "chunks", lambda count, *_: [slice(0, 1), slice(1, count)][: 1 + (count > 1)]
            )
        monkeypatch.setattr(Tiles, "_side", lambda self: 4 if self.symmetric else 1)
    prior, x = kernel(2.5), torch.rand(6, 2)
    slope = torch.rand(2, 2)

    def results(length, scale, y, noise, coefficient, t, solver=solver):
        data = (
            rf.Observation(x, y, noise=noise),
            rf.Observation(slope, y[:2], rf.Partial((1, 0)) * coefficient),
        )
        post = rf.condition(prior, *data, drift=1, solver=solver, tol=1e-12)
        return post.mean(t).sum() + post.variance(t).sum() + post.covariance(t)[0, 1] + post.log_likelihood()

    inputs = [torch.randn(6), torch.tensor(0.1), torch.tensor(1.5), torch.rand(3, 2)]
    inputs = [prior.base_kernel.raw_lengthscale, prior.raw_outputscale, *[t.requires_grad_() for t in inputs]]
    if solver == "dense":
        assert torch.autograd.gradcheck(results, inputs, fast_mode=True)
        assert torch.autograd.gradgradcheck(results, inputs, fast_mode=True)
        return
    # The differences are taken by the dense solver, which is many times quicker at this size.
    for tensor, gradient in zip(inputs, torch.autograd.grad(results(*inputs), inputs), strict=True):
        start, step, ends = tensor.detach().clone(), 1e-6 * torch.randn_like(tensor), []
        with torch.no_grad():
            for sign in (1, -1):
                tensor.copy_(start + sign * step)
                ends.append(results(*inputs, solver="dense").item())
            tensor.copy_(start)
        assert (gradient * step).sum().item() == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-4, abs=1e-12)


def test_follows_the_kernel_and_can_be_differentiated_again_and_again():
    prior, x, y = kernel(), torch.rand(10, 1), torch.randn(10)
    post = rf.condition(prior, rf.Observation(x, y, noise=0.1))
    slopes = [torch.autograd.grad(post.log_likelihood(), prior.raw_outputscale)[0] for _ in range(2)]
    assert slopes[0] == slopes[1] != 0
    prior.base_kernel.lengthscale = 0.7
    assert_near(post.mean(x), krige(lambda a, b: matern32(a, b, 0.7), x, y, x, 0.1)[0], 1e-10)
    prior.base_kernel.nu = 0.5
    assert_near(post.mean(x), rf.condition(prior, *post.observations).mean(x), 0)


def test_factorises_once_and_copies_its_data(monkeypatch):
    x, y, t = torch.rand(10, 1), torch.randn(4, 10), torch.rand(3, 1)
    post = rf.condition(kernel(), rf.Observation(x, y, noise=0.1))
    before = post.mean(t)
    monkeypatch.setattr(torch.linalg, "cholesky_ex", None)
    x.zero_(), y.zero_()
    post.variance(t), post.log_likelihood()
    assert torch.equal(post.mean(t), before)


def test_inference_mode_and_autocast_leave_no_trace():
    prior, data, t = kernel(), rf.Observation(torch.rand(10, 1), torch.randn(10), noise=0.1), torch.rand(3, 1)
    with torch.inference_mode(), torch.autocast("cpu"):
        post = rf.condition(prior, data, drift=1)
        inside = post.mean(t)
    outside = post.mean(t)
    (outside.sum() + post.variance(t).sum()).backward()
    assert torch.equal(inside, outside)
    assert prior.raw_outputscale.grad != 0


def test_function_transforms():
    post = rf.condition(kernel(2.5), rf.Observation(torch.rand(10, 2), torch.randn(10)), drift=1)
    t = torch.rand(3, 2)
    slopes = torch.func.vmap(torch.func.grad(lambda point: post.mean(point[None])[0]))(t)
    assert_near(slopes, post.mean(t, rf.Gradient()), 1e-9)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_copies(duplicate, solver):
    data, t = rf.Observation(torch.rand(10, 2), torch.randn(10)), torch.rand(3, 2)
    post = rf.condition(kernel(), data, mean=1.0, drift=1, solver=solver)
    expected = post.mean(t)
    assert torch.equal(duplicate(post).mean(t), expected)


@given(
    st.integers(0, 10**6), st.integers(1, 3), st.sampled_from([0.5, 1.5, 4.0]), st.sampled_from([None, 0, 1])
)
def test_more_data_never_raise_the_variance(seed, dim, nu, drift):
    generator = np.random.default_rng(seed)
    x, t = generator.random((14, dim)), generator.random((6, dim))
    few, many = (
        rf.condition(kernel(nu), rf.Observation(x[:n], x[:n, 0], noise=1e-3), drift=drift) for n in (8, 14)
    )
    assert (many.variance(t) >= 0).all()
    assert (many.variance(t) <= few.variance(t) + 1e-10).all()


def test_ill_conditioned_system_matches_exact_arithmetic():
    x, t = np.linspace(0, 1, 30), np.linspace(0.01, 0.99, 7)
    post = rf.condition(rbf(0.3), rf.Observation(x, np.sin(5 * x)))
    with mpmath.workdps(120):
        gram, cross = (
            mpmath.matrix(
                [[mpmath.exp(-((mpmath.mpf(a) - b) ** 2) / mpmath.mpf("0.18")) for b in x] for a in p]
            )
            for p in (x, t)
        )
        exact = cross * mpmath.lu_solve(gram, mpmath.matrix([mpmath.sin(5 * mpmath.mpf(a)) for a in x]))
    assert 0 < post.report.jitter < 1e-13
    assert_near(post.mean(t), [float(value) for value in exact], 1e-7)
    assert_near(post.variance(t), 0.0, 1e-13)


def test_says_when_an_ill_conditioned_system_misses_the_data():
    with pytest.warns(rf.AccuracyWarning, match="jitter of .* misses the data by .* rows"):
        rf.condition(rbf(0.3), rf.Observation(torch.linspace(0, 1, 30), torch.randn(30)))


@pytest.mark.parametrize("drift", [None, 1])
def test_equal_repeats_count_once(drift):
    x, y, t = torch.rand(8, 2), torch.randn(8), torch.rand(5, 2)
    slope = rf.Observation(x[:2], y[2:4], rf.Partial((0, 1)))
    once = rf.condition(kernel(), rf.Observation(x, y), slope, drift=drift)
    again = rf.condition(
        kernel(), rf.Observation(x, y), slope, rf.Observation(x[:5], y[:5]), slope, drift=drift
    )
    assert (again.report.repeats, again.report.jitter) == (7, 0)
    assert_near(again.mean(t), once.mean(t), 1e-11)
    assert_near(again.log_likelihood(), once.log_likelihood(), 1e-10)


def test_noisy_repeats_are_averaged():
    twice = rf.condition(kernel(), rf.Observation([0.5, 0.5], [1.0, 3.0], noise=0.2))
    assert_near(
        twice.mean([0.4]), rf.condition(kernel(), rf.Observation([0.5], [2.0], noise=0.1)).mean([0.4]), 1e-13
    )


LINE = [[0.1 * i, 5_700_000 + 0.3 * i] for i in range(6)]


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        (([0.0, 1, 2, 1], [0.0, 1, 2, 3]), {}, ValueError, "rows 1 and 3.*noise"),
        (([0.0, 1, 2], [0.0, np.nan, 1]), {}, ValueError, "y holds NaN.*row 1"),
        (([0.0, np.inf], [0.0, 1]), {}, ValueError, "x must be finite"),
        (([0.0, 1, 2], [0.0, 1]), {}, ValueError, "y must have shape"),
        (([0.0, 1], [[0.0], [1]]), {}, ValueError, "y must have shape"),
        (([0.0, 1], [0.0, 1], None, [0.1, -1]), {}, ValueError, "noise .* negative.*row 1"),
        (([0.0, 1], [0.0, 1], None, [0.1] * 3), {}, ValueError, "noise must be one"),
        (([0.0, 1], [0.0, 1], 0.1), {}, TypeError, "op must be"),
        (([0.0], [0.0], rf.Partial((2,))), {}, rf.SmoothnessError, "smoothness"),
        ((LINE, range(6)), {"drift": 1}, ValueError, "cannot determine the drift.*collinear"),
        (([0.0, 1], [0.0, 1]), {"drift": 2}, ValueError, "too few"),
        (([0.0, 1], [0.0, 1], rf.Partial((1,))), {"drift": 0}, ValueError, "cannot determine the drift"),
        (([0.0, 1], [0.0, 1]), {"drift": -1}, ValueError, "drift"),
        (([0.0, 1], [0.0, 1]), {"drift": "linear"}, TypeError, "drift"),
        (([0.0, 1], [0.0, 1]), {"drift": lambda x: x.T}, ValueError, "drift must map"),
        (([0.0, 1], [0.0, 1]), {"mean": [1.0, 2.0]}, ValueError, "mean must be"),
        (([0.0, 1], [0.0, 1]), {"solver": "lu"}, ValueError, "solver"),
        (([0.0, 1], [0.0, 1]), {"solver": "dense", "memory_limit": 10}, rf.MemoryLimitError, "memory_limit"),
    ],
)
def test_bad_input(arguments, options, error, message):
    with pytest.raises(error, match=message):
        rf.condition(kernel(), rf.Observation(*arguments), **options)


def test_bad_combinations():
    data = rf.Observation([0.0, 1.0], torch.zeros(3, 2))
    with pytest.raises(ValueError, match="at least one observation"):
        rf.condition(kernel())
    with pytest.raises(TypeError, match="Observation"):
        rf.condition(kernel(), torch.rand(2), torch.rand(2))
    with pytest.raises(ValueError, match="one dimension"):
        rf.condition(kernel(), data, rf.Observation([[0.0, 1.0]], [1.0]))
    with pytest.raises(ValueError, match="must broadcast"):
        rf.condition(kernel(), data, rf.Observation([0.5], torch.zeros(2, 1)))
    with pytest.raises(ValueError, match="x must have shape"):
        rf.condition(kernel(), data).mean(torch.rand(3, 2))
    with pytest.raises(ValueError, match="not positive definite"):
        rf.condition(Indefinite(), data)


class Indefinite(gpytorch.kernels.Kernel):
    def forward(self, x1, x2, diag=False, **params):
        return 1 + self.covar_dist(x1, x2, diag=diag)


def test_the_variances_of_many_targets_are_those_of_a_few(double):
    x, targets, kernel = torch.rand(600, 2), torch.rand(5000, 2), rf.MaternKernel(0.5, 0.2)
    post = rf.condition(kernel, rf.Observation(x, x.sum(1)), drift=1)
    many, few = (
        post.variance(torch.cat([x, targets]))[590:650],
        post.variance(torch.cat([x[590:], targets[:50]])),
    )
    torch.testing.assert_close(many, few, rtol=0, atol=1e-12)
    torch.testing.assert_close(*(torch.autograd.grad(v.sum(), kernel.raw_lengthscale) for v in (many, few)))


@pytest.mark.parametrize("drift", [None, 0, lambda x: torch.cat([x**0, x.exp()], 1)])
def test_the_implied_drift_follows_a_replaced_kernel(double, drift):
    data, t = rf.Observation(torch.rand(8), 5 + torch.randn(8)), torch.linspace(-1, 2, 9)
    whole = rf.scaled(rf.PolyharmonicKernel(3), 2.0)
    post = rf.condition(whole, data, drift=drift)
    field = post.field(t[:, None])
    for part in (rf.MaternKernel(1.5, 0.3), rf.PolyharmonicKernel(3)):
        whole.base_kernel = part
        fresh = rf.condition(rf.scaled(part, 2.0), data, drift=drift)
        assert_near(post.mean(t), fresh.mean(t), 1e-9)
        assert_near(post.log_likelihood(), fresh.log_likelihood(), 1e-9)
        field.sample()
        assert_near(field.covariance(t), fresh.covariance(t), 1e-3 * fresh.variance(t).max().item())
