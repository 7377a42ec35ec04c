"""Derivatives by JAX beside central differences of plain NumPy, for many arrays at once.

Each array of a dict moves along a random direction of its own. So one compiled Jacobian, with a
column for each array, checks them all.
"""

import jax
import numpy as np
from gaussian import normal
from oracle import with_spectrum


def every_array(m, n, complex_=False, seed=0, decay=0.7):
    """A problem with all the arrays that one can have, as arguments for an `Oracle`."""
    rng = np.random.default_rng(seed)

    def covariance(size):
        root = normal(rng, (size, size + 2), complex_)
        return root @ root.conj().T / size

    return {
        "A": with_spectrum(rng, m, n, 3 * decay ** np.arange(min(m, n)), complex_),
        "eta": rng.uniform(0.2, 0.4, m),
        "mean": normal(rng, n, complex_),
        "var": rng.uniform(0.5, 1.5, n),
        "cov": covariance(n),
        "factor": normal(rng, (n, 2), complex_) / 2,
        "P": normal(rng, (n, m), complex_) / (4 * (m + n)),
        "noise_cov": covariance(m) / 20,
    }


def _directions(arrays):
    rng, directions = np.random.default_rng(1), {}
    for name, array in arrays.items():
        step = normal(rng, np.shape(array), np.iscomplexobj(array))
        if name.endswith("cov"):
            step = step + step.conj().T
        directions[name] = step * np.linalg.norm(array) / np.linalg.norm(step)
    return directions


def _moved(arrays, directions, t):
    return {name: arrays[name] + t[i] * directions[name] for i, name in enumerate(sorted(arrays))}


def along_lines(function, arrays):
    """`function` of a vector that says how far each array has moved, in the order of the names."""
    directions = _directions(arrays)
    return lambda t: function(**_moved(arrays, directions, t))


def differences(function, arrays, step=1e-5):
    moved = along_lines(function, arrays)
    steps = step * np.eye(len(arrays))
    return np.stack([(np.array(moved(t)) - np.array(moved(-t))) / (2 * step) for t in steps], -1)


def jacobians(function, arrays):
    """Forward and reverse mode, under `jit`. They share one solve, to save compiling."""

    @jax.jit
    def both(arrays, directions):
        def moved(t):
            return jax.numpy.array(function(**_moved(arrays, directions, t)))

        t = np.zeros(len(arrays))
        value, forward = jax.linearize(moved, t)
        reverse = jax.linear_transpose(forward, t)
        columns = jax.vmap(forward, out_axes=-1)(np.eye(len(t)))
        return columns, jax.vmap(reverse)(np.eye(len(value)))[0]

    return both(arrays, _directions(arrays))


def assert_derivatives(function, reference, arrays, rtol, step=1e-5):
    """Both map the arrays, as keywords, to a list of real numbers."""
    expected = differences(reference, arrays, step)
    noise = 1e-13 / step * np.abs(reference(**arrays))  # the rounding error of a difference
    for mode, found in zip(("forward", "reverse"), jacobians(function, arrays), strict=True):
        for i, name in enumerate(sorted(arrays)):
            allowed = rtol * np.abs(expected[:, i]) + noise
            assert np.all(np.abs(found[:, i] - expected[:, i]) <= allowed), (
                f"{mode} mode, {name}: {found[:, i]} against {expected[:, i]}"
            )


def picture_loss(R, xp):
    """A function of an inverse that is not linear, and has no symmetry to hide a fault."""
    rng = np.random.default_rng(2)
    image = R @ normal(rng, R.shape[1]).astype(np.finfo(R.dtype).dtype)
    misfit = image - normal(rng, R.shape[0], np.issubdtype(R.dtype, np.complexfloating))
    return xp.sum(xp.real(misfit * xp.conj(misfit)))
