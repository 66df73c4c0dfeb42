"""Operators against SymPy."""

import functools
import pickle

import numpy as np
import pytest
import sympy
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchrf.operators import (
    Average,
    Directional,
    Elliptic,
    Gradient,
    Identity,
    Laplacian,
    Partial,
    functionals,
)
from torchrf.operators.partials import multi_indices
from torchrf.operators.polynomials import monomials

pytestmark = pytest.mark.usefixtures("double")

u, v = sympy.symbols("u v")
F = sympy.sin(u * v) + u**3 * sympy.exp(v)
C = 1 + u**2 * v
POINTS = [[0.3, 0.7], [-1.0, 0.2], [0.5, -0.4]]


def f(x):
    return (x[:, 0] * x[:, 1]).sin() + x[:, 0] ** 3 * x[:, 1].exp()


def c(x):
    return 1 + x[:, 0] ** 2 * x[:, 1]


def matrix(x):
    return torch.stack([c(x), x[:, 0], x[:, 1], c(x) ** 2], -1).reshape(-1, 2, 2)


def laplacian(e):
    return e.diff(u, 2) + e.diff(v, 2)


def rule(e):
    return 2 * e.subs(u, u + 0.1) - e.subs(v, v + 0.3)


RULE = Average([[0.1, 0.0], [0.0, 0.3]], [2.0, -1.0])
FU, FV = F.diff(u), F.diff(v)
CASES = {
    "identity": (Identity(), F),
    "partial": (Partial((2, 1)), F.diff(u, 2, v)),
    "biharmonic": (Laplacian() @ Laplacian(), laplacian(laplacian(F))),
    "directional": (Directional([2, -1]), 2 * FU - FV),
    "flow": (Directional(torch.sin) @ Identity(), sympy.sin(u) * FU + sympy.sin(v) * FV),
    "algebra": (
        np.float64(2) * Laplacian() / 4 - Identity() * 3 + -Partial((0, 1)),
        laplacian(F) / 2 - 3 * F - FV,
    ),
    "sum": (sum([Identity(), Identity()]), 2 * F),
    "coefficient": (c * Laplacian(), C * laplacian(F)),
    "product-rule": (Laplacian() @ (c * Partial((1, 0))), laplacian(C * FU)),
    "nested": (Partial((0, 1)) @ (c * Partial((1, 0))) @ (c * Identity()), (C * (C * F).diff(u)).diff(v)),
    "elliptic": (
        Elliptic([[2, 1], [0, 3]], [1, -1], 4),
        -2 * FU.diff(u) - FU.diff(v) - 3 * FV.diff(v) + FU - FV + 4 * F,
    ),
    "diagonal": (Elliptic([2, 3], 0, 0), -2 * FU.diff(u) - 3 * FV.diff(v)),
    "divergence": (Elliptic(c, None, c), -(C * FU).diff(u) - (C * FV).diff(v) + C * F),
    "matrix-field": (Elliptic(matrix), -(C * FU + u * FV).diff(u) - (v * FU + C**2 * FV).diff(v)),
    "mean": (Average([[0.1, 0.0], [-0.1, 0.0]]), (F.subs(u, u + 0.1) + F.subs(u, u - 0.1)) / 2),
    "rule-inside": (c * RULE + Identity(), C * rule(F) + F),
    "rule-outside": (RULE @ (c * Partial((1, 0))), rule(C * FU)),
    "rules": (RULE @ Partial((0, 1)) @ (c * RULE), rule((C * rule(F)).diff(v))),
}


@functools.cache
def exact(expression):
    return torch.tensor([float(expression.subs({u: a, v: b})) for a, b in POINTS])


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("name", CASES)
def test_against_sympy(name, mode, dtype):
    op, expression = CASES[name]
    with mode():
        at = op.at(torch.tensor(POINTS, dtype=dtype))
        values = at.apply_to(f)
        stacked = at[torch.tensor([2, 0])].apply_to(lambda x: torch.stack([f(x), 2 * f(x)]))
    expected = exact(expression).to(dtype)
    torch.testing.assert_close(values, expected)
    torch.testing.assert_close(stacked[1], 2 * expected[[2, 0]])
    assert not values.requires_grad
    assert at.order == op.order
    assert at.is_values == (name == "identity")
    assert op.at(torch.zeros(0, 2)).apply_to(f).shape == (0,)


