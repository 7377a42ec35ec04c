"""The paper's experiments and the measured tank, at full size.

The expected values were computed apart from this package, in float64.
"""

import _common
import deblur_mri
import experiment1_heat
import experiment2_mri
import experiment3_tomography
import jax
import numpy as np
import pytest
import repair_eit
from _common import error
from numpy.testing import assert_allclose

import jorim
from jorim.baselines import bayes, tikhonov, tsvd
from jorim.testproblems import add_noise, blur

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimized")]

HEAT_START, HEAT_OPTIMUM = 1200052.245019, 936295.255912


@pytest.fixture(scope="module")
def heat():
    return experiment1_heat.random_problem(1000)


def test_heat_by_closed_form(heat):
    solution = jorim.closed_form(heat, 50)
    assert_allclose([solution.history[0], solution.f], [HEAT_START, HEAT_OPTIMUM], rtol=1e-11)
    assert_allclose(
        [solution.gains[0], solution.gains[49]], [136181.824, 77.919], atol=1e-3, rtol=0
    )


@pytest.mark.parametrize(
    ("solver", "allowed"),
    [(jorim.solve, 1e-4 * (HEAT_START - HEAT_OPTIMUM)), (jorim.rank_update, 1e-4 * HEAT_OPTIMUM)],
    ids=["solve", "rank_update"],
)
def test_heat_by_iteration(heat, solver, allowed):
    solution = solver(heat, 50)
    assert solution.converged
    assert -1e-5 < experiment1_heat.risk_by_rank(heat, solution)[-1] - HEAT_OPTIMUM < allowed


def test_mri_of_the_paper(data_folder):
    stack = _common.load_stack(data_folder / "mri.mat")
    A, truth = blur(stack[14])
    b = add_noise(A(truth), 0.01)
    results = experiment2_mri.updates(A, truth, _common.neighbours(stack, 14))
    inverses = [tikhonov(A, 0.02831), *(jorim.inverse(*pair) for pair in results.values())]
    *errors, learned = (error(R(b), truth) for R in inverses)
    assert_allclose(errors, [0.2246, 0.1932, 0.2255, 0.1913], atol=0.002, rtol=0)
    assert_allclose(results["variance, rank 5"][1].gains.sum(), 279.38, rtol=1e-3)
    assert learned <= 0.155


def test_mri_from_nibabel():
    stack = _common.load_stack()
    images, _ = deblur_mri.deblur(stack[12], _common.neighbours(stack, 12))
    _, *errors = (error(image, stack[12]) for image in images.values())
    assert_allclose(errors, [0.145, 0.126, 0.107], atol=0.002, rtol=0)


@pytest.fixture(scope="module")
def scans():
    angles = np.arange(0, 180, 3)
    return [experiment3_tomography.scan(128, angles + shift, seed=shift) for shift in (0, 1)]


def tomography_column(scans, reorthogonalize):
    images, curve = experiment3_tomography.shift_angles(*scans, 46, reorthogonalize)
    return [error(image, scans[0][2]) for image in images.values()], 1 + np.argmin(curve)


def test_tomography_needs_no_update_if_reorthogonalised(scans):
    errors, best_step = tomography_column(scans, True)
    assert_allclose(errors, [0.239, 0.239, 0.244, 0.244, 0.244], atol=0.01, rtol=0)
    assert abs(best_step - 42) <= 5


def test_tomography_update_repairs_lost_orthogonality(scans):
    (best, original, shifted, updated, best_shifted), best_step = tomography_column(scans, False)
    assert_allclose([best, best_shifted], [0.239, 0.244], atol=0.01, rtol=0)
    assert abs(best_step - 47) <= 5
    # Rounding sets the size of this error. That the shift does not is the point.
    assert original > 1 and shifted == pytest.approx(original, rel=0.02)
    assert best_shifted < updated < 0.35


@pytest.fixture(scope="module")
def tank(data_folder):
    return _common.load_tank(data_folder / "eit_tank.npz")


@pytest.fixture(scope="module")
def stored(tank):
    return bayes(tank[1])


def error_range(images, references):
    errors = error(images, references, axis=1)
    return errors.min(), errors.max()


def test_eit_without_a_rank_limit(tank, stored):
    arrays, _ = tank
    assert error_range(stored(arrays["data"]), arrays["reference"])[1] < 0.001


def test_eit_compressed_to_rank_60(tank, stored):
    arrays, problem = tank
    frames, solution = arrays["data"], jorim.solve(problem, 60)
    f = jorim.objective(problem, solution.X, solution.Y)
    assert_allclose(f, 0.00864300, rtol=1e-4)
    assert_allclose(f + solution.gains.sum(), 4.0050016, rtol=1e-7)
    images = jorim.inverse(problem, solution)(frames)
    assert_allclose(error_range(images, stored(frames)), [0.010, 0.020], atol=0.001)


def test_eit_by_truncated_svd(tank, stored):
    arrays, problem = tank
    frames = arrays["data"]
    assert_allclose(
        error_range(tsvd(problem.A, 60)(frames), stored(frames)), [0.90, 0.95], atol=0.01
    )


@pytest.fixture(scope="module")
def failure(tank, stored):
    """The problem without electrodes 0 and 1, the data that is left, and a refit's images."""
    arrays, problem = tank
    alive = ~arrays["uses_electrode"][:2].any(axis=0)
    broken, frames = problem.replace(P=stored, observed=alive), arrays["data"] * alive[None]
    return broken, frames, np.asarray(bayes(broken)(frames))


def test_eit_repair(failure, stored):
    broken, frames, refit = failure
    assert np.sum(~broken.observed) == 732
    assert_allclose(error_range(stored(frames), refit), [0.57, 0.86], atol=0.005)
    solution = jorim.solve(broken, 30)
    f = jorim.objective(broken, solution.X, solution.Y)
    assert_allclose(f, 0.01277837, rtol=1e-4)
    assert_allclose(f + solution.gains.sum(), 3.74609276, rtol=1e-7)
    images = jorim.inverse(broken, solution)(frames)
    assert_allclose(error_range(images, refit), [0.018, 0.032], atol=0.001)


def test_eit_repair_in_single_precision(failure, data_folder):
    broken, frames, refit = failure
    P, alive = np.asarray(broken.P.to_dense()), np.asarray(broken.observed)
    with jax.enable_x64(False):
        single = _common.load_tank(data_folder / "eit_tank.npz")[1].replace(P=P, observed=alive)
        solution = jorim.solve(single, 30)
        images = jorim.inverse(single, solution)(frames)
        assert solution.converged and images.dtype == np.float32
    assert_allclose(error_range(images, refit), [0.018, 0.032], atol=0.001)


def test_measured_truth_lies_where_the_reconstruction_shows_it(tank, data_folder):
    tomograph = repair_eit.measured(data_folder / "eit_tank.npz")
    on_triangles = tank[0]["reference"][:, tomograph.mesh[1]].mean(axis=2)
    for truth, image in zip(tomograph.truth, on_triangles, strict=True):
        assert np.corrcoef(truth, image)[0, 1] > 0.6


def test_pyeit_kotre_matrix_is_a_bayes_inverse():
    from pyeit import mesh
    from pyeit.eit import jac, protocol

    solver = jac.JAC(mesh.create(16, h0=0.15), protocol.create(16))
    solver.setup(p=0.5, lamb=0.01, method="kotre")
    prior = jorim.Prior(var=np.sum(solver.J**2, axis=0) ** -0.5)
    assert (
        error(bayes(jorim.Problem(solver.J, 0.01**0.5, prior=prior)).to_dense(), solver.H) < 1e-12
    )
