"""A kernel in linearly mapped coordinates."""

import itertools
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior

from torchrf._core.checks import as_constant, require_finite
from torchrf._core.devices import move_like, to_precise
from torchrf.covariance import Covariance, Mapped
from torchrf.io import stored
from torchrf.kernels.base import WrapperKernel, natural_property
from torchrf.kernels.freezing import Freezer
from torchrf.kernels.parameters import positive_tensor


@stored("kernel/anisotropic")
class AnisotropicKernel(WrapperKernel):
    """K(x, y) = base(M x, M y). The matrix is a parameter, `raw_matrix`.

    `from_angles` builds M from lengths and angles. In three dimensions its angles are not those of GSTools.

    Args:
        base: any single-output kernel.
        matrix: M, of shape (k, d) or (*batch, k, d).
        matrix_prior: a prior on the entries of M.
        matrix_constraint: a constraint on them; by default there is none.
        **kwargs: `ard_num_dims`, `batch_shape`, `active_dims`.

    Examples:
        >>> from torchrf.kernels import MaternKernel
        >>> kernel = AnisotropicKernel.from_angles(MaternKernel(0.5), [2.0, 0.1], torch.pi / 2)
        >>> round(kernel(torch.tensor([[0.0, 0.0], [0.0, 2.0]])).to_dense()[0, 1].item(), 4)
        0.3679
    """

    matrix = natural_property("matrix", "M, of shape (*batch, k, d).")

    def __init__(
        self,
        base: Kernel,
        matrix: Any,
        *,
        matrix_prior: Prior | None = None,
        matrix_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        matrix = as_constant(matrix, "matrix")
        if matrix.dim() < 2 or matrix.numel() == 0:
            raise ValueError(f"matrix must have shape (k, d) or (*batch, k, d); got {tuple(matrix.shape)}")
        require_finite(matrix, "matrix")
        super().__init__(base, **{"batch_shape": matrix.shape[:-2], **kwargs})
        self._add_parameter("matrix", matrix, matrix.shape[-2:], matrix_prior, matrix_constraint)
        for parameter in itertools.islice(base.parameters(), 1):
            self.raw_matrix.data = self.raw_matrix.data.to(parameter)
            self.matrix = matrix

    @classmethod
    def from_angles(cls, base: Kernel, lengths: Any, angles: Any, **kwargs: Any) -> "AnisotropicKernel":
        """`base` stretched by `lengths` along turned axes.

        In three dimensions the axes are the columns of Rz(t₁) Ry(−t₂) Rx(t₃). **The same angles give another
        ellipsoid in GSTools**, whose axes are those of Rx(t₃) Ry(t₂) Rz(t₁). With SciPy's `Rotation`, its angles
        become ours by `Rotation.from_euler("zyx", angles).as_euler("ZYX") * [1, -1, 1]`. In two dimensions they agree.

        Args:
            base: a kernel, usually of unit lengthscale.
            lengths: (d,). The first lies along the direction turned anticlockwise from the first axis.
            angles: in radians, one for each pair of axes in the order (1, 2), (1, 3), ..., (2, 3), ....
                Each turns the first of its pair of axes, as they then stand, towards the second.
            **kwargs: as for the constructor.

        Examples:
            >>> from torchrf.kernels import RBFKernel
            >>> AnisotropicKernel.from_angles(RBFKernel(), [9.0, 3.0, 1.0], [0.7, 0.4, 1.1]).matrix.shape
            torch.Size([3, 3])
        """
        lengths = to_precise(torch.atleast_1d(positive_tensor(lengths, "lengths")))
        angles = move_like(torch.atleast_1d(as_constant(angles, "angles")), lengths)
        require_finite(angles, "angles")
        dim = lengths.shape[-1]
        planes = list(itertools.combinations(range(dim), 2))
        if angles.shape[-1] != len(planes):
            raise ValueError(
                f"angles must have {len(planes)} entries for {dim} lengths; got {angles.shape[-1]}"
            )
        axes = list(torch.eye(dim, dtype=lengths.dtype, device=lengths.device))
        for (i, j), angle in zip(planes, angles.unsqueeze(-1).unbind(-2), strict=True):
            cos, sin = angle.cos(), angle.sin()
            axes[i], axes[j] = cos * axes[i] + sin * axes[j], cos * axes[j] - sin * axes[i]
        return cls(base, torch.stack(axes, -2) / lengths.unsqueeze(-1), **kwargs)

    def _freeze(self, freezer: Freezer) -> Covariance:
        return Mapped(freezer.freeze(self.base_kernel), freezer.read(self, "matrix"))
