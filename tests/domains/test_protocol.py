"""A domain that is no box is served through the methods of `Domain` alone."""

import math

import pytest
import torch
from scipy import special

import torchrf as rf
from tests.jobs import rbf
from torchrf.domains import Domain, FiniteDomain

pytestmark = pytest.mark.usefixtures("double")


def on_circle(turns):
    return torch.stack([(2 * math.pi * turns).cos(), (2 * math.pi * turns).sin()], -1)


class Circle(Domain):
    def __init__(self):
        super().__init__([-1.0, -1.0], [1.0, 1.0], (), torch.float64, None)

    def contains(self, x):
        return (x.norm(dim=1) - 1).abs() < 1e-6

    def project(self, x):
        return x / x.norm(dim=1, keepdim=True)

    def probes(self, count, seed=0):
        return on_circle((torch.arange(count) + 0.618 * seed) / count)

    def quadrature(self, count):
        return self.probes(count), torch.full((count,), 2 * math.pi / count)


class Ring(FiniteDomain):
    shape = (400,)

    def __init__(self):
        super().__init__([-1.0, -1.0], [1.0, 1.0], (), torch.float64, None)

    @property
    def points(self):
        return on_circle(torch.arange(self.size) / self.size)

    def neighbors_of(self, x):
        return x, on_circle(torch.atan2(x[:, 1], x[:, 0]) / (2 * math.pi) + 1 / self.size)


def matern(x, y):
    r = math.sqrt(3) * (x[:, None] - y).norm(dim=-1) / 0.8
    return (1 + r) * (-r).exp()


def drawn(field, x):
    with torch.no_grad():
        return field.path(torch.eye(field.num_coefficients))(x) - field.path(
            torch.zeros(field.num_coefficients)
        )(x)


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize("kind", [Circle, Ring])
def test_priors_and_posteriors_on_a_circle(kind, method):
    domain, kernel = kind(), rf.MaternKernel(1.5, 0.8)
    x = domain.probes(400, seed=1)
    field = rf.RandomField(kernel, domain, method=method)
    features = drawn(field, x)
    assert (features.T @ features - matern(x, x)).abs().max() <= 1.1 * field.report.error <= 1.1e-3

    sites = on_circle(torch.tensor([0.101, 0.33, 0.777]))
    posterior = rf.condition(kernel, rf.Observation(sites, sites[:, 0])).field(domain, method=method)
    wanted = matern(x, x) - matern(x, sites) @ torch.linalg.solve(matern(sites, sites), matern(sites, x))
    features = drawn(posterior, x)
    assert (features.T @ features - wanted).abs().max() <= 1e-3 * wanted.max()
    torch.testing.assert_close(posterior.sample()(sites), sites[:, 0], atol=1e-6, rtol=0)


def test_karhunen_loeve_takes_the_domains_own_measure():
    # exp(cos θ − 1) has the eigenvalues 2π Iₖ(1) / e, each but the first twice.
    field = rf.RandomField(rbf(1.0), Circle(), method="karhunen_loeve")
    wanted = 2 * math.pi * torch.tensor(special.ive([0, 1, 1, 2, 2], 1.0))
    torch.testing.assert_close(field.expansion.eigenvalues[:5], wanted, rtol=1e-5, atol=0)


@pytest.mark.parametrize(("count", "pairs"), [(1000, 2 * 35), (9, 2 * 9)])
def test_a_grids_neighbours_are_one_step_apart(count, pairs):
    grid = rf.Grid((5, 1, 7), [1e3, 0, -2], [1e3 + 2, 1, 4], dtype=torch.float32)
    left, right = grid.neighbors(count)
    steps = torch.tensor([[0.5, 0, 0], [0, 0, 1]]).repeat(pairs // 2, 1)
    torch.testing.assert_close(right - left, steps)
    assert torch.cdist(torch.cat([left, right]), grid.exact_points).amin(1).max() < 1e-4
    assert not len(rf.Box(0, 1).neighbors(9)[0]) and not len(rf.PointSet([0.0, 1.0]).neighbors(9)[0])
