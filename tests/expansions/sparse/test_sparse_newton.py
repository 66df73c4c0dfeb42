"""The sparse Newton basis on jobs of several levels. The battery's domains are so small that they have only one."""

import copy
import re

import gpytorch
import pyro
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrf as rf
from tests.battery import check_increments, kernel_matrix, path_covariance, relative_error
from tests.jobs import rbf
from torchrf._core import work
from torchrf.expansions.sparse import pattern

pytestmark = pytest.mark.usefixtures("double")


@pytest.fixture
def shallow(monkeypatch):
    """A small first level, so that a cheap job has several."""
    monkeypatch.setattr(pattern, "FIRST_LEVEL", {1: 20, 2: 70, 3: 130})


def sparse(kernel, domain, **options):
    return rf.RandomField(kernel, domain, method="sparse_newton", **options)


def whole_error(field):
    """The largest error among all pairs of a finite domain's points."""
    x = field.domain.points
    with torch.no_grad():
        basis = field.path(torch.eye(field.num_coefficients, dtype=x.dtype)).values().flatten(1).double()
    return relative_error(basis.T @ basis, kernel_matrix(field.kernel, field.domain, x.double()))


def error_at(field, x, op=None):
    return relative_error(path_covariance(field, x, op), kernel_matrix(field.kernel, field.domain, x, op))


def close_pairs(domain, count=40):
    x = domain.probes(4 * count, seed=5)[torch.randperm(4 * count)[:count]]
    return torch.cat([x, torch.lerp(x, x.roll(1, 0), 0.03)])


def clusters(count):
    return torch.rand(12, 2)[torch.randint(12, (count,))] + 0.003 * torch.randn(count, 2)


def tracks(count):
    ends = torch.rand(2, 8, 2)[:, torch.randint(8, (count,))]
    return torch.lerp(*ends, torch.rand(count, 1))


def repeats(count):
    x = torch.rand(count, 2)
    return torch.cat([x, x[::8], x[1::8] + 1e-9])


def varying(nu=1.5):
    return rf.NonstationaryKernel(rf.MaternKernel(nu), lambda x: 0.1 + 0.2 * x[:, 0])


def turning(x):
    cos, sin = x[:, 0].cos(), x[:, 0].sin()
    return torch.stack([cos, -sin, sin, cos], -1).view(-1, 2, 2) * torch.tensor([0.6, 0.2])


class Unbatched(gpytorch.kernels.Kernel):
    """Written for points (n, d), and wrong for any more axes."""

    def forward(self, x1, x2, diag=False, **params):
        distance = (x1 - x2).norm(dim=1) if diag else (x1[:, None] - x2[None]).norm(dim=2)
        return (1 + 4 * distance) * (-4 * distance).exp()


JOBS = {
    "a user's own": lambda: (Unbatched(), torch.rand(1000, 2)),
    "rough": lambda: (rf.MaternKernel(0.5, 0.1), torch.rand(1600, 2)),
    "rough, in clusters": lambda: (rf.MaternKernel(0.5, 0.1), clusters(1600)),
    "rough, on tracks": lambda: (rf.MaternKernel(0.5, 0.1), tracks(2400)),
    "repeated": lambda: (rf.scaled(rf.MaternKernel(1.5, 0.2), 1e8), repeats(1600)),
    "anisotropic": lambda: (rf.MaternKernel(1.5, [2.0, 0.04]), torch.rand(1500, 2)),
    "tilted": lambda: (
        rf.AnisotropicKernel(rf.MaternKernel(1.5), torch.tensor([[20.0, 20], [-1, 1]])),
        rf.Grid((48, 44)),
    ),
    "non-stationary": lambda: (varying(), torch.rand(1500, 2)),
    "turning": lambda: (rf.NonstationaryKernel(rf.MaternKernel(2.5), turning), torch.rand(1500, 2)),
    "analytic": lambda: (rbf(0.15), rf.Grid((50, 40))),
    "product": lambda: (gpytorch.kernels.LinearKernel() * rf.MaternKernel(1.5, 0.3), torch.rand(1500, 2)),
    "series": lambda: (rf.MaternKernel(0.8, 3e-7), 1e-4 * torch.rand(1500, 1)),
    "volume": lambda: (rf.MaternKernel(2.5, 1.5), torch.rand(1500, 3)),
}


