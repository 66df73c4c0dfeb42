import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.linalg.matrices import inverse_root, wishart
from torchrf.errors import MemoryLimitError, ToleranceError
from torchrf.linalg import inverse_root_matmul
from torchrf.linalg.approximation import (
    inverse_root_fractions,
    inverse_root_polynomial,
    root_quotient_polynomial,
)
from torchrf.linalg.recurrence import spectral_interval

pytestmark = pytest.mark.usefixtures("double")
methods = pytest.mark.parametrize("method", ["lanczos", "chebyshev", "cg"])


def on_diagonal(polynomial, values):
    return polynomial.apply(lambda v: values[:, None] * v, torch.ones(len(values), 1))[0][:, 0]


@given(decades=st.floats(0.1, 10), digits=st.floats(1, 10))
def test_fractions_keep_their_tolerance(decades, digits):
    values = 0.3 * torch.logspace(0, decades, 500)
    shifts, weights = map(torch.tensor, inverse_root_fractions(0.3, 0.3 * 10**decades, 10**-digits))
    assert ((weights / (values[:, None] + shifts)).sum(1) * values.sqrt() - 1).abs().max() <= 10**-digits


@given(decades=st.floats(0.1, 3), digits=st.floats(1, 10))
def test_polynomial_keeps_its_tolerance(decades, digits):
    values = 0.3 * torch.logspace(0, decades, 500)
    polynomial = inverse_root_polynomial(0.3, 0.3 * 10**decades, 10**-digits, 2000)
    assert (on_diagonal(polynomial, values) * values.sqrt() - 1).abs().max() <= 10**-digits


@pytest.mark.parametrize("degree", [1, 2, 7, 60])
def test_textbook_polynomial_fits_the_root(degree):
    values = torch.linspace(0, 1, 2000) ** 2
    fit = values * on_diagonal(root_quotient_polynomial(degree), values)
    assert (fit - values.sqrt()).abs().max() < 1 / (math.pi * degree)


@methods
@pytest.mark.parametrize("tol", [1e-2, 1e-8])
def test_covariance_is_within_the_stated_error(method, tol):
    matrix = wishart(50, 2)
    root, error, _ = inverse_root_matmul(matrix, torch.eye(50), method=method, tol=tol)
    whitened = torch.linalg.cholesky(matrix).mT @ root
    assert (torch.linalg.eigvalsh(whitened @ whitened.mT) - 1).abs().max() <= error <= tol


@methods
@pytest.mark.parametrize("learnable", [True, False])
def test_value_and_gradients_match_the_eigendecomposition(method, learnable):
    factor = torch.randn(2, 15, 40, requires_grad=learnable)
    z = (torch.randn(15, 3) * torch.tensor([1, 0, 50])).requires_grad_()
    ours = inverse_root_matmul(lambda v: factor @ (factor.mT @ v), z, method=method, tol=1e-10).value
    dense = inverse_root(factor @ factor.mT) @ z
    torch.testing.assert_close(ours, dense)
    inputs = (z, factor) if learnable else (z,)
    torch.testing.assert_close(*(torch.autograd.grad(x.sin().sum(), inputs) for x in (ours, dense)))


@methods
def test_the_graph_does_not_grow_with_the_iterations(method):
    def saved(tol):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            steps = inverse_root_matmul(matrix, torch.randn(80), method=method, tol=tol).iterations
        return len(sizes), steps

    matrix = wishart(80).requires_grad_()
    (few, short), (many, long) = saved(1e-1), saved(1e-10)
    assert long > 2 * short
    assert few == many


@methods
def test_a_column_does_not_depend_on_the_others(method):
    matrix, z = wishart(40), torch.randn(40, 5)
    together = inverse_root_matmul(matrix, z, method=method, tol=1e-2).value
    alone = inverse_root_matmul(matrix, z[:, 2], method=method, tol=1e-2).value
    torch.testing.assert_close(alone, together[:, 2], rtol=0, atol=1e-10)


@methods
def test_too_few_iterations_raise(method):
    with pytest.raises(ToleranceError, match="error of"):
        inverse_root_matmul(wishart(50), torch.randn(50), method=method, max_iterations=3)


@given(seed=st.integers(0, 10**6), stray=st.floats(0.3, 1))
def test_the_measured_spectrum_holds_stray_eigenvalues(seed, stray):
    values = torch.cat([torch.linspace(1, 3, 300), torch.tensor([stray, 3 / stray])]).roll(seed)[:, None]
    (lower, upper), _ = spectral_interval(values.mul, values, 100)
    assert stray / 2 < lower < stray
    assert 3 / stray < upper < 4 / stray


def test_a_wrong_spectrum_is_noticed():
    with pytest.raises(ToleranceError, match="outside"):
        inverse_root_matmul(wishart(50), torch.randn(50), method="chebyshev", spectrum=(1.0, 2.0))


def test_the_lanczos_basis_keeps_to_the_memory_limit():
    with pytest.raises(MemoryLimitError, match="method='cg'"):
        inverse_root_matmul(wishart(50), torch.randn(50), memory_limit=2000)
