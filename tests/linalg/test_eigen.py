import jax
import numpy as np
import pytest

from jorim._linalg import eigen

SIZE, COUNT = 100, 9
t = np.arange(SIZE)
QUICK = {
    "geometric": 0.85**t,
    "steep": 0.3**t,
    "algebraic": 1 / (1 + t) ** 2,
    "tied": 0.3 ** (t // 3),
    "flat": np.ones(SIZE),
    "zero": np.zeros(SIZE),
}
SLOW = {
    "very steep": 0.03**t,
    "low rank": 1.0 * (t < 4),
    "one far above": np.where(t, 0.8**t, 1e8),
    "nearly flat": 1 - 1e-4 * t,
    "linear": 1 - t / SIZE,
}

leading = jax.jit(eigen.leading_eigenvectors, static_argnums=1)


def with_eigenvalues(values, dtype):
    real, imaginary = np.random.default_rng(0).standard_normal((2, SIZE, SIZE))
    Q = np.linalg.qr(real + 1j * imaginary if dtype is complex else real)[0]
    return Q * values @ Q.conj().T


def assert_leading(V, H, values):
    np.testing.assert_allclose(V.conj().T @ V, np.eye(COUNT), atol=1e-13)
    residuals = np.linalg.norm(H @ V - V * values[:COUNT], axis=0)
    assert np.all(residuals <= 1e-11 * values[:COUNT] + 1e-14 * values[0])


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", QUICK | SLOW)
def test_the_leading_eigenvectors_have_all_their_digits(name, dtype):
    values = (QUICK | SLOW)[name]
    H = with_eigenvalues(values, dtype)
    assert_leading(np.asarray(leading(H, COUNT)), H, values)


def test_the_iteration_alone_finds_those_of_a_falling_spectrum(monkeypatch):
    monkeypatch.setattr(eigen, "when", lambda condition, compute, otherwise: otherwise)
    iterate = jax.jit(lambda H: eigen.leading_eigenvectors(H, COUNT))
    for values in QUICK.values():
        H = with_eigenvalues(values, float)
        assert_leading(np.asarray(iterate(H)), H, values)
