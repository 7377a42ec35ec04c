"""Derivatives of the optimum, against central differences of the NumPy oracle."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse.linalg
from differences import (
    along_lines,
    assert_derivatives,
    differences,
    every_array,
    picture_loss,
)
from gaussian import normal
from jax.experimental.sparse import BCOO
from oracle import Oracle, problem_from

import jorim
from jorim.operators import Convolution, from_function
from jorim.testproblems import heat

RANK = 3
WEIGHTS = np.array([1.0, -2.0, 0.5])

lobpcg = functools.partial(jorim.solve, accuracy=1e-10, matrix_free=True)
tight_update = functools.partial(jorim.rank_update, tol=1e-12, accuracy=1e-9)


def results(solver, problem):
    """f, the gains, the history and a function of the inverse; NaN unless it converged."""
    solution = solver(problem, RANK)
    loss = picture_loss(jorim.inverse(problem, solution), jnp)
    values = [solution.f, solution.gains @ WEIGHTS, solution.history[1], loss]
    return jnp.array(values) * jnp.where(solution.converged, 1, jnp.nan)


def oracle_results(**arrays):
    oracle = Oracle(**arrays)
    loss = picture_loss(oracle.inverse(RANK), np)
    return [oracle.f(RANK), oracle.gains[:RANK] @ WEIGHTS, oracle.f(1), loss]


def check(solver, arrays, rtol, **fixed):
    assert_derivatives(
        lambda **arrays: results(solver, problem_from(**arrays, **fixed)),
        functools.partial(oracle_results, **fixed),
        arrays,
        rtol,
    )


def iterating(problem, rank):
    """`solve` as it chooses for itself, with an f of NaN if it did not choose LOBPCG."""
    solution = jorim.solve(problem, rank, accuracy=1e-10)
    return dataclasses.replace(solution, f=solution.f * jnp.where(solution.iterations, 1, jnp.nan))


def only(arrays, *names):
    return {name: arrays[name] for name in names}


def all_but_every_fourth(m):
    return np.arange(m) % 4 != 1


class TestEveryArray:
    @pytest.mark.slow
    def test_closed_form_wide(self):
        check(jorim.closed_form, every_array(9, 12), 1e-5)

    @pytest.mark.slow
    def test_closed_form_tall_complex_and_masked(self):
        arrays = every_array(20, 6, complex_=True)
        del arrays["noise_cov"]  # without it, only a thin part of S is factorised
        check(jorim.closed_form, arrays, 1e-5, observed=all_but_every_fourth(20))

    @pytest.mark.slow
    def test_solve_at_a_size_that_takes_lobpcg(self):
        check(iterating, every_array(270, 260), 1e-3)

    @pytest.mark.slow
    def test_lobpcg_complex_and_masked(self):
        arrays = every_array(40, 50, complex_=True)
        check(lobpcg, arrays, 1e-3, observed=all_but_every_fourth(40))

    @pytest.mark.slow
    def test_solve_when_its_sketch_grows_to_full_width(self):
        arrays = only(every_array(270, 280, decay=0.999), "A", "eta")
        # The spectrum is too flat for a narrow one.
        check(iterating, arrays, 1e-5)

    @pytest.mark.slow
    def test_rank_update(self):
        check(tight_update, every_array(30, 20), 1e-3, observed=all_but_every_fourth(30))

    @pytest.mark.slow
    def test_alternating_steps(self):
        def stepwise(problem, rank):
            def step(solution, _):
                return jorim.alternating_step(problem, solution, accuracy=1e-10), None

            return jax.lax.scan(step, jorim.Solution.empty(problem, rank), length=rank)[0]

        check(stepwise, only(every_array(9, 12), "A", "eta", "P"), 1e-3)


def convolution_matrix(psf, shape):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.array([scipy.ndimage.convolve(unit, psf).ravel() for unit in units]).T


def heat_matrix(n, kappa):
    t = (np.arange(n) + 0.5) / n
    kernel = t**-1.5 * np.exp(-1 / (4 * kappa**2 * t)) / (2 * kappa * np.sqrt(np.pi))
    return scipy.linalg.toeplitz(kernel / n, np.zeros(n))


class TestParametersOfOperators:
    @pytest.mark.slow
    def test_psf(self):
        shape, psf = (6, 7), np.random.default_rng(0).uniform(0, 1, (3, 2))
        assert_derivatives(
            lambda psf, eta: results(lobpcg, jorim.Problem(Convolution(psf, shape), eta)),
            lambda psf, eta: oracle_results(A=convolution_matrix(psf, shape), eta=eta),
            {"psf": psf, "eta": 2.0},
            1e-3,
        )

    @pytest.mark.slow
    def test_kappa_closures_and_sparse_entries(self):
        rng, n = np.random.default_rng(0), 12
        pattern = np.argwhere(rng.random((n, n)) < 0.3)

        def found(kappa, weights, entries):
            P = BCOO((entries, pattern), shape=(n, n))
            prior = jorim.Prior(factor=from_function(lambda z: jnp.cumsum(weights * z), (n,)))
            problem = jorim.Problem(heat(n, kappa)[0], 0.1, prior=prior, P=P)
            return results(jorim.closed_form, problem)

        def expected(kappa, weights, entries):
            P = scipy.sparse.coo_array((entries, pattern.T), (n, n)).toarray()
            return oracle_results(A=heat_matrix(n, kappa), eta=0.1, factor=np.tri(n) * weights, P=P)

        arrays = {"kappa": 1.5, "weights": normal(rng, n), "entries": normal(rng, len(pattern))}
        assert_derivatives(found, expected, arrays, 1e-5)

    @pytest.mark.slow
    def test_other_arrays_beside_an_operator_on_the_host(self):
        arrays = every_array(30, 20)
        host = scipy.sparse.linalg.aslinearoperator(arrays["A"])
        assert_derivatives(
            lambda **rest: results(lobpcg, problem_from(host, **rest)),
            functools.partial(oracle_results, A=arrays["A"]),
            only(arrays, "eta", "var", "P"),
            1e-3,
        )


class TestSequences:
    ARRAYS = only(every_array(9, 12), "A", "P", "var") | {"etas": np.array([0.2, 0.5, 0.3, 1.0])}
    DRIFT = normal(np.random.default_rng(3), (9, 12))

    @pytest.mark.slow
    def test_sweep(self):
        def found(A, P, var, etas):
            build = functools.partial(problem_from, A, var=var, P=P)
            solutions = jorim.sweep(build, etas, RANK, batch_size=2)
            updates = jnp.einsum("sik,sjk->ij", solutions.X, solutions.Y)
            return [solutions.f[1], solutions.f.sum(), picture_loss(updates, jnp)]

        def expected(A, P, var, etas):
            oracles = [Oracle(A, eta, var=var, P=P) for eta in etas]
            f, updates = [o.f(RANK) for o in oracles], sum(o.update(RANK) for o in oracles)
            return [f[1], sum(f), picture_loss(updates, np)]

        assert_derivatives(found, expected, self.ARRAYS, 1e-5)

    @pytest.mark.slow
    @pytest.mark.parametrize("max_rank", [None, 4], ids=["stored", "recompressed"])
    def test_track(self, max_rank):
        data = normal(np.random.default_rng(4), (4, 9))

        def found(A, P, var, etas):
            def build(eta):
                return problem_from(A + eta * self.DRIFT, eta, var=var)

            P = from_function(lambda b, P=P: P @ b, (9,)) if max_rank else P
            path = jorim.track(build, etas, P, RANK, data=data, max_rank=max_rank)
            loss = picture_loss(path.inverse, jnp)
            return [path.solutions.f[-1], loss, jnp.sum(path.reconstructions**2)]

        def expected(A, P, var, etas):
            correction, squared_norm = 0 * P, 0
            for eta, b in zip(etas, data, strict=True):
                oracle = Oracle(A + eta * self.DRIFT, eta, var=var, P=P + correction)
                correction = correction + oracle.update(RANK)
                kept = np.linalg.svd(correction @ oracle.C)[0][:, :max_rank]
                correction = kept @ kept.T @ correction
                squared_norm += np.sum(((P + correction) @ b) ** 2)
            return [oracle.f(RANK), picture_loss(P + correction, np), squared_norm]

        assert_derivatives(found, expected, self.ARRAYS, 1e-5)


class TestBaselines:
    @pytest.mark.slow
    def test_bayes_stored_and_matrix_free(self):
        arrays = every_array(9, 12, complex_=True)
        del arrays["P"]

        def found(**arrays):
            bayes = functools.partial(jorim.baselines.bayes, problem_from(**arrays))
            return [picture_loss(bayes(), jnp), picture_loss(bayes(max_bytes=1), jnp)]

        assert_derivatives(
            found,
            lambda **arrays: [picture_loss(Oracle(**arrays).inverse(9), np)] * 2,
            arrays,
            1e-5,
        )

    def test_tikhonov_as_a_filter(self):
        shape, psf = (6, 7), np.outer([1.0, 3.0, 1.0], [1.0, 4.0, 1.0]) / 30
        A, matrix = Convolution(psf, shape), convolution_matrix(psf, shape)
        assert_derivatives(
            lambda eta: [picture_loss(jorim.baselines.tikhonov(A, eta), jnp)],
            lambda eta: [picture_loss(Oracle(matrix, eta).inverse(42), np)],
            {"eta": 0.1},
            1e-5,
        )


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "rtol"), [(jorim.closed_form, 1e-5), (lobpcg, 1e-3)])
def test_second_derivatives(solver, rtol):
    arrays = only(every_array(30, 20), "A", "eta", "P")
    found = along_lines(lambda **arrays: results(solver, problem_from(**arrays)), arrays)
    expected, steps = along_lines(oracle_results, arrays), 3e-4 * np.eye(3)

    def mixed(s, t):
        corners = np.array([expected(s + t), expected(s - t), expected(t - s), expected(-s - t)])
        return [1, -1, -1, 1] @ corners / (4 * 3e-4**2)

    hessians = np.moveaxis([[mixed(s, t) for s in steps] for t in steps], -1, 0)
    for ours, theirs in zip(jax.jit(jax.hessian(found))(np.zeros(3)), hessians, strict=True):
        assert np.abs(ours - theirs).max() <= rtol * np.abs(theirs).max()


@functools.partial(jax.jit, static_argnums=0)
def pull_back(solver, A, cotangent):
    """The gradients, for rank 2, of f, the total gain and a loss; and the solution."""

    def values(A):
        problem = jorim.Problem(A, 1.0)
        solution = solver(problem, 2)
        loss = picture_loss(jorim.inverse(problem, solution), jnp)
        return jnp.array([solution.f, solution.gains.sum(), loss]), solution

    _, pull, solution = jax.vjp(values, A, has_aux=True)
    return jax.vmap(pull)(cotangent * jnp.eye(3))[0], solution


@pytest.mark.parametrize(
    ("solver", "rtol"),
    [(jorim.closed_form, 1e-5), (lobpcg, 1e-3), (tight_update, 1e-3)],
    ids=["closed_form", "solve", "rank_update"],
)
class TestDegenerateSpectra:
    @pytest.mark.sample("*closed_form")
    @pytest.mark.parametrize(
        "diagonal", [[5.0, 4, 1, 1, 1], [3.0, 3, 1, 0.5, 0.2], [3.0, 3, 1, 1, 0]], ids=str
    )
    def test_ties_among_the_dropped_or_the_kept(self, solver, rtol, diagonal):
        def values(A):
            oracle = Oracle(A, 1.0)
            return np.array(
                [oracle.f(2), oracle.gains[:2].sum(), picture_loss(oracle.update(2), np)]
            )

        A, steps = np.diag(diagonal), 1e-5 * np.eye(25).reshape(25, 5, 5)
        expected = np.array([values(A + step) - values(A - step) for step in steps]).T / 2e-5
        gradients, solution = pull_back(solver, A, 1.0)
        assert solution.unique
        for ours, theirs in zip(gradients.reshape(3, 25), expected, strict=True):
            assert np.abs(ours - theirs).max() <= rtol * np.abs(theirs).max()

    @pytest.mark.sample("*closed_form*")
    @pytest.mark.parametrize("A", [np.ones((5, 5)), np.zeros((5, 5))], ids=["ones", "zeros"])
    def test_unused_columns(self, solver, rtol, A):
        gradients, solution = pull_back(solver, A, 1.0)
        assert solution.rank == np.linalg.matrix_rank(A)
        assert np.isfinite(gradients).all()
        # f = 5 − σ²/(σ² + 1) with σ = 5 or 0, and dσ/dA = 1/5.
        np.testing.assert_allclose(gradients[0], -2 * A / 26**2, rtol=rtol)

    @pytest.mark.sample("*closed_form")
    @pytest.mark.parametrize("diagonal", [[1.0] * 5, [4.0, 2, 2, 1, 1]], ids=str)
    def test_a_tie_across_the_cut_is_finite_and_flagged(self, solver, rtol, diagonal):
        Q = np.linalg.qr(normal(np.random.default_rng(0), (5, 5)))[0]
        for A in (np.diag(diagonal), Q * diagonal @ Q.T):
            gradients, solution = pull_back(solver, A, 1.0)
            assert not solution.unique
            assert np.abs(gradients).max() < 100

    @pytest.mark.sample("closed_form")
    def test_tiny_cotangents(self, solver, rtol):
        A = every_array(5, 5)["A"]
        whole = pull_back(solver, A, 1.0)[0]
        assert np.abs(whole).max() > 0.01
        assert np.all(pull_back(solver, A, 0.0)[0] == 0)
        for size in (1e-30, 1e-200):
            np.testing.assert_allclose(pull_back(solver, A, size)[0] / size, whole, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [jorim.closed_form, functools.partial(jorim.solve, matrix_free=True)]
)
def test_single_precision_in_any_units(solver, single_precision):
    arrays = only(every_array(30, 20), "A", "eta", "P")

    @jax.jit
    @jax.jacrev
    def slopes(t, a, x):
        def in_units(A, eta, P):
            problem = problem_from(a * A, a * x * eta, P=P / a, var=x**2)
            solution = solver(problem, RANK)
            return jnp.array(
                [solution.f / x**2, picture_loss(a * jorim.inverse(problem, solution), jnp)]
            )

        return along_lines(in_units, arrays)(t)

    expected = differences(oracle_results, arrays)[[0, -1]]
    for a, x in [(1.0, 1.0), (1e6, 1.0), (1e-6, 1.0), (1.0, 1e6), (1.0, 1e-6)]:
        found = slopes(jnp.zeros(3), a, x)
        assert found.dtype == np.float32
        np.testing.assert_allclose(found, expected, rtol=1e-2)


@pytest.mark.slow
def test_single_columns_up_to_their_sign():
    def found(**arrays):
        solution = jorim.closed_form(problem_from(**arrays), RANK)
        return [
            solution.X[0, 1] ** 2,
            picture_loss(jnp.outer(solution.X[:, 1], solution.Y[:, 1]), jnp),
        ]

    def expected(**arrays):
        oracle = Oracle(**arrays)
        second = oracle.update(2) - oracle.update(1)
        return [np.sum(second[0] ** 2) / np.sum(second**2), picture_loss(second, np)]

    assert_derivatives(found, expected, only(every_array(9, 12), "A", "eta"), 1e-5)


@pytest.mark.slow
def test_an_estimated_f_has_the_derivative_of_its_estimate():
    arrays = every_array(30, 20)

    @jax.jit
    def slopes(key):
        def estimates(scale):
            problem = problem_from(**arrays | {"var": scale * arrays["var"]})
            solution = jorim.solve(problem, RANK, probes=4, key=key)
            X, Y = jax.lax.stop_gradient((solution.X, solution.Y))
            return solution.f, jorim.estimate_objective(problem, X, Y, probes=4, key=key)[0]

        return jax.jacfwd(estimates)(1.0)

    found, same = np.array([slopes(jax.random.key(seed)) for seed in range(200)]).T
    np.testing.assert_allclose(found, same, rtol=1e-10)
    above, below = (Oracle(**arrays | {"var": s * arrays["var"]}).f(RANK) for s in (1.001, 0.999))
    assert abs(found.mean() - (above - below) / 0.002) < 4 * found.std() / len(found) ** 0.5


@pytest.mark.slow
def test_memory_is_that_of_a_few_blocks_whatever_the_iterations():
    size = 128

    def bytes_for(max_iterations):
        def loss(psf):
            problem = jorim.Problem(Convolution(psf, (size, size), boundary="wrap"), 0.1)
            solution = jorim.solve(problem, RANK, max_iterations=max_iterations)
            return solution.f + picture_loss(jorim.inverse(problem, solution), jnp)

        program = jax.jit(jax.grad(loss)).lower(np.ones((3, 3))).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert bytes_for(10) == bytes_for(100_000) < 1000 * 8 * size**2  # A itself has 16,384 columns
