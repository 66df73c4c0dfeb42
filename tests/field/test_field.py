import copy
import gc
import math
import pickle
import sys
import warnings

import gpytorch
import numpy as np
import pytest
import torch
from scipy import stats

import torchrf as rf
from tests._core.test_work import Terminal
from tests.battery import check_by_sampling, check_promise, kernel_matrix, path_covariance, relative_error
from tests.jobs import batched, having, rbf
from torchrf._core import work

SQUARE = rf.Box([0, 0], [1, 1])
CORE_METHODS = ["newton", "fft", "cholesky", "eigen"]


class Cone(gpytorch.kernels.Kernel):
    """1 − r², cut off at zero: stationary, and not positive definite."""

    is_stationary = True

    def forward(self, x1, x2, diag=False, **options):
        return (1 - 9 * self.covar_dist(x1, x2, diag=diag, square_dist=True)).clamp(min=0)


class Warped(gpytorch.kernels.Kernel):
    """A user's own kernel."""

    has_lengthscale = True

    def forward(self, x1, x2, diag=False, **options):
        u, v = (x.square() / self.lengthscale for x in (x1, x2))
        return torch.exp(
            -(u - v).square().sum(-1) if diag else -(u[..., None, :] - v[..., None, :, :]).square().sum(-1)
        )


def small_field(**options):
    return rf.RandomField(rf.scaled(rf.MaternKernel(2.5, 0.4), 2.0), rf.Grid((12, 10)), **options)


@pytest.mark.parametrize(
    ("kernel", "domain", "method"),
    [
        (lambda: rf.MaternKernel(1.5, 0.1), lambda: rf.Grid((256, 256)), "fft"),
        (lambda: rf.MaternKernel(1.5, 0.1), lambda: SQUARE, "fft"),
        (lambda: rf.MaternKernel(1.5, 0.1), lambda: torch.rand(100_000, 2), "fft"),
        (lambda: rf.MaternKernel(0.5, 0.1), lambda: torch.rand(100, 2), "cholesky"),
        (lambda: rbf(2.0), lambda: rf.Box([0] * 5, 1), "newton"),
        (Warped, lambda: SQUARE, "newton"),
    ],
)
def test_auto_takes_the_natural_method(kernel, domain, method):
    field = rf.RandomField(kernel(), domain())
    assert field.report.method == method
    assert all(
        text in str(field.report) for text in (method, f"{field.num_coefficients:,}", "error", "reason")
    )
    check_promise(field)


def test_samples_are_gaussian_and_a_batch_is_independent(dtype):
    field = rf.RandomField(batched(2), rf.Grid((6, 5), dtype=dtype), method="fft")
    check_by_sampling(field)
    values = field.sample((5000,)).values()[..., 2, 2] / field.kernel.outputscale.detach().sqrt()
    assert stats.kstest(values.flatten().cpu(), "norm").pvalue > 1e-3
    assert values.prod(1).mean().abs() < 5 / math.sqrt(5000)


def test_sample_is_constant_and_rsample_is_not():
    field = small_field(mean=gpytorch.means.ConstantMean())
    assert not field.sample().values().requires_grad
    field.rsample((2,)).values().sum().backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in field.parameters())
    assert field.mean.raw_constant.grad == 240


def test_the_global_seed_decides_the_draw():
    field, draws = small_field(), []
    for draw in (field.sample, field.rsample):
        torch.manual_seed(3)
        draws.append(draw((2, 3)).values())
    assert draws[0].shape == (2, 3, 12, 10)
    torch.testing.assert_close(*draws)


def linear_mean():
    mean = gpytorch.means.LinearMean(2)
    mean.initialize(weights=torch.tensor([[2.0], [-1.0]]), bias=torch.tensor([0.5]))
    return mean


@pytest.mark.parametrize(
    ("mean", "value", "slope"),
    [
        (lambda: 1.5, 1.5, [0, 0]),
        (lambda: lambda x: x[:, 0] * x[:, 1], 0.1, [0.5, 0.2]),
        (linear_mean, 0.4, [2, -1]),
    ],
)
def test_means(mean, value, slope, dtype):
    field = rf.RandomField(rbf(0.5), rf.Grid((6, 3), dtype=dtype), mean=mean(), derivatives=1)
    f, x = field.path(torch.zeros(field.num_coefficients)), torch.tensor([[0.2, 0.5]], dtype=dtype)
    for parameter in field.parameters():
        parameter.data.add_(1)
    assert f(x).item() == pytest.approx(value) == f.values()[1, 1].item()
    assert f(x, rf.Gradient())[0].tolist() == pytest.approx(slope)


