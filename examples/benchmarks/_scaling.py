"""How time and memory grow with the size."""

import functools

import jax
import numpy as np
import scipy.ndimage
from _reference_methods import refit
from _solves import heat_matrix
from _timing import check, check_estimate, once, peak_memory, race

import jorim


def _deblurring(shape):
    """A Tikhonov filter and a prior that knows the mean image, as in Experiment 2."""
    mean = scipy.ndimage.gaussian_filter(
        100 * np.array(jorim.testproblems.shepp_logan(shape[0])), 2
    )
    if len(shape) == 3:
        mean = np.multiply.outer(mean, np.sin(np.linspace(0, np.pi, shape[2])) ** 2)
    A, _ = jorim.testproblems.blur(mean, 11)
    assert A.in_shape == shape
    P = jorim.baselines.tikhonov(A, 0.03)
    return jorim.Problem(A, 0.3, prior=jorim.Prior(mean, var=mean), P=P)


def _grow(shapes, warm):
    contenders = {}
    for shape in shapes:
        problem = _deblurring(shape)
        contenders[shape] = lambda problem=problem: jorim.solve(problem, 8)
        first, solution = once(contenders[shape])
        print(f" {shape}: first call {first:.1f} s; process peak {peak_memory()}")
        check_estimate(solution)
    if warm:
        inside = jax.jit(lambda problem: jorim.solve(problem, 8))
        for shape in shapes:
            contenders[f"{shape} inside jit"] = functools.partial(inside, _deblurring(shape))
            once(contenders[f"{shape} inside jit"])
        times = race(contenders)
        for name, seconds in times.items():
            print(f"  {name}: {seconds:.2f} s = {seconds / times[shapes[0]]:.1f} × the first")


def growth(small):
    """Deblurring at 160² and 512², rank 8."""
    _grow([(24, 24), (32, 32)] if small else [(160, 160), (512, 512)], warm=True)


def large_image(small):
    """Deblurring at 1024², rank 8."""
    _grow([(32, 32) if small else (1024, 1024)], warm=False)


def volume(small):
    """Deblurring at 128³, rank 8."""
    _grow([(10 if small else 128,) * 3], warm=False)


def crossover(small):
    """The closed form against LOBPCG, on the heat problem."""
    for n, rank in (
        [(64, 8)] if small else [(n, r) for r in (8, 50) for n in (128, 192, 256, 384, 512)]
    ):
        problem = jorim.Problem(heat_matrix(n, 1.1), 0.02, P=refit(heat_matrix(n, 1.0), 4e-4, None))
        contenders = {
            "closed form": lambda p=problem, r=rank: jorim.closed_form(p, r),
            "LOBPCG": lambda p=problem, r=rank: jorim.solve(p, r, matrix_free=True),
        }
        best, found = (function().gains.sum() for function in contenders.values())
        check("LOBPCG is short by", 1 - found / best, 1e-4)
        times = race(contenders)
        print(
            f"  n = {n}, rank {rank}: "
            + ", ".join(f"{k} {1e3 * t:.1f} ms" for k, t in times.items())
        )
