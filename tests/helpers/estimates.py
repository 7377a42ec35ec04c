"""Small problems with a target, an offset or pairs, each with its oracle.

They share their shapes wherever they can, since compiling is what their tests cost.
"""

import functools

import numpy as np
from gaussian import normal
from oracle import Oracle, PairsOracle, problem_from

import jorim

M, N, Q, RANK = 24, 9, 7, 3
FEW, MANY = 10, 40  # pairs: fewer than measurements, and more
OBSERVED = np.arange(M) % 7 != 2


def with_target(seed=0, complex_=False, affine=False, q=Q):
    draw = functools.partial(normal, np.random.default_rng(seed), complex_=complex_)
    return {
        "A": draw((M, N)),
        "eta": np.linspace(0.5, 1.5, M),
        "mean": 3 * draw(N),
        "var": np.linspace(0.2, 2, N),
        "P": 0.05 * draw((q, M)),
        "observed": OBSERVED,
        "target": draw((q, N)),
        "affine": affine,
    }


def with_pairs(seed=0, complex_=False, affine=False, count=FEW, q=Q):
    draw = functools.partial(normal, np.random.default_rng(seed), complex_=complex_)
    data = 2 + draw((count, M))
    return {
        "data": np.where(OBSERVED, data, np.nan),
        "images": 1 + 0.3 * data @ draw((M, q)) + draw((count, q)),
        "eta": 0.4,
        "P": 0.1 * draw((q, M)),
        "observed": OBSERVED,
        "affine": affine,
    }


def state(arguments):
    return (jorim.Problem.from_pairs if "data" in arguments else problem_from)(**arguments)


def oracle_of(arguments):
    return (PairsOracle if "data" in arguments else Oracle)(**arguments)


CASES = {
    "target": with_target(),
    "complex affine target": with_target(complex_=True, affine=True),
    "few affine pairs": with_pairs(affine=True),
    "many complex pairs": with_pairs(complex_=True, count=MANY),
}


def assert_is_inverse(found, oracle, R, affine, atol=1e-9):
    """`found` is the matrix R, with its best offset if `affine`."""
    assert isinstance(found, jorim.Affine) == affine
    np.testing.assert_allclose((found.linear if affine else found).to_dense(), R, atol=atol)
    if affine:
        np.testing.assert_allclose(found.offset.ravel(), oracle.offset(R), atol=100 * atol)
