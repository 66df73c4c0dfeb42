"""Fields as training data."""

from torchrf.data.datasets import FieldDataset, FieldStream
from torchrf.data.maps import LogNormal, Marginal, TwoPhase

__all__ = ["FieldDataset", "FieldStream", "LogNormal", "Marginal", "TwoPhase"]
