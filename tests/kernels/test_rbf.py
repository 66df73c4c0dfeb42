import gpytorch
import pytest
import torch
from sklearn.gaussian_process.kernels import RBF

import torchrf as rf

pytestmark = pytest.mark.usefixtures("double")


@pytest.mark.parametrize("lengthscale", [3e4, [2e4, 9e4, 5e4]])
def test_values(lengthscale, dtype):
    x = 1e5 * torch.rand(12, 3, dtype=dtype)
    expected = torch.as_tensor(RBF(lengthscale)(x.double().cpu().numpy())).to(x)
    torch.testing.assert_close(rf.RBFKernel(lengthscale).to(dtype)(x).to_dense(), expected)


@pytest.mark.parametrize(
    "method",
    ["auto", "fft", "newton", "karhunen_loeve", "fourier", "turning_bands", "convolution", "lanczos"],
)
def test_drawn_as_gpytorchs_is(method):
    theirs = gpytorch.kernels.RBFKernel(ard_num_dims=2).initialize(lengthscale=torch.tensor([0.4, 0.7]))
    draws = []
    for kernel in (rf.RBFKernel([0.4, 0.7]), theirs):
        torch.manual_seed(0)
        draws.append(rf.RandomField(kernel, rf.Grid((6, 5)), method=method, tol=0.05).sample().values())
    torch.testing.assert_close(*draws)
