"""The four Krylov methods under `tol`."""

import copy
import io

import gpytorch
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrf as rf
from tests import battery
from torchrf.expansions.krylov import plan
from torchrf.expansions.krylov import weights as bases
from torchrf.kernels import freeze
from torchrf.operators import functionals

pytestmark = pytest.mark.usefixtures("double")
METHODS = ["lanczos", "chebyshev", "cg", "gradient_scan"]
methods = pytest.mark.parametrize("method", METHODS)


@pytest.fixture(autouse=True)
def _small_tiles(request, monkeypatch):
    """On a few hundred points the default preconditioner is exact, and would leave nothing to iterate on."""
    if not request.node.get_closest_marker("slow") or "compile" in request.node.name:
        monkeypatch.setattr(plan, "NEIGHBORS", 16)


def matern(nu=1.5, lengthscale=0.2):
    return rf.scaled(rf.MaternKernel(nu, lengthscale), 2.5)


def rbf(lengthscale):
    kernel = gpytorch.kernels.RBFKernel()
    kernel.lengthscale = lengthscale
    return kernel


def awkward_points():
    points = torch.cat([torch.rand(100, 2), 0.3 + 1e-3 * torch.rand(50, 2), 0.6 + 1e-9 * torch.rand(30, 2)])
    return torch.cat([points, points[:40]])


class Warped(gpytorch.kernels.Kernel):
    def forward(self, x1, x2, diag=False, **params):
        left, right = (x1, x2) if diag else (x1[..., :, None, :], x2[..., None, :, :])
        return (1 + left[..., 0]) * (1 + right[..., 0]) / (1 + 30 * (left**2 - right**2).square().sum(-1))


class Careless(gpytorch.kernels.Kernel):
    def forward(self, x1, x2, diag=False, **params):
        return torch.ones_like(x1[..., 0]) if diag else 1 / (1 + 30 * torch.cdist(x1, x2) ** 2)


def batched():
    kernel = gpytorch.kernels.MaternKernel(2.5, batch_shape=torch.Size([2]))
    kernel.lengthscale = torch.tensor([0.1, 0.8]).reshape(2, 1, 1)
    return kernel


JOBS = {
    "rough": lambda: (matern(0.5), torch.rand(150, 3)),
    "clusters": lambda: (matern(), awkward_points()),
    "singular": lambda: (rbf(0.3), awkward_points()),
    "grid": lambda: (matern(2.5, [0.5, 0.2]), rf.Grid((14, 11))),
    "batched": lambda: (batched(), torch.rand(100, 2)),
}
MORE_JOBS = {
    "one point": lambda: (matern(), torch.rand(1, 2)),
    "one point, repeated": lambda: (matern(), torch.ones(5, 2)),
    "smooth on a fine grid": lambda: (rbf(0.5), rf.Grid((300,))),
    "periodic": lambda: (matern(1.5, 0.15), rf.Grid((7, 6), periodic=True)),
    "zero variance": lambda: (rf.BrownianKernel(), rf.Grid((80,))),
    "unknown kernel": lambda: (Warped(), torch.rand(150, 2)),
    "diag ignores x2": lambda: (Careless(), torch.rand(100, 2)),
    "periodic kernel": lambda: (gpytorch.kernels.PeriodicKernel(), 5 * torch.rand(120, 2)),
    "anchored": lambda: (rf.PolyharmonicKernel(1.0).anchored(torch.zeros(1, 2)), rf.Grid((9, 9))),
    "low rank": lambda: (gpytorch.kernels.LinearKernel(), torch.randn(100, 3)),
    "compact": lambda: (rf.WendlandKernel(1, 3, 0.1), torch.rand(500, 2)),
    "many dimensions": lambda: (matern(2.5, 1.0), torch.rand(200, 8)),
    "map": lambda: (matern(1.5, 300.0), torch.tensor([5e5, 5.7e6]) + 1000 * torch.rand(150, 2)),
    "box": lambda: (matern(2.5, 0.5), rf.Box([0, 0], [1, 1])),
    "ball": lambda: (rbf(0.6), rf.Ball([0, 0], 1)),
}


@methods
@pytest.mark.parametrize("job", JOBS)
def test_promise(method, job):
    battery.check_promise(rf.RandomField(*JOBS[job](), method=method))