def test_data_per_point_follow_their_points():
    normals, weights = torch.randn(3, 2), torch.randn(3)
    offsets = torch.randn(3, 4, 2)
    at = (weights * Directional(normals) + Average(offsets)).at(POINTS)
    means = torch.stack([f(point + block).mean() for point, block in zip(at.points, offsets, strict=True)])
    expected = weights * (normals[:, 0] * exact(FU) + normals[:, 1] * exact(FV)) + means
    torch.testing.assert_close(at.apply_to(f), expected)
    torch.testing.assert_close(at[1:].to(torch.float32).apply_to(f), expected[1:].float())
    assert at.locations().shape == (15, 2)
    assert len(pickle.loads(pickle.dumps(at))) == 3


def test_gradient_has_components():
    op = c * Gradient() @ Laplacian() + Gradient()
    for part, axis in zip(op.components(2), (u, v), strict=True):
        torch.testing.assert_close(
            part.at(POINTS).apply_to(f), exact(C * laplacian(F).diff(axis) + F.diff(axis))
        )
    assert Laplacian().components(2) is None


def test_is_differentiable_and_transformable():
    def values(x, a, scale):
        return (Elliptic(a) @ (c * Identity())).at(x).apply_to(lambda y: f(scale * y))

    inputs = (torch.tensor(POINTS), torch.rand(2, 2), torch.tensor(0.7))
    expected = torch.autograd.functional.jacobian(values, inputs)
    torch.testing.assert_close(torch.func.jacrev(values, (0, 1, 2))(*inputs), expected)
    assert torch.autograd.gradcheck(values, [value.requires_grad_() for value in inputs])


@given(st.tuples(st.integers(0, 3), st.integers(0, 3)))
def test_derivatives_of_monomials(index):
    x, powers = torch.tensor(POINTS, dtype=torch.float64), multi_indices(2, 3)
    expected = Partial(index).at(x).apply_to(lambda y: monomials(y, powers).mT).mT
    torch.testing.assert_close(monomials(x, powers, index), expected)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Partial((1, -1)), ValueError, "at least 0"),
        (lambda: Partial((0.5, 1)), TypeError, "integer"),
        (lambda: Partial(()), ValueError, "index"),
        (lambda: Partial((1,)).at(POINTS), ValueError, "dimension 1.*dimension 2"),
        (lambda: Directional([1, 2, 3]).at(POINTS), ValueError, "v must have shape"),
        (lambda: Directional([1, torch.nan]), ValueError, "v must be finite"),
        (lambda: Directional(torch.ones(5, 2)).at(POINTS), ValueError, "3 points"),
        (lambda: (Laplacian() @ (torch.ones(3) * Identity())).at(POINTS), ValueError, "function of x"),
        (lambda: (torch.sin * Identity()).at(POINTS), ValueError, "one for each"),
        (lambda: Elliptic(torch.eye(3)).at(POINTS), ValueError, "A must be"),
        (lambda: Elliptic(lambda x: 1 + x).at(POINTS[:2]), ValueError, "A must be"),
        (lambda: Average([[0.0, 0.0]], [1, 2]), ValueError, "weights"),
        (lambda: Average([0.0, 1.0]).at(POINTS), ValueError, "offsets have dimension 1"),
        (lambda: Average(torch.ones(2, 1, 2)).at(POINTS), ValueError, "for 2 points"),
        (lambda: Laplacian() + 1, TypeError, "Identity"),
        (lambda: Laplacian() * Laplacian(), TypeError, "@"),
        (lambda: Gradient() + Identity(), ValueError, "vector"),
        (lambda: Gradient() @ Gradient(), ValueError, "vector"),
        (lambda: Gradient().at(POINTS), ValueError, "vector"),
        (lambda: functionals(POINTS, "laplacian"), TypeError, "op must be"),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_slope_that_autograd_cannot_see_is_refused(dtype):
    x = torch.rand(7, 2, dtype=dtype)

    def outside_torch(points):
        return torch.as_tensor(np.sin(points.detach().cpu().numpy()[:, 0])).to(points)

    with pytest.raises(ValueError, match="autograd cannot follow"):
        Partial((1, 0)).at(x).apply_to(outside_torch)
    with pytest.raises(ValueError, match="autograd cannot follow"):
        Elliptic(outside_torch).at(x).apply_to(lambda points: points.sum(1))


def test_steps_have_no_slope_even_at_their_edges(dtype):
    x = torch.linspace(0, 1, 9, dtype=dtype)[:, None]
    assert not Partial((1,)).at(x).apply_to(lambda points: (points[:, 0] > 0.5).to(points)).any()
