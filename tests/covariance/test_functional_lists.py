"""Lists of functionals, against the closed-form derivatives of a quadratic."""

import pytest
import torch

from torchrf.covariance.functional_lists import FunctionalList

pytestmark = pytest.mark.usefixtures("double")


def applied(functionals):
    return functionals.map(lambda part: part.apply_to(lambda x: x.square().sum(-1)))


def wanted(points, kinds):
    return torch.cat([points.square().sum(1, keepdim=True), 2 * points], 1).gather(1, kinds[:, None])[:, 0]


@pytest.mark.parametrize("index", [slice(3, 9), slice(1, 3), [14, 0, 7, 7, 2, 11]])
def test_selecting_joining_and_moving_keep_the_order(index):
    points, other = torch.rand(5, 2), torch.rand(15, 2)
    whole, index = (
        FunctionalList.partials(points, 1),
        index if isinstance(index, slice) else torch.tensor(index),
    )
    some = whole[index] + whole[torch.tensor([12, 1])]
    chosen = torch.cat([torch.arange(15)[index], torch.tensor([12, 1])])
    assert torch.equal(some.kinds, chosen // 5) and torch.equal(some.points, points[chosen % 5])
    torch.testing.assert_close(applied(some[1:]), wanted(points[chosen % 5], chosen // 5)[1:])
    torch.testing.assert_close(
        applied(some.moved(other[: len(some)])), wanted(other[: len(some)], chosen // 5)
    )
