"""Regression with no lengthscale to tune."""

from torchrf.regression.thin_plate import ThinPlateRegressor

__all__ = ["ThinPlateRegressor"]
