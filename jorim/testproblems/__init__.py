"""The paper's three inverse problems. Each function returns the operator A and a true x."""

from jorim.testproblems._blur import blur
from jorim.testproblems._heat import heat
from jorim.testproblems._noise import add_noise
from jorim.testproblems._phantom import shepp_logan
from jorim.testproblems._tomography import tomography

__all__ = ["add_noise", "blur", "heat", "shepp_logan", "tomography"]
