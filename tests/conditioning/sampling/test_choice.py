"""What "auto" takes for a posterior. Work is counted in modelled seconds, so nothing here depends on the clock."""

import gpytorch.kernels as gk
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.priors import GammaPrior

import torchrf as rf
from torchrf._core import work

pytestmark = pytest.mark.usefixtures("double")


def rbf(lengths):
    lengths = torch.as_tensor(lengths)
    return gk.RBFKernel(ard_num_dims=lengths.numel()).initialize(lengthscale=lengths)


def periodic(period):
    return gk.PeriodicKernel().initialize(period_length=period)


def ard(nu, dim, shortest=0.3, longest=2.0):
    return rf.MaternKernel(nu, torch.linspace(shortest, longest, dim), ard_num_dims=dim)


def cube(dim):
    return rf.Box([0] * dim, 1)


def observe(kernel, domain, count, noise):
    x = domain.lower + (domain.upper - domain.lower) * torch.rand(count, domain.dim)
    return x, rf.condition(kernel, rf.Observation(x, torch.zeros(count), noise=noise))


@torch.no_grad()
def dense_error(field, kernel, x, noise):
    """The paths' covariance against a dense solve with GPyTorch's matrices, relative to the largest variance."""
    t = field.domain.probes(40, seed=5)
    gram, cross = kernel(x).to_dense() + noise * torch.eye(len(x)), kernel(x, t).to_dense()
    wanted = kernel(t).to_dense() - cross.T @ torch.linalg.solve(gram, cross)
    return float((field.covariance(t) - wanted).abs().max() / wanted.max())


ORDINARY = {
    "Matérn, 6-D": lambda: (ard(2.5, 6), cube(6), 20, 1e-4, {}),
    "short and few": lambda: (ard(1.5, 4, 0.05, 0.3), cube(4), 5, 0.0, {}),
    "long and many": lambda: (ard(2.5, 10, 2.0, 8.0), cube(10), 200, 0.0, {}),
    "RBF, 8-D": lambda: (rbf(torch.linspace(0.3, 2, 8)), cube(8), 20, 0.0, {}),
    "RBF with slopes": lambda: (rbf(torch.linspace(0.3, 2, 10)), cube(10), 20, 1e-4, {"derivatives": 1}),
    "a trend on a grid": lambda: (
        gk.LinearKernel() + rf.MaternKernel(2.5, 0.1),
        rf.Grid((256, 256)),
        20,
        1e-4,
        {},
    ),
    "a trend in a box": lambda: (gk.LinearKernel() + rf.MaternKernel(1.5, 0.1), cube(2), 20, 0.0, {}),
    "a year of hours": lambda: (
        rbf(2000.0) + periodic(24.0) * rbf(500.0) + periodic(168.0) + rf.MaternKernel(1.5, 6.0),
        rf.Grid(8760, 0, 8759),
        50,
        0.01,
        {},
    ),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_posteriors_plan_quickly(name):
    kernel, domain, count, noise, options = ORDINARY[name]()
    x, posterior = observe(kernel, domain, count, noise)
    with work.allowance(1.0):
        field = posterior.field(domain, **options)
    assert dense_error(field, kernel, x, noise) <= 1e-3


@pytest.mark.parametrize(
    "prior",
    [None, GammaPrior(3.0, 6.0), GammaPrior(20.0, 10.0)],
    ids=["default", "vague", "narrow"],
)
def test_so_do_those_of_botorch(prior):
    x, t = torch.rand(20, 4), torch.rand(30, 4)
    kernel = prior and gk.ScaleKernel(gk.MaternKernel(ard_num_dims=4, lengthscale_prior=prior))
    model = SingleTaskGP(x, x.sum(1, keepdim=True).sin(), covar_module=kernel, input_transform=Normalize(4))
    with work.allowance(1.0):
        field = rf.Posterior.from_gpytorch(model).field(cube(4))
    wanted = model.posterior(t).distribution.covariance_matrix
    assert (field.covariance(t) - wanted).abs().max() <= 1e-3 * wanted.max()


def test_a_posterior_entry_is_charged_for_its_solve():
    def spent(count):
        # Data far outside the domain leave the prior's search as it is.
        data = rf.Observation(50 + torch.arange(count), torch.zeros(count))
        with work.allowance(float("inf")) as account:
            rf.condition(rf.MaternKernel(1.5, 0.02), data).field(rf.Box(0, 1), method="newton")
        return account.spent

    assert spent(400) > 2 * spent(2) > 0


def test_a_hopeless_posterior_is_refused_early():
    _, posterior = observe(gk.LinearKernel() * rf.MaternKernel(0.5, 0.1), cube(2), 20, 1e-4)
    with work.allowance(float("inf")) as account, pytest.raises(rf.ToleranceError, match="posterior's paths"):
        posterior.field(cube(2), tol=1e-6)
    assert account.spent < 3


def test_rounding_in_a_nearly_pinned_posterior_is_no_fault_of_the_kernel():
    kernel, t = rbf(torch.linspace(3, 8, 4)), torch.rand(30, 4)
    x, posterior = observe(kernel, cube(4), 200, 0.0)
    with pytest.warns(rf.AccuracyWarning, match="pin the field"):
        field = posterior.field(cube(4))
    assert (field.covariance(t) - posterior.covariance(t)).abs().max() < 1e-12
    assert field.sample((3,))(x).abs().max() < 1e-5


def test_an_option_of_a_method_that_cannot_serve_names_the_obstacle():
    posterior = rf.condition(rf.MaternKernel(), rf.Observation(torch.rand(5, 4), torch.rand(5)))
    with pytest.raises(ValueError, match=r"'convolution' .* 3 dimensions"):
        posterior.field(rf.Box([0] * 4, 1), cell=0.1)
