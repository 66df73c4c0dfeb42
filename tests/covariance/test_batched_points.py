"""Points with batch axes, for the covariances that the battery of kernels does not reach."""

import pytest
import torch
from gpytorch import kernels as gk

import torchrf as rf
from torchrf.covariance.wrapped import Wrapped
from torchrf.kernels import freeze
from torchrf.kernels.convolution import SmoothedNoiseKernel

pytestmark = pytest.mark.usefixtures("double")


class Bump(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.width = torch.nn.Parameter(torch.tensor(0.3))

    def forward(self, lags):
        return (1 + lags[:, 0]) * torch.exp(-((lags[:, 0] / self.width) ** 2))


def unknown(values):
    return freeze(gk.PiecewisePolynomialKernel(3), {"lengthscale": values[:, None, None]})


# Each makes a batch of covariances on the line from a vector of parameters.
CASES = {
    "unknown": unknown,
    "wrapped": lambda values: Wrapped(
        freeze(rf.RBFKernel(), {"lengthscale": values[:, None, None]}), [1], 1e-12
    ),
    "wrapped unknown": lambda values: Wrapped(unknown(values), [1], 1e-12),
    "smoother": lambda values: freeze(SmoothedNoiseKernel(Bump()), {"smoother.width": values}),
    "laplacian": lambda values: freeze(rf.ShiftedLaplacianKernel(rf.Box(0, 1), alpha=3), {"tau": values}),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    "op", [rf.Identity(), rf.Partial(1) + rf.Average([0.0, 0.01])], ids=["values", "operator"]
)
@torch.no_grad()
def test_each_member_meets_its_own_points(name, op):
    values, x, y = torch.tensor([0.3, 0.35, 0.4]), torch.rand(2, 3, 4, 1), torch.rand(4, 1)
    covariance = CASES[name](values)
    # The members of a numerical convolution share its nodes.
    members = covariance.in_dimension(1).members()
    rows = [[member(op.at(own), y) for member, own in zip(members, each, strict=True)] for each in x]
    expected = torch.stack([torch.stack(row) for row in rows])
    torch.testing.assert_close(covariance(op.bind(x), y), expected)
    torch.testing.assert_close(covariance.diagonal(op.bind(x), y), expected.diagonal(0, -2, -1))
