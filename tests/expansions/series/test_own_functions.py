import copy

import pytest
import torch

import torchrf as rf
from tests.battery import check_promise


def functions(x):
    return torch.stack([x[:, 0] ** 0, x[:, 0] * x[:, 1], x[:, 1].sin()], 1)


@pytest.mark.parametrize(
    "make", [lambda d: rf.Box([0, 0], [2, 1], dtype=d), lambda d: rf.Grid((5, 4), dtype=d)]
)
def test_z_holds_the_coefficients_of_the_functions(make, dtype):
    field = rf.RandomField.from_basis(functions, make(dtype), "uniform")
    z, x = torch.randn(2, 4, 3, dtype=dtype), torch.rand(7, 2, dtype=dtype)
    f = field.path(z)
    torch.testing.assert_close(f(x), z @ functions(x).T)
    torch.testing.assert_close(f(x, rf.Partial((0, 1))), z[..., 1:2] * x[:, 0] + z[..., 2:] * x[:, 1].cos())
    assert f(x[:0]).shape == (2, 4, 0)
    check_promise(field)


def test_auto_keeps_the_functions_of_scaled_and_summed_kernels(double):
    kernel = rf.scaled(rf.ExpansionKernel(functions), torch.tensor([4.0, 9.0])) + rf.ExpansionKernel(
        torch.exp
    )
    field, x = rf.RandomField(kernel, rf.Box([0, 0], [1, 1])), torch.rand(6, 2)
    assert field.report.method == "basis"
    wanted = torch.stack([torch.cat([scale * functions(x), x.exp()], 1).T for scale in (2, 3)], 1)
    torch.testing.assert_close(field.path(torch.eye(5)[:, None])(x), wanted)


def test_auto_keeps_them_under_another_law():
    field = rf.RandomField(rf.ExpansionKernel(functions), rf.Box([0, 0], [1, 1]), coefficients="laplace")
    assert field.report.method == "basis"


def test_a_module_trains_and_its_paths_stay_fixed():
    network = torch.nn.Sequential(torch.nn.Linear(1, 6), torch.nn.Tanh())
    field, x = rf.RandomField.from_basis(network, rf.Box(0, 1)), torch.rand(5, 1)
    f = field.rsample()
    before = f(x)
    before.sum().backward()
    torch.optim.SGD(field.parameters(), 1.0).step()
    torch.testing.assert_close(copy.deepcopy(f)(x), before)
    torch.testing.assert_close(field.path(f.coefficients)(x), network(x) @ f.coefficients)
    assert not torch.allclose(network(x) @ f.coefficients, before)


@pytest.mark.parametrize(
    ("basis", "message"),
    [(lambda x: x[:, 0], "must map"), (lambda x: (x - 2).log(), "NaN"), (lambda x: x[:, :0], "one")],
)
def test_a_bad_basis_is_refused(basis, message):
    with pytest.raises(ValueError, match=message):
        rf.RandomField.from_basis(basis, rf.Box(0, 1))


def test_other_kernels_are_refused():
    with pytest.raises(ValueError, match="ExpansionKernel"):
        rf.RandomField(rf.MaternKernel(), rf.Box(0, 1), method="basis")