@pytest.mark.parametrize("job", MORE_JOBS)
def test_promise_on_unusual_jobs(job):
    battery.check_promise(rf.RandomField(*MORE_JOBS[job](), method="lanczos"))


@methods
def test_promise_when_the_iteration_stops_early(method, dtype, monkeypatch):
    monkeypatch.setattr(plan, "SMALL", 0)
    battery.check_promise(
        rf.RandomField(matern(), torch.rand(150, 2, dtype=dtype), method=method, neighbors=5)
    )


@settings(max_examples=8)
@given(st.sampled_from(METHODS), st.floats(0.5, 4), st.floats(0.03, 3), st.integers(1, 3), st.integers(2, 8))
def test_promise_for_any_matern(method, nu, lengthscale, dim, digits):
    points = torch.rand(70, dim)
    battery.check_promise(rf.RandomField(matern(nu, lengthscale), points, method=method, tol=10.0**-digits))


@methods
def test_derivatives(method):
    battery.check_promise(rf.RandomField(matern(2.5, 0.5), torch.rand(20, 2), method=method, derivatives=1))


def test_derivatives_under_a_transform():
    field = rf.RandomField(matern(2.5, 0.5), torch.rand(15, 2), method="lanczos", derivatives=1)
    z, scales = torch.randn(field.num_coefficients), torch.tensor([0.5])
    traced = torch.func.vmap(lambda scale: field.path(z, {"lengthscale": scale}).values())(scales)
    torch.testing.assert_close(traced[0], field.path(z).values())


@methods
@pytest.mark.parametrize("kernel", [matern, lambda: rbf(0.3)], ids=["matern", "rbf"])
def test_values_are_the_path_and_duplicates_are_equal(method, kernel):
    points = awkward_points()
    path = rf.RandomField(kernel(), points, method=method).sample((3,))
    torch.testing.assert_close(path.values(), path(points), rtol=0, atol=1e-9)
    assert torch.equal(path.values()[:, :40], path.values()[:, -40:])


def test_a_path_is_kriged_between_the_points():
    points, kernel, x = torch.rand(80, 2), matern(0.5), 0.2 + 0.6 * torch.rand(20, 2)
    path = rf.RandomField(kernel, points, method="lanczos").sample()
    kriged = kernel(x, points).to_dense() @ torch.linalg.solve(kernel(points).to_dense(), path.values())
    torch.testing.assert_close(path(x), kriged)


@methods
def test_features_are_the_paths_of_unit_coefficients(method):
    field, x = rf.RandomField(matern(), torch.rand(60, 2), method=method), 0.3 + 0.4 * torch.rand(4, 2)
    features = field.expansion.basis(freeze(field.kernel)).features(functionals(x))
    torch.testing.assert_close(features, field.path(torch.eye(field.num_coefficients))(x))


@pytest.mark.parametrize("method", ["lanczos", "chebyshev"])
def test_covariance_without_a_dense_factor(method, monkeypatch):
    monkeypatch.setattr(plan, "SMALL", 0)
    monkeypatch.setattr(bases, "DENSE_LIMIT", 0)
    field, x = rf.RandomField(matern(), torch.rand(120, 2), method=method), 0.2 + 0.6 * torch.rand(9, 2)
    drawn, allowed = battery.path_covariance(field, x), 1e-10 if method == "chebyshev" else 1e-4
    torch.testing.assert_close(field.covariance(x), drawn, rtol=0, atol=allowed)
    torch.testing.assert_close(field.truncation_variance(x), 2.5 - drawn.diagonal(), rtol=0, atol=allowed)


@methods
@pytest.mark.parametrize(
    "domain", [lambda: torch.rand(90, 2), lambda: rf.Grid((9, 8))], ids=["points", "grid"]
)
def test_gradient_is_that_of_the_covariance(method, domain):
    kernel = rf.scaled(rf.MaternKernel(1.3, [0.2, 0.4], learn_nu=True), 2.5)
    field = rf.RandomField(kernel, domain(), method=method, tol=1e-6)
    points, parameters = field.domain.points, list(kernel.parameters())
    weights = torch.randn(len(points), len(points))
    dense = rf.RandomField(kernel, field.domain, method="cholesky")
    wanted = torch.autograd.grad((kernel(points).to_dense() * weights).sum(), parameters)
    for source in (field, dense):
        values = source.path(torch.eye(source.num_coefficients)).values().flatten(1)
        found = torch.autograd.grad((values.T @ values * weights).sum(), parameters)
        torch.testing.assert_close(found, wanted, rtol=1e-4, atol=1e-4)


