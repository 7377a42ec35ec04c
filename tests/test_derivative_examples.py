"""The examples that learn, calibrate and precondition show what they claim, at their small size."""

import learn_prior
import numpy as np
import precondition
import pytest
import variable_projection

import jorim


def run(example, folder):
    results = example.main(["--small", "--output", str(folder)])
    assert (folder / f"{example.__name__}.png").stat().st_size > 0
    return results


def test_learning_helps_on_held_out_images(tmp_path):
    errors = run(learn_prior, tmp_path)
    assert errors["learned prior"] < errors["untuned prior"]
    assert errors["learned prior"] < errors["best Tikhonov"]


def test_variable_projection_finds_kappa(tmp_path):
    results, truth = run(variable_projection, tmp_path), variable_projection.TRUE_KAPPA
    kappas, error = results["updated, rank 32"]
    np.testing.assert_allclose(kappas, truth, rtol=0.01)
    assert error < 1.1 * results["refitted"][1]
    assert np.all(np.abs(results["never updated"][0] / truth - 1) > 0.1)
    assert results["two thermometers"] == pytest.approx(truth)
    assert abs(results["one thermometer"] / truth - 1) > 0.1


def test_an_update_mends_a_preconditioner_after_a_local_change(tmp_path):
    iterations = run(precondition, tmp_path)["blur, a patch of pixels dies"]
    assert iterations["updated"] < iterations["stale"] < iterations["none"]


def test_the_preconditioner_is_exact_for_tikhonovs_inverse():
    A, eta = np.random.default_rng(0).standard_normal((7, 5)), 0.3
    R = jorim.baselines.tikhonov(A, eta)
    C = precondition.covariance_product(jorim.operators.Dense(A), eta, R, np.eye(5))
    np.testing.assert_allclose(C, eta**2 * np.linalg.inv(A.T @ A + eta**2 * np.eye(5)), atol=1e-12)
