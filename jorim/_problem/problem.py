"""`Problem`: the statement of a linear inverse problem, and the checks on its arguments."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorim._core.arrays import (
    Shape,
    as_flat,
    as_nonnegative,
    as_per_measurement,
    as_real,
    eagerly,
    is_complex,
    is_near_host,
    is_rearranged,
    is_traced,
    on_device,
    real_dtype,
)
from jorim._core.pytree import Pytree
from jorim._core.typing import ArrayLike
from jorim._problem.affine import Affine, linear_part
from jorim._problem.equivalent_pairs import equivalent_pairs
from jorim._problem.missing import Gaps, Measured, without_missing
from jorim._problem.moments import Moments
from jorim._problem.origin import ARGUMENTS, FromModel
from jorim._problem.pairs import Pairs, as_pairs
from jorim._problem.prior import Prior, require_covariance, require_square
from jorim._problem.status import warn
from jorim.operators import Operator
from jorim.operators._base import common_dtype
from jorim.operators._convert import OperatorLike, convert


class Problem(Pytree):
    """A linear inverse problem, with measurements b = Ax + δ, and the inverse P that is in use.

    A is the forward operator, x the unknown and δ the noise. A solver changes P so as to minimise
    the expected squared error f = E‖Rb − x‖² of the new inverse R. The arguments are kept as
    attributes, with matrices converted to operators. A `Problem` cannot be changed: `replace` makes
    a new one.

    Args:
        A: the forward operator, an m × n matrix or operator.
        eta: the standard deviation of the noise δ: a scalar, an array with m entries, or one that
            broadcasts to the shape of the data, such as a value for each detector of a sinogram.
        prior: a `Prior` with the mean μ and the covariance of x; zero and the identity if left out.
        P: the inverse in use, a q × m matrix or operator; zero if left out. An `Affine` one makes
            the problem affine.
        noise_cov: an m × m covariance to add to diag(eta²), for correlated noise.
        observed: a mask of booleans, or of zeros and ones, with m entries or broadcast as `eta` is.
            The other measurements count as removed, and A, eta, P and noise_cov may be NaN,
            infinite or masked there.
        target: a q × n matrix or operator T, to estimate Tx: a region, a coarser or smoother image,
            or one whose errors are weighted. If it is left out, x itself is estimated, and q = n.
        affine: whether to estimate by Rb + c, where every inverse R gets its best offset
            c = (T − RA)μ. A bool, which cannot be traced.

    Raises:
        ValueError: if the shapes do not fit, a value that is observed is not finite, `eta` is
            negative, or `noise_cov` is seen not to be a covariance. Under `jit`, a fault in the
            values shows in the solver's status instead.
        TypeError: if an argument is of the wrong kind, such as indices for `observed`.

    Warns:
        UserWarning: if two arguments have images of one size, but with their axes in another order.

    Example:
        State a problem. Then state it again for a stored inverse P, after four sensors have failed.
        The expected squared error of P rises.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> P = jorim.baselines.bayes(problem)
        >>> working = ~np.isin(np.arange(64), [10, 11, 30, 50])
        >>> broken = jorim.Problem(A, eta=0.001, prior=prior, P=P, observed=working)
        >>> print(f"{jorim.objective(problem.replace(P=P)):.2f} -> {jorim.objective(broken):.2f}")
        0.18 -> 7.38

    See Also:
        `Prior` describes the unknown.
        `Problem.from_pairs` states a problem without a forward model.
        `solve` finds the best low-rank update.
        `sparse_update` finds the best sparse update.
    """

    A: Operator
    eta: Array
    prior: Prior
    P: Operator | None
    noise_cov: Operator | None
    observed: Array | None
    target: Operator | None
    affine: bool
    _origin: FromModel
    _gaps: Gaps | None

    def __init__(
        self,
        A: OperatorLike,
        eta: ArrayLike,
        *,
        prior: Prior | None = None,
        P: OperatorLike | Affine | None = None,
        noise_cov: OperatorLike | None = None,
        observed: ArrayLike | None = None,
        target: OperatorLike | None = None,
        affine: bool = False,
    ) -> None:
        arguments = A, eta, prior, P, noise_cov, observed, target, affine
        self._state(FromModel(), {}, dict(zip(ARGUMENTS, arguments, strict=True)))

    @classmethod
    def from_pairs(
        cls,
        data: ArrayLike,
        images: ArrayLike,
        eta: ArrayLike,
        *,
        P: OperatorLike | Affine | None = None,
        observed: ArrayLike | None = None,
        affine: bool = False,
    ) -> Problem:
        """State a problem by examples of data and images, without a forward model.

        For k pairs (bⱼ, xⱼ), the new inverse R minimises f = meanⱼ ‖Rbⱼ − xⱼ‖² + η²‖R − P‖². It
        equals P on all data that are orthogonal to the examples.

        The f of the training pairs is too optimistic. To test an inverse, state a problem of
        held-out pairs with `eta=0`: its `objective` is their mean squared error.

        Args:
            data: the measurements bⱼ, an array of shape (k, ...) with k ≥ 2 and m entries in each.
                NaN is fine where not `observed`.
            images: what each should give, xⱼ, an array of shape (k, ...) with q entries in each.
                For either array, shape (k,) means (k, 1). At a pixel that is NaN or masked in every
                image, P stays as it is.
            eta: the weight η of the ridge penalty on R − P, in the units of the data: a scalar, or
                an array as for `Problem`. `parameters.cross_validate` chooses it.
            P: the inverse in use, a q × m matrix or operator; zero if left out.
            observed: a boolean mask as for `Problem`, the same for all examples.
            affine: whether to estimate by Rb + c, with the c that fits the means of the examples.

        Returns:
            A `Problem` whose `A` has the columns bⱼ/√k, and whose `target` has the columns xⱼ/√k.

        Raises:
            ValueError: if the shapes do not fit, if any other value is not finite, or if `eta` is
                negative.
            TypeError: if an argument is of the wrong kind.

        Example:
            Learn an inverse of rank 8 from 150 pairs, and test it on 50 others.

            >>> A, _ = jorim.testproblems.heat(64)
            >>> rng = np.random.default_rng(0)
            >>> images = np.cumsum(0.05 * rng.standard_normal((200, 64)), axis=1)
            >>> data = A(images) + 0.001 * rng.standard_normal((200, 64))
            >>> problem = jorim.Problem.from_pairs(data[:150], images[:150], eta=0.001)
            >>> R = jorim.inverse(problem, jorim.solve(problem, 8))
            >>> error = np.linalg.norm(R(data[150:]) - images[150:]) / np.linalg.norm(images[150:])
            >>> print(f"relative error {error:.2f}")
            relative error 0.18

        See Also:
            `parameters.cross_validate` chooses `eta`.
            `Problem.from_moments` does the same for a stream of pairs.
        """
        pairs = as_pairs(data, images, complete=observed is None)
        return cls._with_pairs(pairs, eta, P, observed, affine)

    @classmethod
    def from_moments(
        cls,
        moments: Moments,
        eta: ArrayLike,
        *,
        P: OperatorLike | Affine | None = None,
        observed: ArrayLike | None = None,
        affine: bool = False,
    ) -> Problem:
        """State the problem of `from_pairs` from the `Moments` of the pairs.

        It has the same f and the same best inverse. If the pairs are weighted, so is the mean in f.
        Moments hold squares of the data, so in float32 keep `eta` above about a hundredth of the
        data's standard deviation.

        Args:
            moments: the `Moments` of pairs with m measurements and q pixels.
            eta: the weight η of the ridge penalty on R − P, as for `from_pairs`.
            P: the inverse in use, a q × m matrix or operator; zero if left out.
            observed: a boolean mask, as for `from_pairs`. It must leave out what is missing.
            affine: whether to estimate by Rb + c, with the c that fits the means of the examples.

        Returns:
            A `Problem` whose `A` and `target` have m + 1 columns, however many the pairs are.

        Raises:
            ValueError: if the shapes do not fit, `eta` is negative, a measurement that is observed
                is missing, or `moments` is empty or not finite. Under `jit`, a fault in the values
                shows in the solver's status instead.
            TypeError: if an argument is of the wrong kind.

        Example:
            Learn an inverse from three batches of pairs, and test it on a fourth.

            >>> A, _ = jorim.testproblems.heat(64)
            >>> rng = np.random.default_rng(0)
            >>> images = np.cumsum(0.05 * rng.standard_normal((200, 64)), axis=1)
            >>> data = A(images) + 0.001 * rng.standard_normal((200, 64))
            >>> seen = jorim.Moments.empty(64, 64)
            >>> for batch in np.split(np.arange(150), 3):
            ...     seen = seen + jorim.Moments(data[batch], images[batch])
            >>> R = jorim.baselines.bayes(jorim.Problem.from_moments(seen, eta=0.001))
            >>> error = np.linalg.norm(R(data[150:]) - images[150:]) / np.linalg.norm(images[150:])
            >>> print(f"relative error {error:.2f}")
            relative error 0.17

        See Also:
            `Moments` collects the pairs.
            `Problem.from_pairs` takes all the pairs at once.
        """
        pairs = equivalent_pairs(moments, "moments", complete=observed is None)
        return cls._with_pairs(pairs, eta, P, observed, affine)

    @classmethod
    def _with_pairs(cls, pairs: Pairs, eta: Any, P: Any, observed: Any, affine: Any) -> Problem:
        given = {"eta": eta, "P": P, "observed": observed, "affine": affine}
        problem = object.__new__(cls)
        problem._state(pairs.origin, {}, {"A": pairs.A, "target": pairs.target, **given})
        return problem

    def _state(self, origin: FromModel, known_gaps: Gaps, arguments: dict[str, Any]) -> None:
        """Check the constructor's `arguments`, and set the attributes."""
        A, eta, prior, P, noise_cov, observed, target, affine = map(arguments.get, ARGUMENTS)
        if not isinstance(affine, bool | np.bool_):
            raise TypeError(f"affine must be True or False, and not traced, got {affine!r}")
        self.affine = bool(affine) or isinstance(P, Affine)
        given = _as_measured(A, eta, linear_part(P), noise_cov, complete=observed is None)
        target = None if target is None else _as_target(target, given.A)
        if given.P is not None:
            _require_inverse_shape(given.P, "P", given.A, target, origin.in_words(given.A, target))
        prior = _fitted(Prior() if prior is None else prior, given.A)
        _warn_of_rearranged_terms(given, prior, target)
        given, self.observed, self._gaps = without_missing(
            given, observed, known_gaps, origin.name_of_A
        )
        if given.noise_cov is not None:
            require_covariance(given.noise_cov, "noise_cov")
        target = origin.filled(target, given.A, given.P, self.observed)
        parts = _in_one_precision((given, prior, target, origin))
        given, self.prior, self.target, self._origin = parts
        self.A, self.eta, self.P, self.noise_cov = given

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of measurements and of unknowns. For pairs, the second is their number."""
        return self.A.shape

    @property
    def _image_shape(self) -> Shape:
        return self.A.in_shape if self.target is None else self.target.out_shape

    @property
    def _inverse_shape(self) -> tuple[int, int]:
        """(q, m): the rows of X and of Y."""
        return math.prod(self._image_shape), self.shape[0]

    @property
    def dtype(self) -> np.dtype:
        """The type that solvers compute in: the widest among the arguments."""
        return common_dtype(self)

    def replace(self, **changes: Any) -> Problem:
        """Return a copy of the problem in which some arguments are changed.

        Args:
            **changes: arguments of `Problem`, by name. For a problem of pairs, only `eta`, `P`,
                `observed` and `affine`.

        Returns:
            A new `Problem`.

        Raises:
            TypeError: if a name is not one of those.
            ValueError: as for `Problem`; also if `observed` brings back a measurement whose values
                were missing.
        """
        known = self._origin.replaceable
        if unknown := sorted(changes.keys() - set(known)):
            raise TypeError(f"replace takes {', '.join(known)}, got {', '.join(unknown)}")
        gaps = {name: gap for name, gap in (self._gaps or {}).items() if name not in changes}
        problem = object.__new__(Problem)
        arguments = {name: getattr(self, name) for name in ARGUMENTS}
        problem._state(self._origin, gaps, arguments | changes)
        return problem

    def __repr__(self) -> str:
        shown = {name: getattr(self, name) for name in self._origin.replaceable}
        shown["affine"] = self.affine or None
        return self._origin.describe(self.shape[1], self.A.out_shape, self._image_shape, shown)


def require_problem(problem: Any) -> None:
    """Refuse anything but a `Problem`."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jorim.Problem, got {type(problem).__name__}")


