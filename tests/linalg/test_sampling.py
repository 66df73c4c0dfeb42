import gpytorch
import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator

from tests.linalg.matrices import kernel_matrix, wishart
from torchrf._core.batches import by_rows
from torchrf.errors import ToleranceError
from torchrf.linalg import root_matmul, rsample, vecchia

pytestmark = pytest.mark.usefixtures("double")
SAMPLERS = ["lanczos", "chebyshev", "cg", "gradient_scan"]


def assert_covariance(draws, covariance):
    # An entry of the sample covariance has a standard deviation of at most √(2/N) of the largest variance.
    sample = draws.movedim(0, -1) @ draws.movedim(0, -2) / len(draws)
    assert (sample - covariance).abs().max() < 5 * (2 / len(draws)) ** 0.5 * covariance.max()


@pytest.mark.parametrize("method", SAMPLERS[:3])
@pytest.mark.parametrize("name", ["exponential", "rbf"])
def test_root_of_a_singular_matrix(method, name, dtype):
    matrix = kernel_matrix(name, torch.rand(120, 2)[torch.arange(150) % 120], 0.4)
    root, error, _ = root_matmul(matrix.to(dtype), torch.eye(150, dtype=dtype), method=method)
    assert root.dtype == dtype
    assert ((root @ root.T).double() - matrix).abs().max() / 2.5 <= error <= 1e-3


@pytest.mark.parametrize("wrap", [to_linear_operator, lambda a: a.matmul], ids=["operator", "function"])
@pytest.mark.parametrize("route", ["formed", "products", "past the limit", "preconditioner"])
def test_every_route_reaches_tol(wrap, route):
    points = torch.rand(24, 2)
    matrix = kernel_matrix("exponential", points)
    options = {
        "formed": {},
        "products": {"neighbors": 0},
        "past the limit": {"memory_limit": 1.8e4, "method": "cg"},
        "preconditioner": {"preconditioner": vecchia(lambda i, j: matrix[i, j], points, 5)},
    }[route]
    root = root_matmul(wrap(matrix), torch.eye(24), tol=1e-5, **options).value
    assert (root @ root.T - matrix).abs().max() <= 2.5e-5


@pytest.mark.parametrize("method", SAMPLERS[:3])
def test_gradient_is_that_of_the_covariance(method):
    points, weights = torch.rand(60, 2), torch.randn(60, 60)
    lengthscale = torch.tensor(0.3, requires_grad=True)
    root = root_matmul(
        kernel_matrix("matern", points, lengthscale), torch.eye(60), method=method, tol=1e-8
    ).value
    exact = kernel_matrix("matern", points, lengthscale)
    slopes = [torch.autograd.grad((c * weights).sum(), lengthscale) for c in (root @ root.T, exact)]
    torch.testing.assert_close(*slopes, rtol=1e-5, atol=0)


@pytest.mark.parametrize("method", SAMPLERS)
@pytest.mark.parametrize("iterations", [None, 40])
def test_draws_have_the_mean_and_covariance(method, iterations):
    mean, covariance = torch.randn(2, 12), wishart(12, 2)
    draws = rsample(MultivariateNormal(mean, covariance), (4000,), method=method, iterations=iterations)
    assert_covariance(draws - mean, covariance)


@pytest.mark.parametrize("interleaved", [True, False])
def test_multitask_layout(interleaved):
    mean, variances = torch.randn(4, 3), torch.arange(1.0, 13)
    distribution = MultitaskMultivariateNormal(mean, variances.diag(), interleaved=interleaved)
    standard = (rsample(distribution, (4000,)) - mean) / distribution.stddev
    assert_covariance(standard.flatten(1), torch.eye(12))


def test_asymmetry_is_counted_or_refused():
    matrix, skew = kernel_matrix("rbf", torch.rand(60, 2), 0.5), torch.ones(60, 60).triu(1)
    root, error, _ = root_matmul(matrix + 1e-4 * (skew - skew.T), torch.eye(60))
    assert ((root @ root.T - matrix).abs().max() + 1e-4) / 2.5 <= error <= 1e-3
    with pytest.raises(ToleranceError, match="not symmetric"):
        root_matmul(matrix + 0.01 * skew, torch.eye(60))


def test_float64_points_under_a_float32_kernel():
    covariance = gpytorch.kernels.RBFKernel().float()(torch.rand(20, 2))
    assert rsample(covariance).dtype == torch.float64
    assert rsample(MultivariateNormal(torch.zeros(20), covariance)).dtype == torch.float64


def test_a_rough_kernel_keeps_its_variance():
    kernel = gpytorch.kernels.MaternKernel(0.5)
    kernel.lengthscale = 0.1
    with torch.no_grad():
        covariance = kernel(torch.rand(1200, 2))
        draws = rsample(MultivariateNormal(torch.zeros(1200), covariance), (16,))
        white = torch.linalg.solve_triangular(
            torch.linalg.cholesky(covariance.to_dense()), draws.T, upper=False
        )
    assert abs(white.var() - 1) < 5 * (2 / white.numel()) ** 0.5


@pytest.mark.parametrize("method", SAMPLERS)
@pytest.mark.parametrize("shape", [(), (0,), (2, 3)])
def test_shapes_and_generator(method, shape):
    distribution = torch.distributions.MultivariateNormal(torch.zeros(2, 5), wishart(5))
    state = torch.get_rng_state()
    device = torch.empty(0).device
    first, second = (
        rsample(distribution, shape, method=method, generator=torch.Generator(device).manual_seed(1))
        for _ in "ab"
    )
    assert first.shape == (*shape, 2, 5)
    assert torch.equal(first, second)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("leading", "batch"), [((), ()), ((4,), ()), ((), (3,)), ((5, 1, 2), (3, 1)), ((2,), (1,))]
)
def test_by_rows_broadcasts(leading, batch):
    matrix, vectors = torch.randn(*batch, 6, 7), torch.randn(*leading, 7)
    torch.testing.assert_close(
        by_rows(lambda rows: rows @ matrix.mT, vectors, batch), (matrix @ vectors[..., None])[..., 0]
    )


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: rsample(torch.eye(3), method="qr"), ValueError, "method"),
        (lambda: rsample(torch.eye(3), 4), TypeError, "sample_shape"),
        (lambda: rsample(torch.ones(3, 4)), ValueError, "shape"),
        (lambda: rsample(torch.distributions.Normal(0, 1)), TypeError, "distribution"),
        (lambda: rsample(torch.eye(3), iterations=0), ValueError, "iterations"),
        (lambda: rsample(torch.eye(3), preconditioner=torch.eye(3)), TypeError, "preconditioner"),
        (lambda: rsample(torch.eye(3) * torch.nan), ValueError, "finite"),
        (lambda: rsample(torch.eye(3).float(), tol=1e-9), ToleranceError, "float64"),
        (lambda: rsample(torch.tensor([[1.0, 2], [2, 1]])), ToleranceError, "positive definite"),
        (lambda: rsample(torch.eye(3), (10**9,)), ToleranceError, "memory_limit"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
