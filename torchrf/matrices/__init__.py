"""A kernel matrix times weights, without storing the matrix."""

from torchrf.matrices.kernel_matrix import KernelMatrix

__all__ = ["KernelMatrix"]
