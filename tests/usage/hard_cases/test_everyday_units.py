"""Images in the units of instruments, in float32: the mean is up to 150 times the spread."""

import itertools

import census
import numpy as np
import pytest
from everyday_problems import CHOICES, MODELS, UNITS, Everyday, draw
from oracle import Oracle

import jorim


def outcomes(solver, family, task, noise_shares):
    cases = itertools.product(CHOICES["unit"], noise_shares)
    for seed, (unit, share) in enumerate(cases):
        yield from census.solved(Everyday(family, seed, unit, share, task, "white"), draw, [solver])


@pytest.mark.sample("compress-heat", slow=["repair-many views", "*-Gaussian blur"])
@pytest.mark.parametrize("family", MODELS)
@pytest.mark.parametrize("task", ["compress", "repair"])
def test_the_closed_form_converges_down_to_little_noise(family, task):
    for outcome in outcomes("closed_form", family, task, [5e-4, 3e-3]):
        assert outcome.converged and outcome.ratio <= 1, outcome


@pytest.mark.slow
@pytest.mark.parametrize("family", ["heat", "Gaussian blur"])
def test_the_gain_of_the_mean_does_not_hide_the_others_from_the_iteration(family):
    for outcome in outcomes("lobpcg", family, "compress", [3e-3, 1e-2]):
        assert outcome.converged and outcome.ratio <= 1, outcome


@pytest.mark.core
@pytest.mark.parametrize("prior", CHOICES["prior"])
@pytest.mark.sample("white")
def test_refinement_keeps_its_digits_for_a_tall_repair(prior):
    """Only fused kernels could spoil the inverse of S outside the basis, so see `--optimized`."""
    for seed, unit in enumerate(CHOICES["unit"]):
        recipe = Everyday("many views", seed, unit, 5e-4, "repair", prior)
        (outcome,) = census.solved(recipe, draw, ["closed_form"])
        assert outcome.converged and outcome.ratio <= 1, outcome


@pytest.mark.core
@pytest.mark.usefixtures("single_precision")
def test_fewer_pairs_than_measurements_with_a_large_mean():
    """The closed form then works in the span of the pairs."""
    count, rank = 100, 8
    for seed, (level, spread) in enumerate(UNITS.values()):
        rng = np.random.default_rng(seed)
        A, images = rng.random((400, 40)) ** 3, rng.normal(level, spread, (count, 40))
        eta = 5e-4 * np.sqrt(np.mean((images @ A.T) ** 2))
        data, images = (np.float32(x) for x in (rng.normal(images @ A.T, eta), images))
        columns, target = (x.T.astype(float) / count**0.5 for x in (data, images))
        solution = jorim.closed_form(jorim.Problem.from_pairs(data, images, eta), rank)
        assert solution.converged
        assert Oracle(columns, eta, target=target).shortfall(solution) <= 1e-4
