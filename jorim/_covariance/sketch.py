"""A Nyström preconditioner for a positive semidefinite K, which can be widened while it is in use.

Block Lanczos iteration gives orthonormal chunks Q₀, Q₁, … in which K is block tridiagonal. One step
of the Cholesky factorisation goes with each product:

    Dⱼ = QⱼᴴEⱼQⱼ,    Lⱼ = EⱼQⱼDⱼ^(−1/2),    Eⱼ₊₁ = Eⱼ − LⱼLⱼᴴ,    E₀ = K

K̂ = ΣLⱼLⱼᴴ is the Nyström approximation of K (Tropp and Webber, 2023), and the Schur complement E is
what it leaves out. The preconditioner is (K̂ + shift·I)⁻¹, for a shift near the larger eigenvalues
of E. It maps the range of K to itself, which keeps a solution at its least norm.

Lⱼ lies in the span of Qⱼ and Qⱼ₊₁, so Q is the only large array. It is allocated at its greatest
width, but the loops run over the filled chunks only. Blocks are stored as their conjugate
transposes, with one vector in each row, since XLA multiplies those faster.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorim._core import rng
from jorim._core.arrays import epsilon, real_dtype
from jorim._core.control import fori_loop, while_loop
from jorim._linalg.columns import adjoint, divide, eigh, inverse_cholesky, inverse_root, reductions
from jorim.operators import Operator
from jorim.operators._algebra import Builtin

PROBES = 2
"""Random vectors that are multiplied along with each chunk, to estimate the size of E."""

_ROUNDING = 8
"""The rounding errors of the factorisation stay below this many times eps·‖K‖."""

_MOST_PASSES = 5
"""Two passes make a chunk orthonormal, or four if it is nearly dependent."""


class Sketch(NamedTuple):
    """The factorisation after `filled` steps. Each Dⱼ is raised by `rounding`, for stability."""

    Q: Array  # chunks × width × m
    factors: Array  # for each j, Lⱼ in the basis of Qⱼ and Qⱼ₊₁
    blocks: Array  # what `factorize` has made of those
    filled: Array
    L: Array  # the last Lⱼ
    probes: Array  # orthogonal to the filled chunks
    shifts: Array  # after each number of steps: tr(E²)/tr(E), or the floor if that is more
    norm: Array  # of K, roughly
    least_pivot: Array  # the least eigenvalue of the last Dⱼ; negative if K is indefinite

    @property
    def shift(self) -> Array:
        """The size of the larger eigenvalues that the approximation leaves out."""
        return _get(self.shifts, self.filled)

    @property
    def rounding(self) -> Array:
        return _ROUNDING * epsilon(self.norm.dtype) * self.norm


# Plain indexing would add bounds checks to the program.
_get = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)


def _put(chunks: Array, index: Array, chunk: Array) -> Array:
    return lax.dynamic_update_index_in_dim(chunks, chunk, index, 0, allow_negative_indices=False)


def empty_sketch(m: int, width: int, chunks: int, dtype: Any, seed: rng.Seed) -> Sketch:
    """Q₀ has random signs on disjoint sets of entries, so it is orthonormal as it stands."""
    lengths = np.bincount(np.arange(m) % width)[:, None] ** 0.5
    own = (jnp.arange(m)[None] - jnp.arange(width)[:, None]) % width == 0
    signs = rng.signs(rng.split(seed, 16), (m, 1), dtype).T
    first = jnp.where(own, signs / lengths.astype(dtype), 0)
    zero = jnp.zeros((), real_dtype(dtype))
    return Sketch(
        Q=jnp.pad(first[None], ((0, chunks), (0, 0), (0, 0))),
        factors=jnp.zeros((chunks + 1, 2 * width, width), dtype),
        blocks=jnp.zeros((chunks + 1, 2 * width, width), dtype),
        filled=jnp.int32(0),
        L=jnp.zeros_like(first),
        probes=rng.uniform(rng.split(seed, 15), (PROBES, m), dtype),
        shifts=jnp.full(chunks + 1, jnp.inf, zero.dtype),
        norm=zero,
        least_pivot=zero,
    )


def extend(sketch: Sketch, K: Operator, floor: Any, seed: rng.Seed) -> Sketch:
    """One more step of the factorisation, for one product with K. The shift is at least `floor`."""
    j, (_, width, m), eps = sketch.filled, sketch.Q.shape, epsilon(sketch.Q.dtype)
    Q = _get(sketch.Q, j)
    Z = _project(sketch.probes, Q)
    V = jnp.vstack([Q, Z])
    EV = adjoint(K @ adjoint(V)) - (V @ adjoint(sketch.L)) @ sketch.L
    pivots, U = eigh(EV[:width] @ adjoint(Q))

    # A random Q₀ sees the share width/m of each large eigenvalue of K.
    norm = jnp.where(j == 0, m / width * pivots[0], sketch.norm)
    rounding = sketch._replace(norm=norm).rounding
    inverse_root_of_D = U * inverse_root(jnp.abs(pivots) + rounding)[None]
    L = adjoint(inverse_root_of_D) @ EV[:width]

    # Noise of the size of rounding errors restarts the iteration where its Krylov space has ended.
    noise = eps * jnp.sqrt(norm / m) * rng.uniform(rng.split(seed, 17 + j), (width, m), Q.dtype)
    following = _orthonormalize(L + noise, sketch.Q, j)

    EZ = divide(EV[width:] - (Z @ adjoint(L)) @ L, norm)
    squares, trace = reductions([jnp.abs(EZ) ** 2, jnp.real(jnp.conj(Z) * EZ)])
    error = norm * squares / (jnp.abs(trace) + PROBES * _ROUNDING * eps)
    shift = jnp.maximum(error, floor + 2 * rounding)
    factor = jnp.vstack([inverse_root_of_D * pivots[None], following @ adjoint(L)])
    return sketch._replace(
        Q=_put(sketch.Q, j + 1, following),
        factors=_put(sketch.factors, j, factor),
        filled=j + 1,
        L=L,
        probes=Z,
        shifts=_put(sketch.shifts, j + 1, shift),
        norm=norm,
        least_pivot=pivots[-1] + rounding,
    )


def factorize(sketch: Sketch, chunks: Any) -> Sketch:
    """The first `chunks` steps of the Cholesky factorisation of the tridiagonal K̂ + shift·I.

    If a block column of its factor C is Cⱼ above Bⱼ, then Cⱼ⁻¹ is stored above BⱼCⱼ⁻¹.
    """
    width = sketch.Q.shape[1]
    identity: Any = np.eye(width, dtype=sketch.Q.dtype)

    def step(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        blocks, carried = state
        M = _get(sketch.factors, j) @ adjoint(_get(sketch.factors, j))
        inverse = inverse_cholesky(M[:width, :width] + carried + sketch.shift * identity)
        below = M[width:, :width] @ inverse
        block = jnp.vstack([identity, below]) @ adjoint(inverse)
        return _put(blocks, j, block), M[width:, width:] - below @ adjoint(below)

    return sketch._replace(blocks=fori_loop(0, chunks, step, (sketch.blocks, 0 * identity))[0])


def _project(V: Array, Q: Array) -> Array:
    """The rows of V, less their part in the span of the rows of Q."""
    return V - (V @ adjoint(Q)) @ Q


def _orthonormalize(V: Array, Q: Array, last: Array) -> Array:
    """Orthonormal rows for the part of V outside chunks 0 to `last`; zero rows past m in all.

    Each pass projects and then normalises. It is repeated until it loses little to cancellation.
    The first pass need only take out the last chunk, since V is orthogonal to the others.
    """
    width, m = V.shape
    remaining = m - (last + 1) * width

    def one_pass(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        V, passes, _ = state
        first = jnp.where(passes == 0, last, 0)
        V = fori_loop(first, last + 1, lambda i, V: _project(V, _get(Q, i)), V)
        values, U = eigh(V @ adjoint(V))
        scale = inverse_root(jnp.maximum(values, epsilon(V.dtype) * values[0]))
        scale = jnp.where(jnp.arange(width) < remaining, scale, 0)
        least = _get(values, jnp.clip(remaining, 1, width) - 1)
        again = (remaining > 0) & ((passes == 0) | (least < 0.5)) & (passes + 1 < _MOST_PASSES)
        return adjoint(U * scale[None]) @ V, passes + 1, again

    return while_loop(lambda state: state[2], one_pass, (V, jnp.int32(0), jnp.array(True)))[0]


class NystromInverse(Builtin):
    """(K̂ + shift·I)⁻¹ = (CCᴴ)⁻¹, for a sketch that has been through `factorize`."""

    def __init__(self, sketch: Sketch) -> None:
        super().__init__(sketch.Q.shape[2], sketch.Q.shape[2])
        self.Q, self.blocks = sketch.Q, sketch.blocks
        self.chunks, self.shift = sketch.filled + 1, sketch.shift

    def forward(self, X: Array) -> Array:
        return self.substitute(X, forward=True, backward=True)

    def adjoint(self, Y: Array) -> Array:
        return self.forward(Y)

    def substitute(self, X: Array, *, forward: bool, backward: bool) -> Array:
        """C⁻¹X by forward substitution, C⁻ᴴX by back substitution, or C⁻ᴴC⁻¹X by both.

        Outside the filled chunks, C is √shift·I. The chunk after them still takes part in the
        recurrence, since the last Lⱼ reaches into it.
        """
        scale, (most, width, _) = self.shift ** (-(forward + backward) / 2), self.Q.shape

        def descend(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            """Stores Qⱼᴴx and its solved part. `step` also holds what the next chunk loses."""
            coefficients, step = state
            given = _get(self.Q, j) @ X
            step = _get(self.blocks, j) @ (given - step[width:])
            return _put(
                coefficients, j, jnp.stack([given, step[:width] if forward else given])
            ), step

        def ascend(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (rows, z), j = state, self.chunks - 1 - i
            given, u = _get(coefficients, j)
            z = adjoint(_get(self.blocks, j)) @ jnp.vstack([u, -z]) if backward else u
            return rows + adjoint(z - scale * given) @ _get(self.Q, j), z

        zeros = jnp.zeros((most, 2, width, X.shape[1]), X.dtype)
        coefficients, _ = fori_loop(0, self.chunks, descend, (zeros, jnp.vstack(zeros[0])))
        rows, _ = fori_loop(0, self.chunks, ascend, (scale * adjoint(X), zeros[0, 0]))
        return adjoint(rows)
