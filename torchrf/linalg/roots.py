"""Products with A^(-1/2), by Lanczos, Chebyshev polynomials or multi-shift conjugate gradients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrf._core.checks import as_count, as_positive
from torchrf._core.execution import full_precision
from torchrf._core.memory import MEMORY_LIMIT, require_memory
from torchrf.errors import ToleranceError
from torchrf.io import stored
from torchrf.linalg.approximation import inverse_root_fractions, inverse_root_polynomial
from torchrf.linalg.matvec import Matvec, as_columns, as_matvec, ratio, with_adjoint
from torchrf.linalg.recurrence import (
    Stopping,
    first_column_of_inverse_root,
    spectral_interval,
    tridiagonalize,
)
from torchrf.linalg.solve import Solution

METHODS = ("lanczos", "chebyshev", "cg")

# Shares of `tol`: the covariance doubles an error in the root.
_RESIDUAL_SHARE, _QUADRATURE_SHARE = 0.35, 0.1


@full_precision
def inverse_root_matmul(
    matrix: Any,
    z: Tensor,
    *,
    method: str = "lanczos",
    tol: float = 1e-3,
    max_iterations: int = 2000,
    spectrum: tuple[float, float] | None = None,
    memory_limit: float = MEMORY_LIMIT,
    callback: Callable[[float], object] | None = None,
) -> Solution:
    """x = A^(-1/2) z. For white z, x has the precision matrix A and A x has the covariance A.

    The iteration stops once every linear functional of x has its variance within a factor 1 ± tol.
    Gradients reach z and whatever A depends on by shifted solves; no iteration is stored.

    Args:
        matrix: A positive definite A, as a tensor, a `LinearOperator` or a function of `(..., n, k)` tensors.
        z: `(n,)` or `(..., n, k)`.
        method: `"lanczos"`, `"chebyshev"` (exactly linear in z) or `"cg"` (multi-shift; keeps no basis).
        tol: The relative error allowed in the covariance.
        max_iterations: The most products with A in one run.
        spectrum: Bounds on the eigenvalues, if known. Otherwise one more run measures them where needed.
        memory_limit: Bytes that the Lanczos vectors may take.
        callback: Called after each product with the current error.

    Raises:
        ToleranceError: If `tol` is not reached, or A is not positive definite.

    Examples:
        >>> inverse_root_matmul(torch.tensor([[4.0, 0.0], [0.0, 25.0]]), torch.ones(2)).value
        tensor([0.5000, 0.2000])
    """
    matvec, columns = as_matvec(matrix, as_columns(z, "z"))
    if spectrum is not None and not 0 < spectrum[0] < spectrum[1] < float("inf"):
        raise ValueError(f"spectrum must be (lower, upper) with 0 < lower < upper, got {spectrum}")
    root = InverseRoot(method, tol, max_iterations, memory_limit, spectrum)
    trial = matvec(columns.detach()[..., :1])
    solution = root(matvec, columns.expand(*trial.shape[:-1], -1), trial.requires_grad, callback)
    return solution._replace(value=solution.value[..., 0]) if z.dim() == 1 else solution


@stored("linalg/inverse_root", numbers="spectrum? tol max_iterations memory_limit", text="method")
class InverseRoot:
    """`inverse_root_matmul` for one matrix, whose spectrum is measured once."""

    def __init__(
        self,
        method: str,
        tol: float,
        max_iterations: int,
        memory_limit: float,
        spectrum: tuple[float, float] | None = None,
    ) -> None:
        if method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}; got {method!r}")
        self.method, self.spectrum = method, spectrum
        self.tol = min(as_positive(tol, "tol"), 0.2)
        self.max_iterations = as_count(max_iterations, "max_iterations")
        self.memory_limit = as_positive(memory_limit, "memory_limit")

    def __call__(
        self, matvec: Matvec, z: Tensor, learnable: bool, callback: Callable[[float], object] | None = None
    ) -> Solution:
        """A^(-1/2) z for `(*batch, n, k)`; `learnable` says whether A needs a gradient."""
        if not z.numel():
            return Solution(z, 0.0, 0)
        # About 64 vectors a column are alive at once.
        width = max(1, int(min(self.memory_limit, 2**31) / (256 * z[..., 0].numel() * z.element_size())))
        parts = [self._differentiable(matvec, part, learnable, callback) for part in z.split(width, -1)]
        values, errors, iterations = zip(*parts, strict=True)
        return Solution(torch.cat(values, -1), max(errors), max(iterations))

    def _differentiable(
        self, matvec: Matvec, z: Tensor, learnable: bool, callback: Callable[[float], object] | None
    ) -> Solution:
        solution = self._apply(matvec, z, callback)
        if not (learnable and torch.is_grad_enabled()):
            value = with_adjoint(
                solution.value, z, lambda gradient: self._apply(matvec, gradient, None).value
            )
            return solution._replace(value=value)
        # With v_j = (A + s_j)⁻¹ z, the change in Σ c_j v_j is Σ c_j (A + s_j)⁻¹ (dz − dA v_j).
        shifts, weights = self._fractions(matvec, z)

        def shifted(vectors: Tensor) -> Tensor:
            return shifted_solves(matvec, vectors, shifts, self._stopping(callback))

        images = matvec(shifted(z).flatten(-2)).unflatten(-1, (len(shifts), -1))
        value = with_adjoint(
            solution.value, z[..., None, :] - images, lambda gradient: shifted(gradient) * weights
        )
        return solution._replace(value=value)

    @torch.no_grad()
    def _apply(self, matvec: Matvec, z: Tensor, callback: Callable[[float], object] | None) -> Solution:
        if self.method == "chebyshev":
            return self._chebyshev(matvec, z, callback)
        stopping = self._stopping(callback)
        if self.method == "lanczos":
            value, quadrature = self._lanczos(matvec, z, stopping), 0.0
        else:
            shifts, weights = self._fractions(matvec, z)
            value = (shifted_solves(matvec, z, shifts, stopping) * weights).sum(-2)
            quadrature = _QUADRATURE_SHARE * self.tol
        return Solution(value, (1 + stopping.error + quadrature) ** 2 - 1, stopping.iterations)

    def _lanczos(self, matvec: Matvec, z: Tensor, stopping: Stopping) -> Tensor:
        # A^(-1/2) is a positive mixture of shifted inverses whose residuals are all below the unshifted one,
        # so that one bounds ‖A^(1/2) (x − A^(-1/2) z)‖.
        def affordable() -> Any:
            for count, step in enumerate(stopping.steps(matvec, z), 1):
                size = count * z.element_size() * z.numel() * (1 + 4 * count / z.shape[-2])
                require_memory(
                    size, self.memory_limit, "the Lanczos basis", "use method='cg', which keeps none"
                )
                yield step

        lanczos = tridiagonalize(affordable())
        return lanczos.combine(first_column_of_inverse_root(lanczos.matrix))

    def _chebyshev(self, matvec: Matvec, z: Tensor, callback: Callable[[float], object] | None) -> Solution:
        lower, upper = self.interval(matvec, z)
        polynomial = inverse_root_polynomial(lower, upper, 0.45 * self.tol, self.max_iterations)
        value, growth = polynomial.apply(matvec, z, callback)
        if not (growth <= 2).all():
            raise ToleranceError(
                f"the matrix has eigenvalues outside [{lower:.3g}, {upper:.3g}], where the error of the "
                "Chebyshev polynomial is unbounded; give a wider spectrum, or use method='lanczos'"
            )
        return Solution(value, (1 + polynomial.error) ** 2 - 1, len(polynomial.coefficients) - 1)

    def interval(self, matvec: Matvec, like: Tensor) -> tuple[float, float]:
        """Bounds on the eigenvalues."""
        if self.spectrum is None:
            self.spectrum = spectral_interval(matvec, like, self.max_iterations)[0]
        return self.spectrum

    def _fractions(self, matvec: Matvec, like: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self.interval(matvec, like)
        shifts, weights = inverse_root_fractions(lower / 2, 2 * upper, _QUADRATURE_SHARE * self.tol)
        return like.new_tensor(shifts)[:, None], like.new_tensor(weights)[:, None]

    def _stopping(self, callback: Callable[[float], object] | None) -> Stopping:
        return Stopping(_RESIDUAL_SHARE * self.tol, self.max_iterations, callback)


@torch.no_grad()
def shifted_solves(matvec: Matvec, rhs: Tensor, shifts: Tensor, stopping: Stopping) -> Tensor:
    """(A + s_j)⁻¹ rhs as `(..., n, J, k)` for shifts `(J, 1)`, from the products of one unshifted solve.

    Every shifted residual is the unshifted one times a factor ζ in (0, 1], which a scalar recurrence tracks.
    """
    directions = rhs[..., None, :].repeat_interleave(len(shifts), -2)
    values = torch.zeros_like(directions)
    factor = torch.ones_like(directions[..., :1, :, :])
    change, momentum = torch.ones_like(factor), torch.zeros_like(factor)
    for step in stopping.steps(matvec, rhs):
        length, decay = step.length[..., None, :], step.decay[..., None, :]
        change = 1 / (1 + length * (shifts + momentum * (1 - change)))
        factor = factor * change
        values.addcmul_(length * change, directions)
        directions.mul_(decay * change**2).addcmul_(factor, step.next_residual[..., None, :])
        momentum = ratio(decay, length, length > 0)
    return values
