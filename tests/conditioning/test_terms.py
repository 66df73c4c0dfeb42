"""The posterior of one term of a sum, against the textbook's saddle-point system."""

import copy
import functools

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchrf as rf
from tests.conditioning.reference import array, assert_near, linear, matern32

rng = np.random.default_rng(0)
X, T, C, CT = rng.random((25, 2)), rng.random((6, 2)), rng.random(25), rng.random(6)
Y = np.sin(5 * X).sum(1) + C
LONG, SHORT = functools.partial(matern32, lengthscale=1.0), functools.partial(matern32, lengthscale=0.25)


def matern(lengthscale):
    return rf.scaled(rf.MaternKernel(nu=1.5, lengthscale=lengthscale), 2.0).double()


def textbook(term, whole, design, t=T, y=Y, x=X):
    size, t = design.shape[1], array(t)
    matrix = np.block([[whole(x, x) + 0.01 * np.eye(25), design], [design.T, np.zeros((size, size))]])
    weights = term(t, x) @ np.linalg.inv(matrix)[:25, :25]
    return weights @ y, term(t, t) - weights @ term(x, t)


def assert_paths(field, mean, covariance, tol):
    z = torch.eye(field.num_coefficients + 1, dtype=torch.float64)[:, 1:]
    values = array(torch.cat([field.path(some).values().flatten(1) for some in z.split(512)]))
    assert_near(values[0], mean, 1e-6)
    assert_near((values[1:] - mean).T @ (values[1:] - mean), covariance, tol * covariance.max())


def both(a, b):
    return LONG(a, b) + SHORT(a, b)


def posterior(kernel, **options):
    return rf.condition(kernel, rf.Observation(X, Y, noise=0.01), **options)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_terms_and_drift_add_up_to_the_mean(solver):
    kernel, data = matern(1.0) + matern(0.25), rf.Observation(X, Y, noise=0.01, covariates=C)
    post = rf.condition(kernel, data, mean=3.0, drift=1, solver=solver)
    total = 3 + np.c_[linear(T), CT] @ array(post.drift_coefficients)
    for part, own in zip(kernel.kernels, (LONG, SHORT), strict=True):
        term, (mean, covariance) = post.term(part), textbook(own, both, np.c_[linear(X), C], y=Y - 3)
        assert_near(term.mean(T), mean, 1e-6)
        assert_near(term.variance(T), covariance.diagonal(), 1e-6)
        assert_near(term.covariance(T[:2], T), covariance[:2], 1e-6)
        total = total + array(term.mean(T))
    assert_near(post.mean(T, covariates=CT), total, 1e-10)


def test_nested_sums_carry_their_scales():
    a, b, c = matern(1.0), matern(0.25), matern(0.25)
    inner = a + b
    post = posterior(rf.scaled(inner, 4.0).double() + c)

    def whole(x, y):
        return 4 * both(x, y) + SHORT(x, y)

    for term, own in [
        (b, lambda x, y: 4 * SHORT(x, y)),
        (b.base_kernel, lambda x, y: 4 * SHORT(x, y)),
        (inner, lambda x, y: 4 * both(x, y)),
        (c + a, lambda x, y: 4 * LONG(x, y) + SHORT(x, y)),
        (post.kernel, whole),
    ]:
        mean, covariance = textbook(own, whole, X[:, :0])
        assert_near(post.term(term).mean(T), mean, 1e-6)
        assert_near(post.term(term).covariance(T), covariance, 1e-6)


def test_a_term_follows_a_batched_kernel():
    short = rf.MaternKernel(nu=1.5, batch_shape=torch.Size([2]))
    kernel = matern(1.0) + rf.scaled(short, 2.0).double()
    term = posterior(kernel, drift=1).term(kernel.kernels[0])
    short.lengthscale = torch.tensor([0.25, 1.0], dtype=torch.float64).view(2, 1, 1)
    for member, whole in enumerate([both, lambda x, y: 2 * LONG(x, y)]):
        mean, covariance = textbook(LONG, whole, linear(X))
        assert_near(term.mean(T)[member], mean, 1e-6)
        assert_near(term.variance(T)[member], covariance.diagonal(), 1e-6)


def test_beside_an_intrinsic_term():
    spline, rough = rf.PolyharmonicKernel(3).double(), matern(0.25)
    post = posterior(spline + rough)
    mean, covariance = textbook(SHORT, lambda x, y: cdist(x, y) ** 3 + SHORT(x, y), linear(X))
    assert_near(post.term(rough).variance(T), covariance.diagonal(), 1e-6)
    assert_near(
        post.term(spline).mean(T),
        array(post.mean(T)) - mean - linear(T) @ array(post.drift_coefficients),
        1e-6,
    )
    for method in ("variance", "covariance", "field"):
        with pytest.raises(ValueError, match="only up to a polynomial of degree 1"):
            getattr(post.term(spline), method)(T)


def test_what_is_not_a_term():
    a, b, c = matern(1.0), matern(0.25), matern(0.5)
    post = posterior(a * b + c + rf.scaled(c, 2.0))
    for term, message in [(a, "inside a product"), (copy.deepcopy(c), "not a copy"), (c, "in 2 terms")]:
        with pytest.raises(ValueError, match=message):
            post.term(term)
    with pytest.raises(TypeError, match=r"kernels\[0\]"):
        post.term(0)


@pytest.mark.parametrize(
    ("method", "solver"),
    [("fft", "dense"), ("newton", "dense"), ("cholesky", "dense"), ("newton", "iterative")],
)
def test_paths_of_a_term(method, solver, tmp_path):
    kernel, grid = matern(1.0) + matern(0.25), rf.Grid((5, 4), dtype=torch.float64)
    data = rf.Observation(X, Y, noise=0.01, covariates=C)
    term = rf.condition(kernel, data, mean=3.0, drift=1, solver=solver).term(kernel.kernels[1])
    mean, covariance = textbook(SHORT, both, np.c_[linear(X), C], grid.points, Y - 3)
    field = term.field(grid, method=method, tol=0.02)
    assert_paths(field, mean, covariance, 0.02)
    paths = field.sample((2,))
    for name, item in [("term", term), ("paths", paths)]:
        rf.save(item, tmp_path / name)
    assert_near(rf.load(tmp_path / "term").mean(grid).flatten(), mean, 1e-6)
    assert torch.equal(rf.load(tmp_path / "paths").values(), paths.values())


@pytest.mark.parametrize("solver", ["dense", "iterative"])
@pytest.mark.parametrize("repeated", [False, True])
def test_filtering_a_nugget(repeated, solver):
    """Some data lie on the nodes, where the nugget has a posterior mean. Readings at one point share it."""
    grid = rf.Grid((3, 3), dtype=torch.float64)
    t = array(grid.points)
    x = np.r_[X[:22], t[[1, 4, 4 if repeated else 5]]]
    kernel = matern(0.25) + rf.scaled(rf.NuggetKernel(), 0.5).double()
    post = rf.condition(kernel, rf.Observation(x, Y, noise=0.01, covariates=C), drift=0, solver=solver)

    def nugget(a, b):
        return 0.5 * (cdist(a, b) == 0)

    for part, own in zip(kernel.kernels, (SHORT, nugget), strict=True):
        mean, covariance = textbook(
            own, lambda a, b: SHORT(a, b) + nugget(a, b), np.c_[np.ones(25), C], t, x=x
        )
        assert_near(post.term(part).mean(t), mean, 1e-6)
        assert_near(post.term(part).covariance(t), covariance, 1e-6)
        assert_paths(post.term(part).field(grid.points, method="eigen"), mean, covariance, 1e-3)