@pytest.mark.parametrize("method", CORE_METHODS)
def test_truncation_variance_is_what_the_paths_miss(method, double):
    field = rf.RandomField(
        rf.scaled(rf.MaternKernel(2.5, 0.4), 2.0), torch.rand(30, 2), method=method, tol=0.05
    )
    x = 0.3 + 0.4 * torch.rand(20, 2)
    torch.testing.assert_close(field.truncation_variance(x), 2 - path_covariance(field, x).diagonal())
    with warnings.catch_warnings(action="ignore", category=rf.AccuracyWarning):
        drawn = torch.stack(
            [path_covariance(field, x, rf.Partial(index)).diagonal() for index in ((1, 0), (0, 1))], -1
        )
        block = rf.Average(0.05 * torch.tensor([[1.0, 0], [-1, 1], [0, -1]]))
        averaged = kernel_matrix(field.kernel, None, x, block) - path_covariance(field, x, block)
    torch.testing.assert_close(field.truncation_variance(x, rf.Gradient()), 2 * 5 / (3 * 0.4**2) - drawn)
    torch.testing.assert_close(field.truncation_variance(x, block), averaged.diagonal())


@pytest.mark.parametrize(
    ("method", "domain", "order"),
    [
        ("fft", SQUARE, 1),
        ("fft", SQUARE, 2),
        ("fft", rf.Box(0, 1), 3),
        ("fft", rf.Grid((9, 9)), 2),
        ("fft", rf.Grid((9, 9), 0, 2, periodic=True), 1),
        ("newton", SQUARE, 1),
        ("newton", rf.Grid((9, 9)), 2),
        ("cholesky", rf.Grid((5, 4)), 2),
        ("eigen", rf.Grid((5, 4)), 1),
    ],
)
def test_the_promise_for_derivatives(method, domain, order, double):
    check_promise(
        rf.RandomField(rf.MaternKernel(4.5, 0.5), domain.to(torch.float64), method=method, derivatives=order)
    )


@pytest.mark.parametrize("method", CORE_METHODS)
@pytest.mark.parametrize("form", [np.array, torch.tensor, list])
def test_map_coordinates(method, form):
    local = np.random.default_rng(0).integers(0, 100, (40, 2))
    points = form((local + np.array([500_000, 5_700_000])).tolist())
    field = rf.RandomField(rf.MaternKernel(1.5, 40.0), points, method=method)
    r = math.sqrt(3) * torch.cdist(*[torch.tensor(local).double()] * 2) / 40
    assert field.sample()(points).dtype == torch.float32
    assert relative_error(path_covariance(field, torch.as_tensor(points)), (1 + r) * torch.exp(-r)) <= 1e-3


@pytest.mark.parametrize("method", ["newton", "fft"])
def test_a_small_box_far_from_the_origin(method):
    box = rf.Box([500_000.25, 5_700_000.25], [500_001, 5_700_001])
    check_promise(rf.RandomField(rf.MaternKernel(2.5, 0.5), box, method=method))


@pytest.mark.parametrize("method", ["newton", "fft"])
def test_one_plan_keeps_tol_over_ranges(method, double):
    kernel = rf.scaled(rf.MaternKernel(2.5, [0.5, 0.5]), 1.0)
    field = rf.RandomField(kernel, SQUARE, method=method, ranges={"lengthscale": (0.3, 3.0)})
    size = field.num_coefficients
    for lengthscales in ([0.3, 0.3], [0.3, 3.0], [0.41, 0.77], [3.0, 3.0]):
        kernel.base_kernel.lengthscale = torch.tensor(lengthscales)
        field.sample()
        check_promise(field)
    assert field.num_coefficients == size


def test_leaving_a_range_is_reported_once():
    field = small_field(ranges={"lengthscale": (0.3, 0.6)}, method="fft")
    z = torch.randn(field.num_coefficients)
    with pytest.warns(rf.AccuracyWarning, match="left its range"):
        field.path(z, {"lengthscale": 0.05})
    assert field.path(z, {"lengthscale": 50.0}).values().isfinite().all()


def test_a_registered_prior_supplies_its_range():
    kernel = rf.MaternKernel(1.5, 0.1, lengthscale_prior=gpytorch.priors.UniformPrior(0.05, 0.2))
    assert rf.RandomField(kernel, rf.Grid((20, 20))).ranges == {"lengthscale": pytest.approx((0.05, 0.2))}


@pytest.mark.parametrize("method", ["newton", "fft"])
def test_after_a_change_path_warns_and_sample_plans_anew(method):
    field = rf.RandomField(rbf(1.0), SQUARE, method=method)
    z = torch.randn(field.num_coefficients)
    with pytest.warns(rf.AccuracyWarning, match="tol=0.001 does not hold"):
        field.path(z, {"lengthscale": 0.2})
    field.kernel.load_state_dict(rbf(0.2).state_dict())
    assert field.report.error > 1e-3
    with pytest.warns(rf.AccuracyWarning, match="tol=0.001 does not hold"):
        field.path(z)
    field.sample()
    assert field.num_coefficients > len(z)
    check_promise(field)


