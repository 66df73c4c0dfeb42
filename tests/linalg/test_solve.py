import pytest
import torch
from linear_operator import to_linear_operator

from tests.linalg.matrices import kernel_matrix, wishart
from torchrf.errors import ToleranceError
from torchrf.linalg import conjugate_gradients, vecchia

pytestmark = pytest.mark.usefixtures("double")


@pytest.mark.parametrize("wrap", [lambda a: a, to_linear_operator, lambda a: a.matmul])
def test_residual_is_reached_in_every_column(wrap, dtype):
    matrix = wishart(60, 2).to(dtype)
    rhs = (torch.randn(2, 60, 4) * torch.tensor([1e-6, 1, 1e6, 0])).to(dtype)
    tol = 1e-4 if dtype == torch.float32 else 1e-11
    solution = conjugate_gradients(wrap(matrix), rhs, tol=tol)
    assert ((matrix @ solution.value - rhs).norm(dim=-2) <= tol * rhs.norm(dim=-2)).all()
    assert 0 < solution.error <= tol


def test_preconditioner_cuts_the_iterations():
    points = torch.rand(600, 2)
    matrix, rhs = kernel_matrix("matern", points), torch.randn(600)
    solution = conjugate_gradients(matrix, rhs, preconditioner=vecchia(lambda i, j: matrix[i, j], points))
    assert solution.iterations < 20
    torch.testing.assert_close(solution.value, torch.linalg.solve(matrix, rhs), rtol=1e-5, atol=1e-5)


def test_gradients_match_the_dense_solve():
    factor, rhs = torch.randn(20, 40, requires_grad=True), torch.randn(20, 3, requires_grad=True)
    ours = conjugate_gradients(factor @ factor.T, rhs, tol=1e-12).value
    dense = torch.linalg.solve(factor @ factor.T, rhs)
    torch.testing.assert_close(*(torch.autograd.grad(x.sin().sum(), (factor, rhs)) for x in (ours, dense)))


@pytest.mark.parametrize(
    ("scale", "options", "message"),
    [
        (-1, {}, "positive definite"),
        (1, {"max_iterations": 2}, "2 iterations"),
        (1, {"tol": 1e-19}, "reached"),
    ],
)
def test_failure_is_told(scale, options, message):
    with pytest.raises(ToleranceError, match=message):
        conjugate_gradients(scale * wishart(30), torch.randn(30), **options)


@pytest.mark.parametrize(
    ("matrix", "rhs", "error", "message"),
    [
        (torch.eye(3), torch.ones(4), ValueError, "matrix must have shape"),
        (torch.eye(3).double(), torch.ones(3).float(), TypeError, "cast"),
        ("matrix", torch.ones(3), TypeError, "matrix must be"),
        (torch.eye(3), [1, 2, 3], TypeError, "rhs"),
        (torch.eye(3), torch.full((3,), torch.nan), ValueError, "rhs must be finite"),
    ],
)
def test_bad_input(matrix, rhs, error, message):
    with pytest.raises(error, match=message):
        conjugate_gradients(matrix, rhs)
