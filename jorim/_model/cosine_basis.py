"""The products of a deblurring problem, taken between cosine coefficients.

There the blur, a Tikhonov filter and the preconditioner are diagonal, and only the prior needs
transforms: two pairs in each iteration of LOBPCG, in place of seven. The transform C is
orthogonal, so the problem with CACᴴ, CGCᴴ and CPCᴴ has the same f, and the factors CX and CY.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jorim._core.control import when
from jorim._model.products import Model
from jorim._problem.problem import Problem
from jorim.operators import Convolution, Diagonal, Operator
from jorim.operators._algebra import Builtin
from jorim.operators._convolution import spectrum
from jorim.operators._cosine import Cosine
from jorim.operators._structure import (
    as_convolution,
    cosine_gains,
    is_mirrored,
    nearest_transform,
)


def cheapest_model(problem: Problem) -> Model:
    """The model with the cheapest products. Noise must look the same in its basis.

    X and Y share that basis, which rules out a target.
    """
    white = not problem.eta.ndim and problem.noise_cov is None and problem.observed is None
    blur = as_convolution(problem.A)
    if not white or problem.target is not None or blur is None:
        return Model(problem)
    # Under `jit` the PSF's symmetry is not known, but a cosine filter for P suggests it.
    likely = problem.P is not None and cosine_gains(problem.P) is not None
    if cosine_gains(blur) is not None or (likely and nearest_transform(blur) == "cosine"):
        return _CosineModel(problem, blur)
    return Model(problem)


class _CosineModel(Model):
    def __init__(self, problem: Problem, blur: Convolution) -> None:
        super().__init__(problem)
        self.transform = Cosine(blur.in_shape)
        self.A, self.G = self.into_basis(blur), self.into_basis(self.G)
        self.P = None if self.P is None else self.into_basis(self.P)
        if cosine_gains(blur) is None:
            self.A = _Either(is_mirrored(jnp, blur.psf), Diagonal(spectrum(blur, "cosine")), self.A)

    def into_basis(self, x: Any) -> Any:
        gains = cosine_gains(x) if isinstance(x, Operator) else None
        if gains is not None and gains.shape == self.transform.in_shape:
            return Diagonal(gains)
        return _transformed(self.transform, x)

    def out_of_basis(self, x: Any) -> Any:
        return _transformed(self.transform.H, x)


class _Either(Builtin):
    """`first` if `condition` holds when the program runs, else `second`."""

    def __init__(self, condition: Array, first: Operator, second: Operator) -> None:
        super().__init__(first.in_shape, first.out_shape)
        self.condition, self.first, self.second = condition, first, second

    def forward(self, X: Array) -> Array:
        return when(~self.condition, lambda: self.second @ X, self.first @ X)

    def adjoint(self, Y: Array) -> Array:
        return when(~self.condition, lambda: self.second.H @ Y, self.first.H @ Y)


def _transformed(C: Operator, x: Any) -> Any:
    return C @ x @ C.H if isinstance(x, Operator) else C @ x