@pytest.mark.parametrize(
    ("given", "leading", "wanted"),
    [
        ((), (), ()),
        ((1, 1), (), ()),
        ((5,), (5,), (5,)),
        ((5, 1, 1), (5,), (5,)),
        ((5,), (), (5,)),
        ((5, 1), (5, 3), (5, 3)),
        ((5, 1, 1, 1), (5, 1), (5, 1)),
    ],
)
def test_params_broadcast_against_z(given, leading, wanted):
    field = small_field(method="cholesky")
    f = field.path(torch.randn(*leading, field.num_coefficients), {"lengthscale": torch.full(given, 0.3)})
    assert f.values().shape == (*wanted, 12, 10)


@pytest.mark.parametrize("method", ["newton", "fft"])
def test_gradcheck_in_every_parameter(method, double):
    kernel = rf.scaled(rf.MaternKernel(2.3, [0.5, 0.8], learn_nu=True), 2.0)
    field = rf.RandomField(
        kernel, rf.Grid((7, 6)), method=method, ranges={"nu": (2.0, 2.6), "lengthscale": (0.4, 0.9)}
    )
    z, x = torch.randn(field.num_coefficients), torch.rand(3, 2, requires_grad=True)
    inputs = [torch.tensor(value, requires_grad=True) for value in (2.3, [0.5, 0.8], 2.0)]
    assert torch.autograd.gradcheck(
        lambda x, *values: field.path(
            z, dict(zip(("nu", "lengthscale", "outputscale"), values, strict=True))
        )(x),
        (x, *inputs),
    )


@pytest.mark.slow
def test_learning_lengthscale_variance_and_smoothness_from_samples(double):
    grid, lags = rf.Grid(256), [1, 2, 4, 8, 16, 32, 64, 128]
    truth = rf.scaled(rf.MaternKernel(0.8, 0.05), 3.0)
    matrix = kernel_matrix(truth, None, grid.points)
    wanted = torch.stack([2 * (matrix[0, 0] - matrix[0, lag]) for lag in lags]).log()
    kernel = rf.scaled(rf.MaternKernel(2.0, 0.6, learn_nu=True), 0.3)
    field = rf.RandomField(kernel, grid, method="fft")
    optimiser = torch.optim.Adam(field.parameters(), 0.15, betas=(0.9, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 400)
    for _ in range(400):
        values = field.rsample((32,)).values()
        drawn = torch.stack([(values[:, lag:] - values[:, :-lag]).square().mean() for lag in lags]).log()
        optimiser.zero_grad()
        (drawn - wanted).square().sum().backward()
        optimiser.step()
        schedule.step()
    learned = [
        value.item() for value in (kernel.base_kernel.lengthscale, kernel.outputscale, kernel.base_kernel.nu)
    ]
    assert learned == pytest.approx([0.05, 3.0, 0.8], rel=0.1)
    field.sample()
    check_promise(field)


@pytest.mark.slow
def test_a_thousand_steps_leak_nothing_and_keep_their_plan():
    field = rf.RandomField(rf.scaled(rf.MaternKernel(1.5, 0.2), 1.0), rf.Grid(16), method="fft")
    plan, optimiser, counts = field.expansion, torch.optim.SGD(field.parameters(), 1e-5), []
    for step in range(1001):
        optimiser.zero_grad()
        field.rsample((2,)).values().square().mean().backward()
        optimiser.step()
        if step in (100, 1000):
            gc.collect()
            counts.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))
    assert counts[1] <= counts[0] and field.expansion is plan


@pytest.mark.parametrize("method", CORE_METHODS)
def test_to_copy_and_pickle(method):
    field = small_field(method=method)
    z = torch.randn(field.num_coefficients)
    wanted = field.path(z).values()
    for same in (copy.deepcopy(field), pickle.loads(pickle.dumps(field))):
        torch.testing.assert_close(same.path(z).values(), wanted)
    assert field.to(torch.float64) is field and field.sample().values().dtype == torch.float64
    torch.testing.assert_close(field.path(z).values(), wanted.double(), rtol=0, atol=1e-4)
    with pytest.raises(TypeError, match="dtype"):
        field.half()
    check_promise(field)