def mean_of_unknown(problem: Problem) -> Array | None:
    """μ as a vector, or None if it is zero. For pairs, Aμ and Tμ are the means of the examples."""
    return problem._origin.mean(problem.prior, problem.shape[1], problem.dtype)


def require_inverse_shape(R: Operator, name: str, problem: Problem) -> Operator:
    """`R`, once it is seen to be q × m. The error calls it `name`."""
    return _require_inverse_shape(R, name, problem.A, problem.target, in_words(problem))


def in_words(problem: Problem) -> str:
    """What fixes the shape of an inverse, for an error message."""
    return problem._origin.in_words(problem.A, problem.target)


def _require_inverse_shape(
    R: Operator, name: str, A: Operator, target: Operator | None, partner: str
) -> Operator:
    shape = A.shape[1] if target is None else target.shape[0], A.shape[0]
    _require_shape(R, name, shape, partner)
    _warn_if_rearranged(f"{name} takes", R.in_shape, "the data", A.out_shape)
    images = A.in_shape if target is None else target.out_shape
    _warn_if_rearranged(f"{name} gives", R.out_shape, "the images", images)
    return R


def _warn_of_rearranged_terms(given: Measured, prior: Prior, target: Operator | None) -> None:
    if given.noise_cov is not None:
        shape = given.noise_cov.in_shape
        _warn_if_rearranged("noise_cov takes", shape, "the data", given.A.out_shape)
    factor = None if prior.factor is None else prior.factor.H
    for what, op in (("cov takes", prior.cov), ("factor gives", factor), ("target takes", target)):
        if op is not None:
            _warn_if_rearranged(what, op.in_shape, "the images that A takes", given.A.in_shape)