@methods
def test_gradient_is_that_of_the_path(method):
    field = rf.RandomField(matern(), torch.rand(50, 2), method=method, ranges={"lengthscale": (0.1, 0.4)})
    z, x = torch.randn(2, field.num_coefficients), 0.3 + 0.4 * torch.rand(3, 2)
    inputs = [tensor.requires_grad_() for tensor in (z, torch.tensor([0.15, 0.3]), x)]
    assert torch.autograd.gradcheck(
        lambda z, scale, x: field.path(z, {"lengthscale": scale})(x), inputs, eps=1e-5, fast_mode=True
    )


@methods
def test_batched_params_match_single_ones(method):
    field = rf.RandomField(matern(), torch.rand(60, 2), method=method, ranges={"lengthscale": (0.1, 0.4)})
    z, scales = torch.randn(2, 3, field.num_coefficients), torch.tensor([0.1, 0.2, 0.4])
    alone = [field.path(z[:, k], {"lengthscale": scales[k]}).values() for k in range(3)]
    together = field.path(z, {"lengthscale": scales}).values()
    torch.testing.assert_close(together, torch.stack(alone, 1), rtol=0, atol=1e-7)


@pytest.mark.parametrize("factor", [0.1, 10])
def test_the_promise_outlasts_a_move_of_the_parameters(factor):
    kernel = rbf(0.3)
    field = rf.RandomField(kernel, torch.rand(150, 2), method="lanczos")
    kernel.lengthscale = 0.3 * factor
    field.sample()
    battery.check_promise(field)


@methods
def test_transforms_agree_with_eager_mode(method):
    field = rf.RandomField(matern(), torch.rand(60, 2), method=method)
    z = torch.randn(3, field.num_coefficients)

    def draw(z):
        return field.path(z).values()

    with torch.inference_mode():
        wanted = draw(z)
    torch.testing.assert_close(torch.func.vmap(draw)(z), wanted)
    torch.testing.assert_close(z @ torch.func.jacrev(draw)(torch.zeros_like(z[0])).T, wanted)
    torch.testing.assert_close(draw(z.requires_grad_()), wanted)


@pytest.mark.slow
@methods
@pytest.mark.parametrize("options", [{}, {"iterations": 3}], ids=["tol", "iterations"])
@pytest.mark.needs_recent_torch
def test_compile(method, options):
    torch.compiler.reset()
    field = rf.RandomField(matern(), torch.rand(60, 2), method=method, **options)
    z, x = torch.randn(3, field.num_coefficients), 0.3 + 0.4 * torch.rand(5, 2)
    compiled = torch.compile(lambda z: field.path(z)(x), fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(z), field.path(z)(x))


def test_transforms_on_a_larger_problem():
    field = rf.RandomField(matern(1.5, 0.1), torch.rand(1200, 2), method="lanczos").requires_grad_(False)
    z = torch.randn(2, field.num_coefficients)
    traced = torch.func.vmap(lambda z: field.path(z).values())(z)
    torch.testing.assert_close(traced, field.path(z).values(), rtol=0, atol=1e-4)


def test_traced_code_gives_nan_rather_than_a_wrong_path():
    field = rf.RandomField(matern(2.5, 0.02), torch.rand(150, 2), method="lanczos", neighbors=2)
    z = torch.randn(field.num_coefficients)
    values = torch.func.vmap(lambda scale: field.path(z, {"lengthscale": scale}).values())(
        torch.tensor([0.02, 1])
    )
    assert values[0].isfinite().all()
    assert values[1].isnan().all()


@methods
def test_paths_survive_copying_and_saving(method):
    field = rf.RandomField(matern(), torch.rand(60, 2), method=method)
    path, file = field.sample((2,)), io.BytesIO()
    values = path.values()
    torch.save(path, file)
    file.seek(0)
    for other in (
        copy.deepcopy(path),
        torch.load(file, weights_only=False),
        copy.deepcopy(field).path(path.coefficients),
    ):
        torch.testing.assert_close(other.values(), values)
    assert field.sample((0,)).values().shape == (0, 60)


