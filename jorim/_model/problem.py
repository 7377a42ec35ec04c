"""The statement of a problem, and the checks on it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import Shape, as_flat, as_nonnegative, is_complex, is_traced, real_dtype
from jorim._core.pytree import Pytree, describe
from jorim._model.prior import Prior, as_covariance
from jorim.operators import Operator, as_operator
from jorim.operators._base import common_dtype


class Problem(Pytree):
    """Measurements b = Aξ + δ, and the inverse P that is to be improved.

    Args:
        A: the forward operator, m × n.
        eta: the standard deviation of the noise δ, for all measurements or for each.
        prior: the mean and covariance of ξ; zero and the identity if left out.
        P: the inverse in use, n × m; zero if left out.
        noise_cov: a covariance to add to diag(eta²), for correlated noise.
        observed: a boolean mask over the measurements. The rest count as removed.

    >>> Problem(jnp.ones((3, 2)), 0.1)
    Problem(A=<Dense: 2 → 3, float64>, eta=0.1, prior=Prior())
    """

    A: Operator
    eta: Array
    prior: Prior
    P: Operator | None
    noise_cov: Operator | None
    observed: Array | None

    def __init__(
        self,
        A: Any,
        eta: Any,
        *,
        prior: Prior | None = None,
        P: Any = None,
        noise_cov: Any = None,
        observed: Any = None,
    ) -> None:
        A = as_operator(A, "A")
        m = A.shape[0]
        eta = as_flat(as_nonnegative(eta, "eta"), "eta", A.out_shape, scalar=True)
        prior = _fitted(Prior() if prior is None else prior, A)
        if P is not None:
            P = require_inverse_shape(as_operator(P, "P"), A)
        if noise_cov is not None:
            noise_cov = _require_shape(
                as_covariance(noise_cov, "noise_cov"), "noise_cov", (m, m), A
            )
        fields = _in_one_precision((A, eta, prior, P, noise_cov))
        self.A, self.eta, self.prior, self.P, self.noise_cov = fields
        self.observed = None if observed is None else _as_mask(observed, A.out_shape)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of measurements and of unknowns."""
        return self.A.shape

    @property
    def dtype(self) -> np.dtype:
        return common_dtype(self)

    def replace(self, **changes: Any) -> "Problem":
        """The same problem with some arguments of the constructor changed."""
        return Problem(**{**self._arguments(), **changes})

    def _arguments(self) -> dict[str, Any]:
        names = ("A", "eta", "prior", "P", "noise_cov", "observed")
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        return describe("Problem", **self._arguments())


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jorim.Problem, got {type(problem).__name__}")


def require_inverse_shape(P: Operator, A: Operator) -> Operator:
    return _require_shape(P, "P", (A.shape[1], A.shape[0]), A)


def _require_shape(op: Operator, name: str, shape: tuple[int, int], A: Operator) -> Operator:
    if op.shape != shape:
        hint = ". Is it transposed?" if op.shape == shape[::-1] else ""
        raise ValueError(
            f"{name} must have shape {shape} to go with A of shape {A.shape}, got {op.shape}{hint}"
        )
    return op


def _fitted(prior: Prior, A: Operator) -> Prior:
    """`prior` with flat arrays, once its sizes are seen to be A's."""
    if not isinstance(prior, Prior):
        raise TypeError(
            f"prior must be a jorim.Prior, such as Prior(cov=...), got {type(prior).__name__}"
        )
    n = A.shape[1]
    if prior.cov is not None:
        _require_shape(prior.cov, "cov", (n, n), A)
    if prior.factor is not None and prior.factor.shape[0] != n:
        raise ValueError(
            f"factor must have shape ({n}, k) to go with A of shape {A.shape}, "
            f"got {prior.factor.shape}"
        )
    arrays = {"mean": prior.mean, "var": prior.var}
    return prior._replace(
        **{
            name: as_flat(array, name, A.in_shape, scalar=True)
            for name, array in arrays.items()
            if array is not None
        }
    )


def _as_mask(observed: Any, shape: Shape) -> Array:
    mask = jnp.asarray(observed) if is_traced(observed) else np.array(observed)
    if mask.dtype == np.uint8 and isinstance(mask, np.ndarray) and np.all(mask <= 1):
        mask = mask.astype(bool)  # how scipy.io.loadmat returns MATLAB's logical arrays
    if mask.dtype != bool:
        raise TypeError(
            f"observed must be a boolean mask of shape {shape}, got {mask.dtype} of shape "
            f"{mask.shape}. For indices, pass np.isin(np.arange({np.prod(shape)}), indices)."
        )
    return as_flat(jnp.asarray(mask), "observed", shape)


def _in_one_precision(tree: Any) -> Any:
    """Widen every array once, here, so that no product has to."""
    real = real_dtype(common_dtype(tree))

    def widen(leaf: Any) -> Any:
        if not hasattr(leaf, "dtype") or not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        dtype = np.result_type(real, np.complex64) if is_complex(leaf.dtype) else real
        if leaf.dtype == dtype and not getattr(leaf, "weak_type", False):
            return leaf
        if is_traced(leaf) or len(jnp.asarray(leaf).devices()) > 1:
            return jax.lax.convert_element_type(leaf, dtype)
        with jax.ensure_compile_time_eval():  # NumPy has nothing to compile
            return jax.device_put(np.asarray(leaf, dtype))

    return jax.tree.map(widen, tree)
