"""Filling, checking and choosing sensors, against solving again in SciPy."""

from functools import partial

import _timing
import bolometry
import jax
import numpy as np
import scipy.io
import scipy.linalg
from _reference_methods import FAST, refit
from _solves import tank_arrays, tank_files

import jorim
from jorim.sensors import Monitor, select


def _monitor(problem, **options):
    build = partial(Monitor, problem, **options)
    (first, _), (warm, monitor) = (_timing.once(build) for _ in range(2))
    print(f"  Monitor: first call {first:.2f} s, then {warm:.3f} s")
    return monitor


def _second_moment(problem):
    A, prior = np.asarray(problem.A.to_dense()), problem.prior
    G = np.asarray(prior.cov.to_dense()) + np.asarray(prior.mean) ** 2
    return A @ G @ A.T + float(problem.eta) ** 2 * np.eye(len(A))


def by_cholesky(S, b, kept):
    """The filled frame, from a factorisation of what is left of a stored S."""
    factor = scipy.linalg.cho_factor(S[kept][:, kept], overwrite_a=True, **FAST)
    filled = b.copy()
    filled[~kept] = S[~kept][:, kept] @ scipy.linalg.cho_solve(factor, b[kept], **FAST)
    return filled


def fill(data):
    """Monitor.fill of one frame of the measured tank, with an electrode lost."""
    A, eta, G, _ = tank_arrays(data)
    b, electrodes = (tank := tank_files(data))["data"][0], tank["uses_electrode"]
    S = A @ G @ A.T + np.diag(eta**2)
    problem = jorim.Problem(A, eta, prior=jorim.Prior(cov=G))
    monitor = _monitor(problem, max_missing=electrodes.sum(axis=1).max())
    for lost in electrodes[[1, 2, 8]]:  # the small, the middle and the large kind
        print(f"  {lost.sum()} of {len(b)} measurements are lost")
        filled, contenders = _timing.both_ways(Monitor.fill, monitor, b, ~lost)
        stored = contenders["SciPy, from a stored S"] = partial(by_cholesky, S, b, ~lost)
        contenders["SciPy's refit"] = partial(refit, A[~lost], eta[~lost] ** 2, G)
        for result in (filled, contenders["jorim inside jit"]()):
            _timing.check("error", _timing.relative_error(result, stored()), 1e-8)
        times = _timing.race(contenders)
        _timing.report(times)
        speed_up = times["SciPy's refit"] / times["jorim"]
        print(f"  jorim is {speed_up:.0f} times as fast as the refit")


def check(data):
    """Monitor.check of the frames of the TCV shots, against solves that are told the faults."""
    chords, wall, shots = bolometry.published(data / "tcv")
    problem = bolometry.instrument(chords, wall).problem
    frames, S = np.concatenate([shot.frames for shot in shots]), _second_moment(problem)
    monitor = _monitor(problem)
    found, contenders = _timing.both_ways(Monitor.check, monitor, frames)
    kept = np.isfinite(frames) & ~np.asarray(found.faulty)

    def with_scipy():
        return np.array([by_cholesky(S, *pair) for pair in zip(frames, kept, strict=True)])

    print(f"  {len(frames)} frames")
    _timing.check("error", _timing.relative_error(found.data, with_scipy()), 1e-8)
    _timing.report(_timing.race(contenders | {"SciPy's Cholesky": with_scipy}))