def _warn_if_rearranged(what: str, shape: Shape, partner: str, expected: Shape) -> None:
    if is_rearranged(shape, expected):
        warn(
            f"{what} arrays of shape {shape}, but {partner} have shape {expected}. They are "
            "matched entry by entry, in row-major order. If the axes are in another order, "
            "transpose them; if this is meant, say so by the operator's reshape.",
            UserWarning,
        )


def _require_shape(op: Operator, name: str, shape: tuple[int, int], partner: str) -> Operator:
    if op.shape != shape:
        hint = ". Is it transposed?" if op.shape == shape[::-1] else ""
        raise ValueError(
            f"{name} must have shape {shape} to go with {partner}, got {op.shape}{hint}"
        )
    return op


def _as_target(value: Any, A: Operator) -> Operator:
    target, n = convert(value, "target"), A.shape[1]
    if target.shape[1] != n:
        hint = ". Is it transposed?" if target.shape[0] == n else ""
        raise ValueError(
            f"target must have shape (q, {n}) to go with A of shape {A.shape}, "
            f"got {target.shape}{hint}"
        )
    return target


def _as_measured(A: Any, eta: Any, P: Any, noise_cov: Any, *, complete: bool) -> Measured:
    """These arguments, once the noise is seen to fit A. Gaps pass unless `complete`."""
    A = convert(A, "A", finite=complete)
    eta = as_real(eta, "eta", finite=False)
    with eagerly(eta):
        eta = as_per_measurement(eta, "eta", A.out_shape, scalar=True)
    if complete or not eta.ndim:
        eta = as_nonnegative(eta, "eta")
    if P is not None:
        P = convert(P, "P", finite=complete)
    if noise_cov is not None:
        noise_cov = require_square(convert(noise_cov, "noise_cov", finite=complete), "noise_cov")
        _require_shape(noise_cov, "noise_cov", (A.shape[0],) * 2, f"A of shape {A.shape}")
    return Measured(A, eta, P, noise_cov)


def _fitted(prior: Prior, A: Operator) -> Prior:
    """`prior` with flat arrays, once its sizes are seen to be A's."""
    if not isinstance(prior, Prior):
        raise TypeError(
            f"prior must be a jorim.Prior, such as Prior(cov=...), got {type(prior).__name__}"
        )
    n = A.shape[1]
    if prior.cov is not None:
        _require_shape(prior.cov, "cov", (n, n), f"A of shape {A.shape}")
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


def _in_one_precision(tree: Any) -> Any:
    """Convert every array to the widest precision among them, so that no product has to."""
    real = real_dtype(common_dtype(tree))

    def widen(leaf: Any) -> Any:
        if not hasattr(leaf, "dtype") or not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        dtype = np.result_type(real, np.complex64) if is_complex(leaf.dtype) else real
        if leaf.dtype == dtype and not getattr(leaf, "weak_type", False):
            return leaf
        if not is_traced(leaf) and is_near_host(leaf):
            return on_device(np.asarray(jax.device_get(leaf), dtype))
        return jax.lax.convert_element_type(leaf, dtype)

    return jax.tree.map(widen, tree)
