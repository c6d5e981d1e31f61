"""The default estimator: locate the columns, whiten in rounds, and answer. It needs no bounds."""

from dpgauss_jax.estimators.adaptive.estimator import estimate

__all__ = ["estimate"]
