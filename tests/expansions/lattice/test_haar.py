import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrf as rf
from tests.battery import check_points, check_promise
from torchrf.bases import HaarWavelets
from torchrf.expansions.lattice.haar import inverse_haar

pytestmark = pytest.mark.usefixtures("double")


def make_field(domain, levels, nu=2.5, **options):
    kernel = rf.MaternKernel(nu=nu, lengthscale=0.2)
    return rf.RandomField(kernel, domain.to(torch.float64), method="haar", levels=levels, **options)


def extended(z, field):
    return torch.nn.functional.pad(z, (0, field.num_coefficients - len(z)))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(1, 2), st.integers(0, 2)), min_size=1, max_size=3))
def test_the_transform_is_orthogonal(axes):
    levels = max(depth for _, depth in axes)
    shapes = [tuple(n << max(0, depth - left) for n, depth in axes) for left in range(levels, -1, -1)]
    identity = torch.eye(math.prod(shapes[-1]))
    matrix = inverse_haar(identity, shapes).flatten(1)
    torch.testing.assert_close(matrix @ matrix.T, identity)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_transform_sums_haar_wavelets(dim):
    z, centres = torch.randn(4**dim), rf.Grid((4,) * dim, 0.125, 0.875).points
    cells = inverse_haar(z, [(n,) * dim for n in (1, 2, 4)]).flatten()
    torch.testing.assert_close(cells * 2**dim, HaarWavelets(2, rf.Box([0] * dim, [1] * dim))(centres) @ z)


def test_the_functions_are_smoothed_wavelets():
    smoother, x = rf.MaternKernel(nu=1.5, lengthscale=0.05), torch.linspace(0.3, 0.7, 9)
    field = rf.RandomField(None, rf.Box(0, 1), smoother=smoother, levels=3)
    assert field.num_coefficients == 16
    # Of the two blocks, the first is the domain.
    own = field.path(torch.eye(16)[[0, 2, 4, 5, 8, 9, 10, 11]])(x)
    torch.testing.assert_close(own.T, HaarWavelets(3, smoother=smoother)(x), rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("domain", "levels"),
    [
        (rf.Box(-1, 2), (0, 3, 9)),
        (rf.Box([0, 0], [1, 0.3]), (2, 4, 6)),
        (rf.Grid((20, 9)), (1, 3, 7)),
        (rf.Grid((12, 10), periodic=True), (1, 3, 5)),
        (rf.Grid((9, 9, 9)), (1, 2, 3)),
    ],
)
@pytest.mark.slow
def test_more_levels_refine_the_same_path(domain, levels):
    fields = [make_field(domain, count) for count in levels]
    x = check_points(fields[0].domain)
    for coarse, fine in itertools.pairwise(fields):
        z = torch.randn(coarse.num_coefficients)
        torch.testing.assert_close(fine.path(extended(z, fine))(x), coarse.path(z)(x))
        assert fine.report.error < coarse.report.error
    check_promise(fields[1])


def test_levels_past_the_need_of_tol_change_the_path_by_less_than_it_allows():
    square = rf.Box([0, 0], [1, 1])
    coarse, fine = make_field(square, 7, 1.5), make_field(square, 8, 1.5)
    z, x = torch.randn(coarse.num_coefficients), check_points(square)
    assert (fine.path(extended(z, fine))(x) - coarse.path(z)(x)).square().mean() < 1e-5


def test_the_fewest_levels_that_keep_the_promise_are_taken():
    field = make_field(rf.Box(0, 1), None)
    check_promise(field)
    assert make_field(rf.Box(0, 1), field.expansion.levels).report.error == field.report.error
    assert make_field(rf.Box(0, 1), field.expansion.levels - 1).report.error > field.tol / 1.1


def test_given_levels_state_an_error_that_is_out_of_reach():
    field = make_field(rf.Box([0, 0], [1, 1]), 4, nu=0.5)
    assert field.report.error > 0.01
    check_promise(field)


@pytest.mark.parametrize(
    ("levels", "error"), [(-1, ValueError), (2.5, TypeError), (40, rf.errors.MemoryLimitError)]
)
def test_bad_levels_are_refused(levels, error):
    with pytest.raises(error, match="levels"):
        make_field(rf.Box(0, 1), levels)
