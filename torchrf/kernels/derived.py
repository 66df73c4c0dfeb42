"""The kernels of operators applied to a field."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_linear_operator
from torch import Tensor, nn

from torchrf._core.batches import broadcast_shapes
from torchrf._core.execution import eager, full_precision
from torchrf._core.trees import map_tensors, tensors_of
from torchrf.covariance import Covariance
from torchrf.covariance.base import require_smoothness
from torchrf.covariance.pairs import Pairs
from torchrf.covariance.transformed import Transformed
from torchrf.io import stored
from torchrf.kernels.base import WrapperKernel
from torchrf.kernels.convolution import ConvolutionKernel
from torchrf.kernels.freezing import Freezer, freeze
from torchrf.operators import Operator
from torchrf.operators.autodiff import unit_index


def refuse_if_rough(base: Kernel, order: int) -> None:
    # With active_dims, a rough part may not see the axes that are differentiated, and the smoothness of a
    # convolution depends on the dimension. Those are refused when they meet points.
    parts = [module for module in base.modules() if isinstance(module, Kernel)]
    if all(part.active_dims is None and not isinstance(part, ConvolutionKernel) for part in parts):
        require_smoothness(freeze(base).smoothness, order)


@stored("kernel/operator", objects="left right coefficients")
class OperatorKernel(WrapperKernel):
    """K(x, y) = left_x right_y base(x, y): the covariance of `left f` at x with `right f` at y.

    Args:
        base: any single-output kernel. One whose formula torchrf does not know is differentiated by autograd.
        left: an operator of an order below the smoothness of `base`. Its `nn.Parameter`s train with the kernel.
        right: by default `left`. With another, the kernel is a cross-covariance and not symmetric.
        **kwargs: `ard_num_dims`, `batch_shape`, `active_dims`.

    Examples:
        >>> from torchrf.kernels import MaternKernel
        >>> from torchrf.operators import Partial
        >>> slope = OperatorKernel(MaternKernel(2.5, lengthscale=0.5), Partial((1,)))
        >>> round(slope(torch.zeros(1, 1), diag=True).item(), 4)  # 5 / (3 ℓ²)
        6.6667
    """

    def __init__(self, base: Kernel, left: Operator, right: Operator | None = None, **kwargs: Any) -> None:
        super().__init__(base, **kwargs)
        self.left, self.right = left, left if right is None else right
        for name, op in (("left", self.left), ("right", self.right)):
            if not isinstance(op, Operator):
                raise TypeError(f"{name} must be an operator such as Laplacian(), got {op!r}")
            if op.is_vector:
                raise ValueError(f"{name} must give one number per point, unlike {op!r}; use GradientKernel")
        if self.left.same_as(self.right):
            self.right = self.left
        refuse_if_rough(base, max(self.left.order, self.right.order))
        held = tensors_of((self.left, self.right))
        self.coefficients = nn.ParameterList([value for value in held if isinstance(value, nn.Parameter)])

    @property
    def is_stationary(self) -> bool:
        """Whether the base is, and the operators are the same at every point."""
        return self.base_kernel.is_stationary and self.left.is_invariant and self.right.is_invariant

    def __call__(self, x1: Any, x2: Any = None, diag: bool = False, **params: Any) -> Any:
        result = super().__call__(x1, x2, diag=diag, **params)
        # GPyTorch transposes a lazy matrix by swapping the points, and slices it by slicing them.
        lazy_is_safe = self.left is self.right and self.left.is_invariant
        return result if diag or lazy_is_safe else to_linear_operator(result.to_dense())

    def _freeze(self, freezer: Freezer) -> Covariance:
        def copied(value: Tensor) -> Tensor:
            names = [str(i) for i, parameter in enumerate(self.coefficients) if parameter is value]
            replacement = freezer.replacement(self.coefficients, names[0]) if names else None
            if replacement is not None and replacement.shape != value.shape:
                raise ValueError("params cannot add batch axes to an operator's coefficients")
            return freezer.copy(value if replacement is None else replacement)

        ops = (self.left, self.right)
        left, right = map_tensors(ops, copied) if eager() or freezer.replaced else ops
        return Transformed(freezer.freeze(self.base_kernel), left, right, freezer.ones(self))


@stored("kernel/gradient")
class GradientKernel(WrapperKernel):
    """The joint covariance of a field's values and gradients, laid out as GPyTorch's `RBFKernelGrad`.

    The matrix is (n1 (d + 1), n2 (d + 1)). Each point has d + 1 rows in turn: f, ∂f/∂x_1, ..., ∂f/∂x_d.

    Args:
        base: any single-output kernel of smoothness ν > 1.
        **kwargs: `ard_num_dims`, `batch_shape`, `active_dims`.

    Examples:
        >>> from torchrf.kernels import MaternKernel
        >>> GradientKernel(MaternKernel(1.5))(torch.zeros(1, 2), diag=True).detach()
        tensor([1., 3., 3.])
    """

    def __init__(self, base: Kernel, **kwargs: Any) -> None:
        super().__init__(base, **kwargs)
        refuse_if_rough(base, 1)

    @property
    def lengthscale(self) -> Tensor:
        """The base kernel's, as on the kernels that this one stands in for."""
        return self.base_kernel.lengthscale

    @lengthscale.setter
    def lengthscale(self, value: Any) -> None:
        self.base_kernel.lengthscale = value

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return x1.shape[-1] + 1

    def _frozen_for(self, x1: Tensor, x2: Tensor) -> Covariance:
        return self._freezer_for(x1, x2).freeze(self.base_kernel)

    @full_precision
    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        if last_dim_is_batch:
            raise ValueError("GradientKernel does not support last_dim_is_batch")
        covariance, dim = self._frozen_for(x1, x2), x1.shape[-1]
        covariance.check_dimension(dim)
        indices = [(0,) * dim] + [unit_index(axis, dim) for axis in range(dim)]
        terms = [(i, j) for i in indices for j in indices if i == j or not diag]

        def interleaved(pairs: Pairs) -> list[Tensor]:
            blocks = torch.stack(torch.broadcast_tensors(*covariance.partials(pairs, terms).values()), -2)
            if diag:
                return [blocks.flatten(-3, -2)]
            return [blocks.unflatten(-2, (dim + 1, dim + 1)).mT.flatten(-2).flatten(-3, -2)]

        pairs = Pairs(x1.to(covariance.dtype), x2.to(covariance.dtype), diag)
        (values,) = pairs.by_rows(interleaved, dim + 1) if covariance.entrywise else interleaved(pairs)
        values = values.expand(*broadcast_shapes(self.batch_shape, pairs.shape[:-2]), -1, -1)
        return values.squeeze(-1) if diag else values