@pytest.mark.slow
@pytest.mark.needs_recent_torch
def test_the_default_compiler():
    field = rf.RandomField(rf.MaternKernel(1.5, 0.3), SQUARE)
    z, x = torch.randn(2, field.num_coefficients), torch.rand(50, 2)
    results = []
    for function in (lambda z: field.path(z)(x), torch.compile(lambda z: field.path(z)(x), fullgraph=True)):
        values = function(z)
        results.append((values, torch.autograd.grad(values.square().sum(), field.kernel.raw_lengthscale)))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: small_field(method="magic"), ValueError, "unknown method 'magic'.*newton"),
        (lambda: small_field(method="fft", rank=3), TypeError, "no option 'rank'"),
        (lambda: small_field(rnak=3), TypeError, "rnak"),
        (lambda: small_field(method="newton", rank=0), ValueError, "rank"),
        (lambda: small_field(method="newton", block=1.5), TypeError, "block"),
        (lambda: small_field(tol=0), ValueError, "tol"),
        (lambda: small_field(tol=math.nan), ValueError, "tol"),
        (lambda: small_field(tol=1e-9), rf.ToleranceError, "float64"),
        (lambda: small_field(derivatives=-1), ValueError, "derivatives"),
        (lambda: small_field(derivatives=3), rf.SmoothnessError, "ν = 2.5"),
        (lambda: small_field(mean="high"), TypeError, "mean"),
        (lambda: small_field(mean=math.inf), ValueError, "mean"),
        (lambda: small_field(mean=torch.zeros(7)), ValueError, "mean"),
        (lambda: small_field(ranges={"scale": (1, 2)}), ValueError, "not a parameter"),
        (lambda: small_field(ranges={"lengthscale": (2, 1)}), ValueError, "lowest, highest"),
        (lambda: small_field(ranges={"lengthscale": (0, 1)}), ValueError, "positive"),
        (lambda: small_field().sample((-1,)), ValueError, "sample_shape"),
        (lambda: small_field().sample((10**9,)), ValueError, "memory.*batches"),
        (lambda: small_field().path(torch.zeros(3)), ValueError, "num_coefficients"),
        (
            lambda: small_field(method="cholesky").path(torch.full((120,), math.nan)),
            ValueError,
            "z must be finite",
        ),
        (
            lambda: small_field(method="cholesky").path(torch.zeros(120), {"lengthscale": -1.0}),
            ValueError,
            "positive",
        ),
        (
            lambda: small_field(method="cholesky").path(torch.zeros(3, 120), {"lengthscale": torch.ones(4)}),
            ValueError,
            "broadcast",
        ),
        (lambda: small_field().covariance(torch.zeros(3, 3)), ValueError, "dimension 2"),
        (
            lambda: rf.RandomField(rbf(1.0) + rbf(2.0), SQUARE, ranges={"lengthscale": (1, 2)}),
            ValueError,
            "ambiguous",
        ),
        (lambda: rf.RandomField("matern", SQUARE), TypeError, "kernel"),
        (lambda: rf.RandomField(gpytorch.kernels.RBFKernelGrad(), SQUARE), (ValueError, TypeError), "output"),
        (lambda: rf.RandomField(rf.MaternKernel(1.5, [1, 2, 3]), SQUARE), ValueError, "dimension 2"),
        (lambda: rf.RandomField(rbf(1.0), [[0, math.nan]]), ValueError, "NaN"),
        (lambda: rf.RandomField(rbf(1.0), SQUARE, method="cholesky"), ValueError, "Grid or a point set"),
        (lambda: rf.RandomField(rbf(0.1), rf.Grid((10**5, 10**5)), method="fft"), ValueError, "memory_limit"),
        (lambda: rf.RandomField(rbf(0.1), rf.Grid((5000,) * 3)), ValueError, "memory_limit"),
        (lambda: rf.RandomField(rbf(0.1), rf.Grid((400, 400)), method="eigen"), ValueError, "memory_limit"),
        (
            lambda: rf.RandomField(
                having(gpytorch.kernels.LinearKernel(), variance=1.0), rf.Grid(8, periodic=True)
            ),
            ValueError,
            "stationary",
        ),
    ],
)
def test_bad_input_is_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize("method", ["auto", *CORE_METHODS])
def test_an_indefinite_kernel_is_refused(method):
    with pytest.raises(ValueError, match="not positive definite"):
        rf.RandomField(Cone(), rf.Grid((15, 15)), method=method)


def test_a_failed_plan_leaves_the_field_as_it_was():
    field = rf.RandomField(rf.MaternKernel(1.5, 1.0), SQUARE, method="fft")
    plan, field.kernel.lengthscale = field.expansion, 1e-5
    with pytest.raises(rf.ToleranceError):
        field.sample()
    field.kernel.lengthscale = 1.0
    assert field.sample()([[0.5, 0.5]]).isfinite().all() and field.expansion is plan


def test_one_bar_spans_planning_and_measuring_over_ranges(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(work, "QUIET_SECONDS", 0)
    rf.RandomField(
        rf.MaternKernel(lengthscale=0.3), rf.Grid(9), method="newton", ranges={"lengthscale": (0.3, 0.4)}
    )
    shown = sys.stderr.getvalue()
    assert shown.count("\n") == 1 and "Newton" in shown and "within the ranges" in shown
