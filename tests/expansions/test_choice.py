"""What "auto" takes. Work is counted in modelled seconds, so nothing here depends on the clock."""

import gpytorch.kernels as gk
import pytest
import torch

import torchrf as rf
from tests.jobs import rbf
from torchrf._core import work
from torchrf.expansions import Accuracy, Expansion, Request, methods
from torchrf.expansions.candidate import Candidate
from torchrf.expansions.catalogue import candidates
from torchrf.expansions.choice import choose
from torchrf.kernels import freeze


def periodic(period):
    kernel = gk.PeriodicKernel()
    kernel.period_length = period
    return kernel


def ard(nu, dim, shortest=0.3):
    return rf.MaternKernel(nu, torch.linspace(shortest, 2.0, dim), ard_num_dims=dim)


def cube(dim):
    return rf.Box([0] * dim, 1)


def covariance_error(field, kernel, x):
    wanted = kernel(x).to_dense().detach()
    return float((field.covariance(x).detach() - wanted).abs().max() / wanted.max())


YEAR = rf.Grid(8760, 0, 8759)
ORDINARY = {
    "a trend on a grid": lambda: (gk.LinearKernel() + rf.MaternKernel(2.5, 0.1), rf.Grid((256, 256)), "sum"),
    "a scaled trend in a cube": lambda: (
        rf.scaled(gk.LinearKernel() + gk.ConstantKernel() + rf.MaternKernel(2.5, 0.4), 30.0),
        cube(3),
        "sum",
    ),
    "Brownian motion, a trend and detail": lambda: (
        rf.BrownianKernel() + gk.LinearKernel() + rf.MaternKernel(1.5, 0.01),
        rf.Grid(20_000),
        "sum",
    ),
    "a year of hours": lambda: (
        rbf(2000.0) + periodic(24.0) * rbf(500.0) + periodic(168.0) + rf.MaternKernel(1.5, 6.0),
        YEAR,
        "fft",
    ),
    "two seasons under one envelope": lambda: (
        gk.ProductKernel(periodic(24.0) + periodic(168.0), rf.MaternKernel(2.5, 900.0))
        + rf.MaternKernel(0.5, 6.0),
        YEAR,
        "fft",
    ),
    "a trend in eight dimensions": lambda: (gk.LinearKernel() + ard(2.5, 8), cube(8), "sum"),
}


@pytest.mark.usefixtures("double")
@pytest.mark.parametrize("name", ORDINARY)
def test_each_term_goes_to_the_method_that_suits_it(name):
    kernel, domain, method = ORDINARY[name]()
    with work.allowance(1.5):
        field = rf.RandomField(kernel, domain.to(torch.float64))
    assert field.report.method == method
    assert covariance_error(field, kernel, domain.probes(60)) <= 1e-3


@pytest.mark.parametrize(("dim", "shortest"), [(8, 0.3), (9, 1.5), (10, 0.8)])
def test_a_rough_kernel_in_many_dimensions_does_not_wait_for_newton(dim, shortest):
    with work.allowance(1.5):
        assert rf.RandomField(ard(1.5, dim, shortest), cube(dim), tol=1e-2).report.method == "fourier"


@pytest.mark.parametrize(
    ("kernel", "dim"),
    [
        (lambda dim: ard(2.5, dim), 6),
        (lambda dim: rf.MaternKernel(50, torch.linspace(0.3, 2.0, dim), ard_num_dims=dim), 8),
    ],
)
def test_nor_does_a_posterior(kernel, dim):
    x = torch.rand(20, dim, dtype=torch.float64)
    posterior = rf.condition(kernel(dim), rf.Observation(x, x.sum(1).sin()))
    with work.allowance(1.5):
        paths = posterior.field(cube(dim)).sample((3,))
    torch.testing.assert_close(paths(x), x.sum(1).sin().float().expand(3, -1), atol=1e-3, rtol=0)


def test_paths_of_a_sum_draw_their_random_part_anew():
    kernel, x = gk.LinearKernel() + ard(1.5, 5), torch.rand(4, 5)
    field = rf.RandomField(kernel, cube(5))
    paths = field.sample((1500,))
    values = paths(x)
    assert not field.expansion.fixed_basis
    torch.testing.assert_close(paths[7](x), values[7])
    wanted = kernel(x).to_dense().detach()
    assert (values.T @ values / len(values) - wanted).abs().max() < 5 * (
        2 / len(values)
    ) ** 0.5 * wanted.max()


def test_parts_that_peak_at_different_places_share_tol():
    def bump(center):
        return rf.ExpansionKernel(lambda x: (-(((x - center) / 0.1) ** 2)).exp()) * rf.MaternKernel(2.5, 0.1)

    kernel, grid = bump(0.3) + bump(0.7), rf.Grid(200, dtype=torch.float64)
    field = rf.RandomField(kernel.double(), grid.points, method="sum", tol=1e-2)
    assert covariance_error(field, kernel, grid.points) <= field.report.error <= 1e-2


@pytest.mark.parametrize("kernel", [rf.MaternKernel(0.5, 0.1), rbf(0.004)], ids=["rough", "short"])
def test_a_hopeless_newton_basis_is_refused_early(kernel):
    with work.allowance(float("inf")) as account, pytest.raises(rf.ToleranceError, match="memory limit"):
        rf.RandomField(kernel, cube(2), method="newton")
    assert account.spent < 3


def candidate(name, estimate, takes, log, error=0.0):
    """A candidate that is estimated at some seconds, and takes others."""

    def build():
        log.append(name)
        work.spend(takes, name)
        return Expansion(), Accuracy(error, True)

    return Candidate(methods()[name], lambda: estimate, build)


REQUEST = Request((freeze(rf.MaternKernel()),), rf.Grid(8))


def test_a_method_that_overruns_gives_way():
    log = []
    choice = choose(REQUEST, [candidate("newton", 0.1, 50, log), candidate("lanczos", 2, 2, log)], {})
    assert log == ["newton", "lanczos"] and "'newton' would take too long" in choice.reason


def test_a_method_is_not_begun_if_its_estimate_passes_the_allowance():
    log = []
    with work.allowance(5), pytest.raises(work.OverrunError):
        choose(REQUEST, [candidate("lanczos", 60, 0, log)], {})
    assert not log


def test_a_method_that_overran_gets_its_time_if_nothing_else_serves():
    log = []
    choice = choose(
        REQUEST, [candidate("newton", 0.1, 50, log), candidate("lanczos", 2, 2, log, error=1)], {}
    )
    assert log == ["newton", "lanczos", "newton"] and "'lanczos' could not reach tol" in choice.reason


@pytest.mark.parametrize(
    ("count", "varying", "is_fixed"), [(500, False, True), (6000, False, False), (6000, True, True)]
)
def test_a_random_basis_is_chosen_only_where_it_saves_much(count, varying, is_fixed):
    request = Request(
        (freeze(rf.MaternKernel(0.5, 0.1)),), rf.PointSet(torch.rand(count, 2)), varying=varying
    )
    offered = candidates(request, "auto", {})
    for each in offered:
        each.build = lambda kind=each.method: (object.__new__(kind), Accuracy(0.0, True))
    assert choose(request, offered, {}).expansion.fixed_basis == is_fixed
