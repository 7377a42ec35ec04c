"""Priors learned from examples, and priors of smoothness."""

from jorim.priors._samples import from_samples
from jorim.priors._stationary import matern, squared_exponential

__all__ = ["from_samples", "matern", "squared_exponential"]
