"""Points `(..., n, d)` against the same paths read one at a time. The methods' battery has each method."""

import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchrf as rf
from tests.battery import check_point_sets
from torchrf._core.point_sets import PointSets


def square():
    return rf.Box([0, 0], [1, 1])


def matern(lengthscale=0.4, **options):
    return rf.MaternKernel(3.5, lengthscale, **options)


@given(st.lists(st.tuples(st.integers(1, 3), st.sampled_from(["both", "paths", "points"])), max_size=4))
def test_every_path_meets_the_points_that_broadcasting_gives_it(axes):
    paths = [size if owner != "points" else 1 for size, owner in axes]
    weights = torch.randn(*paths, 2)
    x = torch.randn(*[size if owner != "paths" else 1 for size, owner in axes], 3, 2)
    sets, wanted = PointSets(paths, x.shape), (x * weights.unsqueeze(-2)).sum(-1)
    listed = sets.flatten(x, 1)
    for values in (
        sets.own(weights @ listed.T),
        sets.contract(weights, lambda rows: listed[rows].T),
        sets.one_by_one(lambda pick, rows: pick(weights) @ listed[rows].T),
    ):
        torch.testing.assert_close(sets.restore(values), wanted)


@pytest.mark.parametrize("method", ["fft", "newton", "fourier"])
@pytest.mark.parametrize("sets", [(3, 2), (2,), (3, 1), (1, 1), (2, 1, 2), (2, 1, 1)])
@pytest.mark.usefixtures("double")
def test_a_batch_of_kernels_with_a_mean(method, sets):
    kernel = matern(batch_shape=torch.Size([2]))
    kernel.lengthscale = torch.tensor([0.4, 0.6]).reshape(2, 1, 1)
    options = {"frequencies": 8} if method == "fourier" else {}
    mean = torch.tensor([1.0, 5.0])
    field = rf.RandomField(kernel, square(), mean=mean, method=method, tol=0.05, **options)
    f = field.sample((3,))
    check_point_sets(f, torch.rand(*sets, 4, 2))
    check_point_sets(f[:, 1], torch.rand(3, 4, 2))


OPERATORS = {
    "gradient": lambda: rf.Gradient(),
    "a function times": lambda: (lambda x: x[:, 0].exp()) * rf.Partial((0, 1)),
    "by point": lambda: torch.arange(4.0) * rf.Identity() + rf.Directional(torch.randn(4, 2)),
    "average": lambda: rf.Average(0.1 * torch.rand(4, 3, 2) - 0.05),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.usefixtures("double")
def test_operators(name):
    f = rf.RandomField(matern(), square(), derivatives=1, tol=0.05, method="fft").sample((2, 3))
    for sets in ((2, 3), (2, 1), (5, 1, 1)):
        check_point_sets(f, 0.1 + 0.8 * torch.rand(*sets, 4, 2), OPERATORS[name]())


def test_many_points_of_each_path(dtype):
    f = rf.RandomField(rf.MaternKernel(1.5, 0.3), rf.Box([0, 0], [1, 2], dtype=dtype)).sample((2, 5))
    x = torch.rand(5, 1000, 2, dtype=dtype)
    wanted = torch.stack([f[:, k](x[k]) for k in range(5)], 1)
    torch.testing.assert_close(f(x), wanted, rtol=0, atol=200 * torch.finfo(dtype).eps)


@pytest.mark.usefixtures("double")
def test_a_flow_moves_each_particle_through_its_own_field():
    f = rf.RandomField(rf.DivergenceFreeKernel(matern(), 2), square(), tol=0.05, derivatives=1).sample((3,))
    x = torch.rand(3, 4, 2)
    assert f(x).shape == (3, 4, 2) and f(x, rf.Divergence()).abs().max() < 1e-10
    check_point_sets(f, x)


@pytest.mark.parametrize("solver", ["dense", "iterative", "sparse"])
@pytest.mark.usefixtures("double")
def test_a_posterior_of_several_data_sets(solver):
    data = rf.Observation(torch.rand(20, 2), torch.randn(3, 20), noise=0.1, covariates=torch.rand(20))
    post = rf.condition(matern(), data, drift=1, mean=lambda x: x[:, 0] ** 2, solver=solver)
    x, covariates = torch.rand(2, 3, 4, 2), torch.rand(2, 3, 4)
    mean, variance = post.mean(x, covariates=covariates), post.variance(x, covariates=covariates)
    assert mean.shape == variance.shape == (2, 3, 4)
    for i, k in itertools.product(range(2), range(3)):
        torch.testing.assert_close(mean[i, k], post.mean(x[i, k], covariates=covariates[i, k])[k])
        torch.testing.assert_close(variance[i, k], post.variance(x[i, k], covariates=covariates[i, k]))
    with pytest.raises(ValueError, match=r"covariates must begin with the shape \(2, 3, 4\)"):
        post.mean(x, covariates=covariates.flatten())


@pytest.mark.parametrize("method", ["fft", "newton"])
@pytest.mark.usefixtures("double")
def test_posterior_paths_and_a_batch_of_kernels(method):
    kernel = matern(batch_shape=torch.Size([2]))
    kernel.lengthscale = torch.tensor([0.4, 0.6]).reshape(2, 1, 1)
    data, x = rf.Observation(torch.rand(6, 2), torch.randn(6), noise=0.1), torch.rand(3, 2, 4, 2)
    for post in (rf.condition(matern(), data, drift=0), rf.condition(kernel, data)):
        check_point_sets(post.field(square(), method=method, tol=0.05).sample((3,)), x[:, 0, None])
    torch.testing.assert_close(post.std(x)[2, 1], post.std(x[2, 1])[1])
    torch.testing.assert_close(post.mean(x, rf.Gradient())[2, 1], post.mean(x[2, 1], rf.Gradient())[1])


def test_each_path_costs_only_its_own_points():
    calls = []

    def profile(x):
        calls.append(len(x))
        return torch.cat([x, x.square()], 1)

    f = rf.RandomField.from_basis(profile, square(), validate=False).sample((50,))
    calls.clear()
    f(torch.rand(50, 7, 2))
    assert sum(calls) == 50 * 7


def test_bad_and_empty_sets():
    f = rf.RandomField(matern(), square()).sample((3,))
    with pytest.raises(
        ValueError, match=r"\(4, 5, 2\), whose leading axes \(4,\) do not broadcast against \(3,\)"
    ):
        f(torch.rand(4, 5, 2))
    with pytest.raises(ValueError, match=r"dimension 2.*\(3, 5, 3\)"):
        f(torch.rand(3, 5, 3))
    with pytest.raises(ValueError, match="finite"):
        f(torch.full((3, 5, 2), math.nan))
    with pytest.warns(rf.AccuracyWarning, match="outside"):
        f(torch.rand(3, 5, 2) + 1)
    assert f(torch.rand(3, 0, 2)).shape == (3, 0) and f(torch.rand(0, 1, 5, 2), None).shape == (0, 3, 5)


@pytest.mark.usefixtures("double")
def test_paths_on_a_sphere():
    grid = rf.LonLatGrid((6, 12))
    f = rf.RandomField(rf.MaternKernel(1.5, 0.8), grid, method="spherical_harmonics", tol=0.01).sample((2, 3))
    x = torch.nn.functional.normalize(torch.randn(3, 4, 3), dim=-1)
    check_point_sets(f, x)
