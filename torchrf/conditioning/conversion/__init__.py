"""Posteriors from the models of GPyTorch and BoTorch."""
