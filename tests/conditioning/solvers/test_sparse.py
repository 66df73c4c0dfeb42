import gpytorch
import pytest
import torch

import torchrf as rf
from tests.conditioning.reference import assert_near
from tests.conditioning.solvers.test_likelihood import design, drawn, matern
from torchrf.conditioning.solvers import solver
from torchrf.conditioning.solvers.sparse import prediction

pytestmark = pytest.mark.usefixtures("double")


@pytest.fixture(autouse=True)
def never_whole(monkeypatch):
    """Treat a thousand data as if they were too many to solve with at once."""
    monkeypatch.setattr(prediction, "_MOST_LEAVES", 0)


def layout(name, count):
    if name == "gap":
        x = layout("uniform", 2 * count)
        return x[(x - 0.5).norm(dim=1) > 0.3][:count]
    return (
        layout("uniform", count // 3).repeat(3, 1) if name == "repeats" else torch.tensor(design(name, count))
    )


def targets(x, count=60):
    """Among the data, on some, and far outside."""
    dim = x.shape[1]
    return torch.cat([torch.rand(count, dim), x[:3], 5 * torch.rand(4, dim) - 2])


def both(kernel, *observations, **options):
    return [rf.condition(kernel, *observations, solver=name, **options) for name in ("sparse", "dense")]


def assert_promise(mean, variance, exact_mean, exact_variance, floor=1e-10):
    assert (mean.shape, variance.shape) == (exact_mean.shape, exact_variance.shape)
    assert ((mean - exact_mean).abs() <= 0.05 * (exact_variance + floor).sqrt()).all()
    assert ((variance - exact_variance).abs() <= 0.03 * exact_variance + floor).all()


def compare(sparse, dense, x, *op, **given):
    found, exact = ([ask(x, *op, **given) for ask in (post.mean, post.variance)] for post in (sparse, dense))
    assert_promise(*found, *exact)


def small(count=500, noise=0.05, **options):
    x, kernel = layout("uniform", count), matern()
    return x, *both(kernel, rf.Observation(x, drawn(kernel, x, noise + 1e-12), noise=noise), **options)


class Cauchy(gpytorch.kernels.Kernel):
    def forward(self, x1, x2, diag=False, **_):
        return 1 / (1 + 30 * self.covar_dist(x1, x2, diag=diag, square_dist=True))


KERNELS = {
    "matern": lambda: matern(0.1),
    "rough": lambda: matern(nu=0.5),
    "smooth": lambda: rf.RBFKernel(lengthscale=0.15),
    "ard": lambda: rf.MaternKernel(lengthscale=[0.05, 0.5]),
    "sum": lambda: matern(0.5) + matern(0.02, 0.3, nu=0.5),
    "nugget": lambda: matern() + rf.scaled(rf.NuggetKernel(), 0.1),
    "nonstationary": lambda: rf.NonstationaryKernel(
        rf.MaternKernel(), lambda x: 0.1 + 0.2 * x[:, 0].square()
    ),
    "own": Cauchy,
}


@pytest.mark.parametrize(
    ("name", "kind", "noise", "drift"),
    [
        ("tracks", "matern", 0.01, 1),
        ("clusters", "rough", 0.01, 0),
        ("gap", "sum", 0.0, 1),
        ("uniform", "matern", 4.0, 0),
        ("uniform", "smooth", 0.01, None),
        ("uniform", "ard", 0.01, None),
        ("uniform", "nugget", 0.0, 0),
        ("repeats", "nugget", 0.01, 0),
        ("uniform", "nonstationary", 0.1, None),
        ("uniform", "own", 0.1, None),
        ("series", "rough", 0.01, 2),
        pytest.param("cube", "matern", 0.1, 0, marks=pytest.mark.slow),
    ],
)
@torch.no_grad()
def test_mean_and_variance_keep_the_promise(name, kind, noise, drift):
    x, kernel = layout(name, 6000 if name == "cube" else 900), KERNELS[kind]()
    sparse, dense = both(kernel, rf.Observation(x, drawn(kernel, x, noise + 1e-12), noise=noise), drift=drift)
    compare(sparse, dense, targets(x))
    report = sparse.report
    assert (report.solver, 0 < report.error <= 0.05, report.variance_error <= 0.03) == ("sparse", True, True)


@torch.no_grad()
def test_map_coordinates_covariates_data_sets_and_uneven_noise(dtype):
    x, noise, c = layout("uniform", 600), 10 ** (4 * torch.rand(600) - 4), torch.randn(600, 2)
    y = 1e3 * (drawn(matern(), x, noise, (3,)) + 2 * c[:, 0] + x[:, 1])
    x, new = ((1e4 * points + 5e6).to(dtype) for points in (x, targets(x)))
    data = rf.Observation(x, y.to(dtype), noise=(1e6 * noise).to(dtype), covariates=c.to(dtype))
    sparse, dense = both(matern(3e3, 2e6), data, drift=1)
    compare(sparse, dense, new, covariates=torch.randn(len(new), 2, dtype=dtype))
    assert sparse.drift_coefficients.dtype == dtype
    assert torch.allclose(sparse.drift_coefficients, dense.drift_coefficients, rtol=1e-4)


@pytest.mark.parametrize("fault", ["offset", "step", "last of many"])
@torch.no_grad()
def test_data_that_the_kernel_fits_badly(fault):
    x, kernel = layout("gap", 1200), matern(0.3)
    y = drawn(kernel, x, 0.01) + {"offset": 300, "step": 100 * (x[:, 0] > 0.5)}.get(fault, 0)
    if fault == "last of many":
        y = torch.cat([y.expand(20, -1), 30 * torch.randn(1, len(x))])
    compare(*both(kernel, rf.Observation(x, y, noise=0.01)), targets(x, 200))


@pytest.mark.parametrize(("noise", "single"), [(0.05, True), (1e-8, False)])
@torch.no_grad()
def test_single_precision_is_taken_only_where_it_is_harmless(noise, single):
    x, kernel = layout("uniform", 1200), matern(0.2)
    data = rf.Observation(x + 1e6, drawn(kernel, x, noise) + 1e6, noise=noise)
    sparse, dense = both(kernel, data, drift=0)
    compare(sparse, dense, torch.cat([torch.rand(100, 2), x[:200]]) + 1e6)
    tiles = sparse._kriging.solver.sparse_cache.kept[0].plan.tiles
    assert any(tile.centre is not None for tile in tiles) == single


@pytest.mark.parametrize("kind", ["rough", "sum"])
@torch.no_grad()
def test_each_estimator_of_the_drift_is_unbiased_and_knows_its_error(kind):
    x, kernel = layout("clusters", 1500), KERNELS[kind]()
    post = rf.condition(kernel, rf.Observation(x, x[:, 0], noise=0.01), drift=1, solver="sparse")
    model, gram = post._kriging.system().model, kernel(x).to_dense() + 0.01 * torch.eye(len(x))
    solved = torch.linalg.solve(gram, model.design)
    exact = solved @ torch.linalg.inv(model.design.mT @ solved)
    for size in (32, 48):
        estimator = model.estimator(size)
        error = estimator.weights - exact
        assert_near(estimator.weights.mT @ model.design, torch.eye(3), 1e-9)
        assert ((error.mT @ gram @ error).diagonal() <= estimator.excess.diagonal()).all()
    assert (estimator.excess.diagonal() < 0.1**2 * estimator.covariance.diagonal()).all()


@torch.no_grad()
def test_an_intrinsic_kernel_and_noise_free_repeats():
    x = layout("repeats", 1200)
    sparse, dense = both(rf.PolyharmonicKernel(2), rf.Observation(x, (3 * x).sin().sum(1)))
    compare(sparse, dense, targets(x)[:60])
    assert sparse.report.repeats == 800


@torch.no_grad()
def test_terms_slopes_and_covariance():
    x, kernel = (
        layout("uniform", 600),
        matern(0.5, nu=2.5) + matern(0.1, 0.2) + rf.scaled(rf.NuggetKernel(), 0.05),
    )
    sparse, dense = both(kernel, rf.Observation(x, drawn(kernel, x, 0.01), noise=0.01), drift=0)
    new = targets(x, 10)
    for term in kernel.kernels:
        compare(sparse.term(term), dense.term(term), new)
    compare(sparse.term(kernel.kernels[0]), dense.term(kernel.kernels[0]), new, rf.Gradient())
    new = 0.1 * torch.rand(20, 2)
    found, std = sparse.covariance(new), dense.std(new)
    assert_near((found - dense.covariance(new)) / std / std[:, None], 0, 0.03)
    assert torch.linalg.eigvalsh(found).min() > 0


@pytest.mark.parametrize(("folds", "noise"), [(None, 0.05), (None, 0.0), (2, 0.05), ("blocks", 0.05)])
@torch.no_grad()
def test_cross_validation(folds, noise):
    x, *posteriors = small(noise=noise, drift=1)
    found, exact = (post.cross_validate(x[:, 0] > 0.3 if folds == "blocks" else folds) for post in posteriors)
    assert_promise(found.mean, found.variance, exact.mean, exact.variance)


def test_gradients_are_the_dense_ones():
    x, kernel, new = layout("uniform", 400), matern(), torch.rand(4, 2, requires_grad=True)
    y, noise = drawn(kernel, x, 0.05).requires_grad_(), torch.tensor(0.05, requires_grad=True)
    posteriors = both(kernel, rf.Observation(x, y, noise=noise), drift=0)
    totals = [
        (post.mean(new) + 10 * post.variance(new)).sum() + post.drift_coefficients[0] for post in posteriors
    ]
    gradients = [torch.autograd.grad(total, [new, y, noise, *kernel.parameters()]) for total in totals]
    for found, exact in zip(*gradients, strict=True):
        assert (found - exact).norm() < 0.05 * exact.norm()


@pytest.mark.parametrize("kind", ["grid", "points"])
@torch.no_grad()
def test_paths_have_the_posterior_mean_and_covariance(kind):
    _, sparse, dense = small(400, drift=0)
    domain = rf.Grid((6, 6)) if kind == "grid" else rf.PointSet(torch.rand(30, 2))
    field, new = sparse.field(domain, tol=0.01), domain.points
    paths, std = field.sample((1500,)).values().flatten(1), dense.std(new)
    centre = field.path(torch.zeros(field.num_coefficients)).values().flatten()
    assert_near((centre - dense.mean(new)) / std, 0, 0.05)
    # Five standard errors.
    assert_near((paths.mT.cov() - dense.covariance(new)) / std / std[:, None], 0, 0.18)


@torch.no_grad()
def test_saving_and_following_the_kernel(tmp_path):
    x, sparse, dense = small(drift=0)
    new = targets(x, 5)
    rf.save(sparse, tmp_path / "post.trf")
    loaded = rf.load(tmp_path / "post.trf")
    assert torch.equal(loaded.variance(new), sparse.variance(new))
    assert torch.equal(loaded.mean(new), sparse.mean(new))
    sparse.kernel.base_kernel.lengthscale = 0.1
    compare(sparse, dense, new)
    assert sparse.mean(new[:0]).shape == sparse.variance(new[:0]).shape == (0,)


@torch.no_grad()
def test_a_set_that_is_too_small_warns_with_its_error():
    x, _, dense = small(noise=0.0)
    sparse = rf.condition(dense.kernel, *dense.observations, solver="sparse", memory_limit=2e6)
    with pytest.warns(rf.AccuracyWarning, match="misses its tolerance"):
        mean = sparse.mean(new := targets(x)[:60])
    assert 0.05 < ((mean - dense.mean(new)).abs() / dense.std(new)).max() < 3 * sparse.report.error


@pytest.mark.parametrize("count", [1, 2, 17])
@torch.no_grad()
def test_a_few_data_are_solved_exactly(count):
    x, sparse, dense = small(count, drift=0)
    new = targets(x)
    assert_near(sparse.mean(new), dense.mean(new), 1e-6)
    assert_near(sparse.variance(new), dense.variance(new), 1e-6)


def test_what_it_cannot_serve_is_refused_and_auto_avoids_it(monkeypatch):
    monkeypatch.setattr(solver, "DENSE_LIMIT", 20)
    x = layout("uniform", 40)
    values, slopes = (
        rf.Observation(x, x[:, 0], noise=0.1),
        rf.Observation(x[:2], x[:2, 1], op=rf.Partial((1, 0))),
    )
    batch = rf.MaternKernel(batch_shape=torch.Size([2]))
    for arguments, cause in [((matern(), values, slopes), "plain values"), ((batch, values), "batch")]:
        with pytest.raises(ValueError, match=cause):
            rf.condition(*arguments, solver="sparse").mean(x)
        assert rf.condition(*arguments).report.solver == "iterative"
    post = rf.condition(matern(), values)
    assert post.report.solver == "sparse"
    with pytest.raises(ValueError, match=r"torch\.func"):
        torch.func.grad(lambda points: post.mean(points).sum())(x)