def monitor_frames(small=False):
    """Monitor.fill and Monitor.check of one NumPy frame at a time, as in a running instrument."""
    (m, n), count = (40, 24) if small else (300, 180), 200
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n))
    S, monitor = A @ A.T + 0.1**2 * np.eye(m), _monitor(jorim.Problem(A, 0.1))
    healthy = rng.standard_normal((count, n)) @ A.T + 0.1 * rng.standard_normal((count, m))
    ways = {
        "fill": {"jorim": monitor.fill, "jorim inside jit": jax.jit(lambda b: monitor.fill(b))},
        "check": {"jorim": monitor.check, "jorim inside jit": jax.jit(lambda b: monitor.check(b))},
    }

    def each(function, stream):
        return [jax.block_until_ready(function(b)) for b in stream]

    def with_scipy(b):
        return by_cholesky(S, b, np.isfinite(b))

    for method, functions in ways.items():
        direct, inside = (_timing.once(partial(f, healthy[0]))[0] for f in functions.values())
        print(f"  {method}: first call {direct:.2f} s; inside jit {inside:.2f} s")
        for lost in (0, 3, m // 8):
            stream = np.where(np.arange(m)[None] < lost, np.nan, healthy)
            found = functions["jorim"](stream[0])
            data = found.data if method == "check" else found
            _timing.check("error", _timing.relative_error(data, with_scipy(stream[0])), 1e-8)
            contenders = functions | {"SciPy, from a stored S": with_scipy}
            times = _timing.race({name: partial(each, f, stream) for name, f in contenders.items()})
            microseconds = ", ".join(
                f"{name} {1e6 * t / count:.0f} µs" for name, t in times.items()
            )
            print(f"  {method} with {lost} values missing: {microseconds}")


def recordings(small=False):
    """Monitor.from_recordings with 5 % of the values missing, and Monitor.screen."""
    count, m = (400, 40) if small else (100_000, 128)
    rng = np.random.default_rng(0)
    A = np.exp(-(((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, m // 6)[None]) * m / 9) ** 2))
    clean = rng.standard_normal((count, m // 6)) @ A.T + 0.05 * rng.standard_normal((count, m))
    recorded = np.where(rng.random(clean.shape) < 0.05, np.nan, clean)
    learn = partial(Monitor.from_recordings, recorded[200:])
    (first, _), (warm, monitor) = (_timing.once(learn) for _ in range(2))
    print(f"  first call {first:.1f} s, then {warm:.1f} s; peak memory {_timing.peak_memory()}")
    S, kept, later = A @ A.T + 0.05**2 * np.eye(m), np.arange(m) != 7, clean[:200]
    best = np.array([by_cholesky(S, b, kept)[7] for b in later])
    excess = np.std(monitor.fill(later, kept)[:, 7] - best) / np.std(later[:, 7] - best)
    _timing.check("distance from the best prediction, over its error", excess, 0.5)
    for name, stack in {"complete frames": later, "frames with gaps": recorded[:200]}.items():
        screen = partial(monitor.screen, np.where(kept[None], stack, 0))
        (first, _), (warm, found) = (_timing.once(screen) for _ in range(2))
        _timing.check("wrong verdicts", np.sum(found.faulty == kept), 0)
        print(f"  screen of 200 {name}: first call {first:.2f} s, then {1e3 * warm:.1f} ms")


def by_greedy_updates(examples, eta, count):
    """Greedy A-optimal design in NumPy, in the span of the centred examples."""
    _, sizes, vectors = np.linalg.svd(examples / np.sqrt(len(examples)), full_matrices=False)
    A = vectors.T * sizes[None]
    cross, posterior, order = A * sizes[None], np.eye(len(sizes)), []
    variances = np.sum(A**2, axis=1) + eta**2
    for _ in range(count):
        worth = np.einsum("ij,ij->i", cross, cross) / np.maximum(variances, eta**2)
        worth[order] = -1
        order.append(best := np.argmax(worth))
        direction = posterior @ A[best] / np.sqrt(variances[best])
        column = A @ direction
        cross = scipy.linalg.blas.dger(-1, direction * sizes, column, a=cross.T, overwrite_a=True).T
        posterior -= np.outer(direction, direction)
        variances -= column**2
    return np.array(order)


def choose(data):
    """select of 200 among the 4096 pixels of 320 faces."""
    faces = scipy.io.loadmat(data / "olivettifaces.mat")["faces"].T / 255
    faces = faces[np.random.default_rng(0).permutation(len(faces))[:320]]
    problem = jorim.Problem.from_pairs(faces, faces, 0.04, affine=True)
    found, contenders = _timing.both_ways(lambda problem: select(problem, 200), problem)

    def with_numpy():
        return by_greedy_updates(faces - faces.mean(axis=0, keepdims=True), 0.04, 200)

    _timing.check("share of other choices", np.mean(found.order != with_numpy()), 0)
    _timing.report(_timing.race(contenders | {"NumPy and SciPy": with_numpy}))