@pytest.mark.parametrize("name", JOBS)
def test_every_pair_of_points_keeps_tol(name, shallow):
    field = sparse(*JOBS[name]())
    assert len(field.expansion.stages) > 3
    assert whole_error(field) <= field.report.error <= 1e-3
    if isinstance(field.domain, rf.Grid):
        check_increments(field)


@settings(max_examples=6)
@given(
    nu=st.sampled_from([0.5, 1.1, 2.5]),
    dim=st.integers(1, 3),
    unit=st.sampled_from([1e-5, 1.0, 1e6]),
    tol=st.sampled_from([3e-2, 1e-3, 1e-5]),
    count=st.integers(1, 700),
)
def test_any_job_keeps_its_tol(nu, dim, unit, tol, count):
    torch.manual_seed(count)
    x = unit * torch.rand(count, dim) ** 2
    with pytest.MonkeyPatch.context() as context:
        context.setattr(pattern, "FIRST_LEVEL", {dim: 40})
        field = sparse(rf.MaternKernel(nu, 0.4 * unit), x, tol=tol)
    assert whole_error(field) <= field.report.error <= tol


def test_an_anchored_kernel(shallow):
    x = torch.rand(800, 2)
    field, dense = (
        sparse(rf.PolyharmonicKernel(2), x),
        rf.RandomField(rf.PolyharmonicKernel(2), x, method="eigen"),
    )
    assert relative_error(path_covariance(field, x[:200]), dense.covariance(x[:200]).detach()) <= 1e-3


def test_map_coordinates_in_float32(shallow):
    x = (torch.tensor([5e5, 4.5e6]) + 2e4 * torch.rand(1500, 2)).float()
    field = sparse(rf.MaternKernel(1.5, 3000.0), x)
    f = field.sample((2,))
    assert whole_error(field) <= 1e-3 and f.values().dtype == torch.float32
    torch.testing.assert_close(f(x[:50]), f.values()[:, :50], rtol=0, atol=1e-4)


def test_paths_on_a_box_are_smooth_functions_with_the_kernel():
    field = sparse(varying(2.5), rf.Box([0, 0], [1.6, 0.8]))
    assert len(field.expansion.subdomains.sites) > 8
    x = close_pairs(field.domain)
    assert error_at(field, x) <= field.report.error <= 1e-3
    # Along a line through many subdomains, the slopes add up to the values: nothing jumps.
    f, t = field.sample(), torch.linspace(0, 1, 4001)
    line = t[:, None] * torch.tensor([1.6, 0.7])
    slopes = f(line, rf.Gradient()) @ torch.tensor([1.6, 0.7])
    values = f(line)
    torch.testing.assert_close(
        values[1:] - values[0], torch.cumulative_trapezoid(slopes, t), rtol=0, atol=1e-3
    )


@pytest.mark.parametrize(
    ("kernel", "upper", "op"),
    [
        (lambda: rf.MaternKernel(2.5, 0.03), [1], rf.Partial(1)),
        (lambda: rf.MaternKernel(4.5, 0.015), [1], rf.Laplacian()),
        pytest.param(lambda: varying(4.5), [1, 0.6], rf.Partial((0, 1)), marks=pytest.mark.slow),
    ],
)
def test_derivatives_keep_tol(kernel, upper, op, shallow):
    field = sparse(kernel(), rf.Box([0] * len(upper), upper), derivatives=1 + isinstance(op, rf.Laplacian))
    assert len(field.expansion.subdomains.sites) > 8
    assert error_at(field, close_pairs(field.domain), op) <= 1e-3