@methods
def test_draws_stay_on_the_device(method):
    field = rf.RandomField(matern(), torch.rand(40, 2), method=method, validate=False).to("meta")
    assert field.rsample((2,)).values().is_meta


def test_a_matrix_past_the_memory_limit_gives_the_same_paths():
    points = torch.rand(900, 2)
    stored, free = (
        rf.RandomField(matern(0.5), points, method="cg", memory_limit=size) for size in (1e9, 2e6)
    )
    z = torch.randn(900)
    with torch.no_grad():
        torch.testing.assert_close(free.path(z).values(), stored.path(z).values())


def test_a_smooth_kernel_gets_a_stronger_preconditioner():
    field = rf.RandomField(rbf(0.15), torch.rand(600, 2), method="lanczos", tol=1e-7)
    assert "dense Cholesky" in field.report.reason
    battery.check_promise(field)


def test_progress(capsys):
    rf.RandomField(matern(), torch.rand(50, 2), method="cg", progress=True).sample().values()
    shown = capsys.readouterr().err
    assert "Planning" in shown and "a trial run" in shown
    assert "products" in shown


@methods
def test_too_few_iterations_raise(method):
    with pytest.raises(rf.ToleranceError, match="error of"):
        rf.RandomField(matern(), torch.rand(100, 2), method=method, neighbors=0, max_iterations=5)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"neighbors": -1}, ValueError, "neighbors"),
        ({"max_iterations": 1.5}, TypeError, "max_iterations"),
        ({"iterations": 0}, ValueError, "iterations"),
        ({"iterations": 3, "neighbors": 4}, ValueError, "textbook"),
        ({"iterations": 3, "derivatives": 1}, ValueError, "textbook"),
        ({"sweeps": 2}, ValueError, "sweeps"),
        ({"tol": 1e-13}, rf.ToleranceError, "reached"),
        ({"memory_limit": 1e4}, rf.ToleranceError, "memory_limit"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        rf.RandomField(matern(), torch.rand(50, 2), method="gradient_scan", **options)


def test_a_rough_kernel_on_a_box_is_refused():
    with pytest.raises(rf.ToleranceError, match="point set"):
        rf.RandomField(matern(0.5), rf.Box([0, 0], [1, 1]), method="lanczos")


def test_a_saved_plan_keeps_its_values_when_the_neighbour_search_changes(monkeypatch):
    points = torch.rand(200, 2)
    field, file = rf.RandomField(matern(), points, method="lanczos"), io.BytesIO()
    z = torch.randn(field.num_coefficients)
    rf.save(field, file)
    monkeypatch.setattr("torchrf.linalg.tiled_preconditioner.SET_PER_TILE", 2)
    loaded = rf.load(io.BytesIO(file.getvalue()))
    replanned = rf.RandomField(matern(), points, method="lanczos")
    assert not torch.allclose(replanned.path(z).values(), field.path(z).values(), atol=1e-4)
    # A new lengthscale makes both build their factor again.
    for each in (field, loaded):
        each.kernel.base_kernel.lengthscale = 0.21
    torch.testing.assert_close(loaded.path(z).values(), field.path(z).values(), rtol=0, atol=1e-12)


@pytest.mark.slow
@methods
def test_a_rough_kernel_on_4000_points_keeps_its_variance(method):
    field = rf.RandomField(matern(0.5, 0.1), torch.rand(4000, 2), method=method)
    battery.check_promise(field.requires_grad_(False))


@pytest.mark.slow
@pytest.mark.parametrize(
    "job",
    [
        lambda: (matern(1.5, 0.1), torch.rand(12_000, 2)),
        lambda: (matern(1.5, 0.1), rf.Grid((96, 80))),
        lambda: (rbf(0.1), rf.Grid((128, 128))),
        lambda: (rf.WendlandKernel(1, 3, 0.03), torch.rand(12_000, 2)),
    ],
)
def test_promise_at_scale(job):
    battery.check_promise(rf.RandomField(*job(), method="lanczos").requires_grad_(False))
