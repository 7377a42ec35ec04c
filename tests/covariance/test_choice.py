"""Which methods `solve` tries, and in which order."""

import everyday_problems
import jax
import numpy as np
import pytest
import scipy.ndimage
from everyday_problems import RANK, Everyday
from oracle import Oracle, problem_from

import jorim
from jorim._covariance import choice, nystrom
from jorim._covariance.corrected_filter import CorrectedFilter
from jorim._covariance.nystrom import Sketched
from jorim._solvers.iterative import step_work
from jorim.operators import Convolution, VaryingConvolution

SKEW, WIDE = np.diag([3.0, 2, 2, 1, 0]) / 8, (20, 20)
ALIVE = np.random.default_rng(3).uniform(size=400) > 0.02


def planned(size, eta, max_iterations=1000, psf=SKEW, prior=None):
    """The attempts of a direct call, for a blur with dead pixels."""
    alive = np.random.default_rng(0).uniform(size=(size, size)) > 0.02
    problem = jorim.Problem(Convolution(psf, alive.shape), eta, prior=prior, observed=alive)
    request = choice.Request(step_work(problem, 6), max_iterations, False, True)
    return [(type(a.method), a.steps) for a in choice.for_update(problem, request)]


def test_a_blur_compiles_a_second_program_only_once_the_first_has_run_for_longer():
    assert planned(48, 0.01)[0] == planned(72, 0.03)[0] == (Sketched, 1000)
    assert planned(72, 0.003)[0] == (CorrectedFilter, 120)
    assert planned(72, 0.003, psf=np.diag([0.1, 0.7, 0.2]))[0] == (Sketched, 1000)
    smooth = jorim.priors.matern((72, 72), 5.0, nu=0.5, variance=1.0)
    assert planned(72, 0.03, prior=smooth)[0] == (Sketched, 1000)
    (first, steps), (second, _), last = planned(256, 0.03)
    assert (first, second, last) == (Sketched, CorrectedFilter, (Sketched, 1000))
    assert 100 < steps < 300
    assert planned(72, 0.003, max_iterations=5) == [(Sketched, 5)]


def test_a_blur_with_many_psfs_is_not_inverted_as_a_dense_matrix():
    blur = VaryingConvolution(np.ones((17, 17, 19, 19)), (96, 96))
    assert not choice.for_products(jorim.Problem(blur, 0.0), np.inf).factorizes


@pytest.fixture
def narrow_sketch(monkeypatch):
    """As for a large image. Only the tests that use this have the shape `WIDE`."""
    monkeypatch.setattr(nystrom, "_FULL_WIDTH_UP_TO", 0)


def skew_repair(eta):
    matrix = scipy.ndimage.convolve(np.eye(400).reshape(400, *WIDE), SKEW[None]).reshape(400, -1).T
    arguments = {"P": Oracle(matrix, eta).inverse(400), "observed": ALIVE, "mean": np.ones(400)}
    return problem_from(Convolution(SKEW, WIDE), eta, **arguments), Oracle(matrix, eta, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["at once", "second", "traced eta"])
def test_edges_and_dead_pixels_with_little_noise_take_the_corrected_filter(
    narrow_sketch, monkeypatch, way
):
    problem, oracle = skew_repair(1e-4)
    if way == "at once":
        monkeypatch.setattr(choice, "_SKETCH_SUFFICES", 0)

    def solve(eta):
        return jorim.solve(problem.replace(eta=eta), 4, matrix_free=True, max_iterations=40)

    solution = (jax.jit(solve) if way == "traced eta" else solve)(1e-4)
    assert solution.converged and oracle.shortfall(solution) <= 1e-4
    assert solution.iterations < 25


@pytest.mark.slow
def test_an_easy_blur_sets_up_no_corrected_filter(narrow_sketch, monkeypatch):
    monkeypatch.setattr(CorrectedFilter, "for_lobpcg", lambda *_: pytest.fail("it was set up"))
    monkeypatch.setattr(choice, "_SKETCH_SUFFICES", 0)
    problem, oracle = skew_repair(0.3)
    solution = jorim.solve(problem, 4, matrix_free=True)
    assert solution.converged and oracle.shortfall(solution) <= 1e-4


@pytest.mark.sample("direct")
@pytest.mark.parametrize("way", ["direct", "jit", "after LOBPCG"])
@pytest.mark.usefixtures("single_precision")
def test_the_default_converges_on_everyday_repairs_in_single_precision(way, monkeypatch):
    if way == "after LOBPCG":
        monkeypatch.setattr(choice, "_PRICE_OF_PRECISION", 0)
    solve = jax.jit(jorim.solve, static_argnums=1) if way == "jit" else jorim.solve
    for seed, unit in enumerate(everyday_problems.UNITS):
        recipe = Everyday("many views", seed, unit, 5e-4, "repair", "white")
        problem, oracle, rounding = everyday_problems.draw(recipe)
        solution, best = solve(problem, RANK), oracle.f(RANK)
        assert solution.converged, recipe
        assert oracle.risk_of(solution) - best <= 1e-4 * min(best, oracle.f0 - best) + rounding