def test_gradients_pass_through_every_level(shallow):
    kernel, x = rf.MaternKernel(1.5, 0.3), torch.rand(700, 2)
    field = sparse(kernel, x, ranges={"lengthscale": (0.2, 0.4)})
    z, between = torch.randn(700, requires_grad=True), torch.rand(20, 2)

    def total(lengthscale, z):
        f = field.path(z, {"lengthscale": lengthscale})
        return f.values().sin().sum() + f(between).sum()

    assert torch.autograd.gradcheck(total, (torch.tensor(0.25, requires_grad=True), z), fast_mode=True)
    for end in (0.2, 0.4):
        basis = field.path(torch.eye(700), {"lengthscale": end}).values().detach()
        assert relative_error(basis.T @ basis, rf.MaternKernel(1.5, end)(x).to_dense().detach()) <= 1e-3


def test_a_lengthscale_network_gets_the_gradient_of_the_kernel(shallow):
    network = torch.nn.Sequential(torch.nn.Linear(2, 1), torch.nn.Sigmoid())
    kernel, x = rf.NonstationaryKernel(rf.MaternKernel(1.5), network), torch.rand(600, 2)
    field, weights = sparse(kernel, x, tol=1e-5), torch.rand(600)
    found = (field.path(torch.eye(600)).values() @ weights).square().sum()
    wanted = weights @ kernel(x).to_dense() @ weights
    gradients = [torch.autograd.grad(each, list(network.parameters())) for each in (found, wanted)]
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=0)


def test_it_is_a_prior_for_pyro(shallow):
    field = sparse(rf.MaternKernel(1.5, 0.3), torch.rand(500, 2))
    trace = pyro.poutine.trace(lambda: rf.pyro.sample("f", field).values()).get_trace()
    (z,) = (trace.nodes[name]["value"] for name in trace.stochastic_nodes)
    torch.testing.assert_close(trace.nodes["_RETURN"]["value"], field.path(z).values())


def test_a_posterior_is_drawn_by_matherons_rule(shallow):
    x, grid = torch.rand(15, 2), rf.Grid((30, 28))
    posterior = rf.condition(varying(), rf.Observation(x, x.sum(1), noise=0.05))
    field, at = posterior.field(grid, method="sparse_newton"), grid.points[::9]
    gram, cross = (varying()(x, other).to_dense().detach() for other in (x, at))
    wanted = varying()(at).to_dense().detach() - cross.T @ torch.linalg.solve(
        gram + 0.05 * torch.eye(15), cross
    )
    basis = field.path(torch.eye(field.num_coefficients))(at).detach() - posterior.mean(at).detach()
    assert relative_error(basis.T @ basis, wanted) <= 1e-3


def test_copies_and_files_give_the_same_paths(tmp_path, shallow):
    field = sparse(rf.MaternKernel(2.5, 0.3), rf.Box([0, 0], [1.5, 1.5]))
    z, x = torch.randn(2, field.num_coefficients), torch.rand(30, 2)
    f = field.path(z)
    rf.save(field, tmp_path / "field")
    rf.save(f, tmp_path / "path")
    for same in (rf.load(tmp_path / "field").path(z), rf.load(tmp_path / "path"), copy.deepcopy(f)):
        torch.testing.assert_close(same(x), f(x), rtol=0, atol=1e-10)
    torch.testing.assert_close(torch.func.vmap(lambda point: f(point[None])[:, 0])(x).T, f(x))


def test_a_batch_shares_the_pattern(shallow):
    kernel, x = gpytorch.kernels.MaternKernel(1.5, batch_shape=torch.Size([2])), torch.rand(600, 2)
    kernel.lengthscale = torch.tensor([0.15, 0.6]).view(2, 1, 1)
    basis = sparse(kernel, x).path(torch.eye(600)[:, None]).values().detach().transpose(0, 1)
    assert relative_error(basis.mT @ basis, kernel(x).to_dense().detach()) <= 1e-3


