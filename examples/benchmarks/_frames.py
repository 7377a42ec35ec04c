"""Applying an inverse to one NumPy frame after another, where the time is that of the call."""

import functools
import time

import _timing
import jax
import numpy as np

import jorim


def seconds_for_each(function, frames):
    """The time for one frame, whose result is fetched before the next frame comes."""
    start = time.perf_counter()
    for frame in frames:
        np.asarray(function(frame))
    return (time.perf_counter() - start) / len(frames)


def one_frame(small):
    """An image of 180 pixels from one NumPy frame of 300 measurements, directly and within jit."""
    rng = np.random.default_rng(0)
    A, frames = rng.normal(size=(300, 180)), rng.normal(size=(3 if small else 300, 300))
    P, observed = np.linalg.pinv(A), np.arange(300) >= 6
    problem = jorim.Problem(A, 0.1, P=P, observed=observed)
    repaired = jorim.inverse(problem, jorim.closed_form(problem, 6))
    inverses = {"plain": jorim.as_operator(P), "repaired": repaired}
    inverses["affine"] = jorim.Affine(repaired, np.ones(180))
    for name, R in inverses.items():
        linear, offset = (R.linear, 1) if name == "affine" else (R, 0)
        matrix = np.asarray(linear.to_dense())
        first, image = _timing.once(functools.partial(R, frames[0]))
        error = _timing.relative_error(image, matrix @ frames[0] + offset)
        _timing.check(f"{name}: difference from NumPy", error, 1e-12)
        ways = R, jax.jit(R.__call__), matrix.dot
        rounds = [[seconds_for_each(way, frames) for way in ways] for _ in range(25)]
        direct, inside, numpy = 1e6 * np.median(rounds, axis=0)
        print(
            f"    first call {first:.2f} s; then {direct:.0f} µs, which is {direct / inside:.2f} ×"
            f" the {inside:.0f} µs within jit; NumPy's product takes {numpy:.0f} µs"
        )
