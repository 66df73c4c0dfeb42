"""The measurements, on covariances whose errors are known in closed form."""

import math

import pytest
import torch

import torchrf as rf
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.expansions import Request
from torchrf.expansions.accuracy import (
    Truncation,
    compare_at_lags,
    compare_at_points,
    increment_error,
    least_increment,
)
from torchrf.expansions.translates.basis import TranslateBasis
from torchrf.kernels import freeze

pytestmark = pytest.mark.usefixtures("double")


def exponential(lengthscale, variance=1.0):
    with torch.no_grad():
        return freeze(rf.scaled(rf.MaternKernel(0.5, lengthscale), variance))


def test_the_rule_leaves_out_what_drowns_in_rounding_but_not_nan():
    missed, wanted = torch.tensor([1.0, -0.02, 0.01]), torch.tensor([1e-13, 0.5, 1.0])
    assert increment_error(missed, wanted, 1e-12) == pytest.approx(0.04)
    assert math.isnan(increment_error(missed, wanted * math.nan, 1e-12))


def test_lags_and_points_find_a_wrong_lengthscale_alike():
    grid, drawn, wanted = rf.Grid(21, 0, 400), exponential(110.0, 50.0), exponential(100.0, 50.0)
    lags = grid.points[:, 0]
    ours, theirs = (-lags / 110).exp(), (-lags / 100).exp()
    for found in (
        compare_at_lags(50 * ours, 50 * theirs, 0, [1], 1e-12),
        compare_at_points(drawn, wanted, grid.points, Request((wanted,), grid)),
    ):
        assert found.error == pytest.approx(float((ours - theirs).max()))
        assert found.increments == pytest.approx(1 - math.expm1(-20 / 110) / math.expm1(-20 / 100))


def test_the_least_increment_is_along_the_finest_axis():
    kernel = exponential(2.0, 7.0)
    assert least_increment(kernel, Request((kernel,), rf.Grid((5, 11)))) == pytest.approx(
        -2 * math.expm1(-0.05)
    )
    assert least_increment(kernel, Request((kernel,), rf.Box(0, 1))) == math.inf


@pytest.mark.parametrize("domain", [lambda: rf.Box(0, 1), lambda: rf.Grid(101)], ids=["box", "grid"])
def test_the_search_finds_the_middle_of_the_widest_gap(domain):
    # A Markov process misses tanh(gap / 2ℓ) of its variance midway between two centres.
    kernel, centers = exponential(0.5, 30.0), torch.tensor([[0.0], [0.3], [0.74], [1.0]])
    basis = TranslateBasis(kernel, FunctionalList.partials(centers, 0), 0.0)
    found = Truncation(basis, kernel, centers, Request((kernel,), domain())).accuracy()
    assert found.error == pytest.approx(math.tanh(0.44), rel=1e-5)
    assert found.is_bound == (found.increments > 0.9) == isinstance(domain(), rf.Grid)