def test_newton_hands_over_and_a_law_shows():
    kernel, box = rf.MaternKernel(1.5, 0.16), rf.Box([0, 0], [1, 1])
    field = rf.RandomField(kernel, box, method="newton", coefficients="laplace")
    assert field.report.method == "sparse_newton" and "handed over" in field.report.reason
    x = close_pairs(box, 20)
    assert error_at(field, x) <= 1e-3
    z = torch.zeros(len(x), field.num_coefficients, requires_grad=True)
    (basis,) = torch.autograd.grad(field.path(z)(x).diagonal().sum(), z)
    kurtosis = (3 * basis.pow(4).sum(1) / basis.square().sum(1) ** 2).median().item()
    assert kurtosis >= 0.4 and field.report.excess_kurtosis == pytest.approx(kurtosis, rel=0.3)
    history = field.expansion.history
    assert len(history) == len(field.expansion.centers) and (history.diff() <= 0).all()


@pytest.mark.parametrize(
    ("kernel", "options"), [(varying(), {}), (rf.MaternKernel(1.5, 0.1), {"coefficients": "laplace"})]
)
def test_auto_takes_it(kernel, options):
    report = rf.RandomField(kernel, rf.Grid((110, 100)), **options).report
    assert report.method == "sparse_newton" and report.excess_kurtosis >= 0.4 * len(options)


def test_newton_stays_dense_where_it_is_quick_or_given_options():
    for kernel, options in ((rf.MaternKernel(2.5, 0.5), {}), (rf.MaternKernel(1.5, 0.1), {"rank": 30})):
        assert rf.RandomField(kernel, rf.Box([0, 0], 1), method="newton", **options).report.method == "newton"


@pytest.mark.parametrize(("nu", "dim"), [(0.5, 2), (1.5, 3)])
def test_a_box_out_of_reach_is_refused_quickly_with_a_tol_that_can_be_had(nu, dim):
    with work.allowance(float("inf")) as account, pytest.raises(rf.ToleranceError, match="can be had"):
        sparse(rf.MaternKernel(nu, 0.1), rf.Box([0] * dim, 1))
    assert account.spent < 2


def test_a_derivative_that_the_jitter_hides_is_refused_after_one_attempt(monkeypatch):
    attempts, build = [], pattern.Pattern.build
    monkeypatch.setattr(pattern.Pattern, "build", lambda self, ends: attempts.append(build(self, ends)))
    with pytest.raises(rf.ToleranceError, match=r"reached an error of 0\.01"):
        sparse(rf.MaternKernel(2.5, 10.0), rf.Box(0, 1, dtype=torch.float32), derivatives=2, tol=0.01)
    assert len(attempts) == 1


def test_the_tol_that_a_refusal_names_can_be_had():
    kernel, x, limit = rf.MaternKernel(1.5, 0.3), torch.rand(6000, 3), 2**26 + 2**24
    with pytest.raises(rf.ToleranceError, match="can be had") as refusal:
        sparse(kernel, x, memory_limit=limit)
    tol = float(re.search(r"tol=(\S+) can be had", str(refusal.value))[1])
    assert sparse(kernel, x, memory_limit=limit, tol=tol).report.error <= tol < 0.1


class Tent(gpytorch.kernels.Kernel):
    """Positive definite on the line alone."""

    def forward(self, x1, x2, diag=False, **params):
        return (1 - self.covar_dist(x1, x2, diag=diag) / 0.04).clamp(min=0)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="not positive definite"):
        sparse(Tent(), rf.Grid((70, 70)))
    with pytest.raises(rf.ToleranceError, match="memory"):
        sparse(varying(), torch.rand(200_000, 2), memory_limit=2**24)
    with pytest.raises(ValueError, match=r"stationary kernel.*but Lévy noise"):
        rf.RandomField(varying(), rf.Grid((9, 9)), coefficients=rf.VarianceGammaNoise(9.0))
    with pytest.raises(ValueError, match="1 to 3 dimensions"):
        sparse(rf.MaternKernel(), torch.rand(50, 4))
    with pytest.raises(ValueError, match="lengthscale must be positive"):
        sparse(rf.NonstationaryKernel(rf.MaternKernel(), lambda x: x[:, 0] - 0.1), torch.rand(3000, 2))
