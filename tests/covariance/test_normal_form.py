import gpytorch.kernels as gk
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchrf as rf
from torchrf.covariance import Radial
from torchrf.covariance.normal_form import factors, scaled_base, sum_of, summands, terms
from torchrf.kernels import freeze

pytestmark = pytest.mark.usefixtures("double")

LEAVES = {
    "matern": lambda: rf.MaternKernel(1.5, 0.7),
    "rbf on one axis": lambda: gk.RBFKernel(active_dims=[1]),
    "periodic on swapped axes": lambda: gk.PeriodicKernel(active_dims=[1, 0]),
    "linear": gk.LinearKernel,
    "constant": gk.ConstantKernel,
}
RECIPES = st.recursive(
    st.sampled_from(sorted(LEAVES)),
    lambda inner: (
        st.tuples(st.sampled_from(["scale", "map"]), inner) | st.tuples(st.sampled_from("+*"), inner, inner)
    ),
    max_leaves=5,
)


def build(recipe):
    if isinstance(recipe, str):
        return LEAVES[recipe]()
    kind, *parts = recipe[0], *map(build, recipe[1:])
    if kind == "scale":
        return rf.scaled(parts[0], 2.5)
    if kind == "map":
        return rf.AnisotropicKernel(parts[0], [[1.0, 0.4], [-0.3, 2.0]])
    return (gk.AdditiveKernel if kind == "+" else gk.ProductKernel)(*parts)


@given(RECIPES)
def test_the_terms_add_up_to_the_kernel(recipe):
    kernel, x = build(recipe), torch.rand(6, 2)
    wanted, found = kernel(x).to_dense(), terms(freeze(kernel))
    by_matrices = 0
    for term in found:
        product = term.variance * torch.ones(6, 6)
        for factor in term.factors:
            mapped = x @ factor.matrix(torch.eye(2)).T
            product = product * factor.base(mapped, mapped)
        by_matrices = by_matrices + product
    torch.testing.assert_close(by_matrices, wanted)
    torch.testing.assert_close(sum_of(found)(x, x), wanted)


def test_a_product_of_a_sum_is_multiplied_out_and_shares_its_factor():
    kernel = gk.LinearKernel() + gk.ProductKernel(
        gk.PeriodicKernel() + gk.CosineKernel(), gk.RBFKernel(active_dims=[2])
    )
    found = terms(freeze(kernel))
    assert [[factor.position for factor in term.factors] for term in found] == [[0], [1, 3], [2, 3]]
    assert [term.stationary for term in found] == [False, True, True]
    assert len(summands(freeze(kernel))) == 2
    assert factors(freeze(kernel))[3].matrix(torch.eye(3)).tolist() == [[0, 0, 1]]
    assert scaled_base(freeze(kernel), Radial) is None
