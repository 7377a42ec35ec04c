"""`sparse_update` as a user meets it: placed weights, its result, JAX's transformations, errors."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from gaussian import normal
from operator_kinds import assert_close
from scipy.spatial import KDTree
from sparse_problems import GRID, SIZE, local_model, near, of_model, update_of

import jorim
from jorim import Problem, Status, sparse_update
from jorim._model import patches
from jorim._model.reduction import about_mean
from jorim._solvers.sparse import placement
from jorim._solvers.sparse.pattern import HOW_TO_MAKE_ONE
from jorim.operators import Convolution, Sparse, VaryingConvolution, from_function

TILED = near(2.2, tile=2)


@pytest.fixture(scope="module")
def solved():
    arguments = local_model("affine") | {"observed": np.arange(SIZE) % 7 > 0}
    return arguments, (problem := Problem(**arguments)), sparse_update(problem, TILED)


def test_the_inverse_has_the_mask_and_the_offset_and_is_saved(solved):
    arguments, problem, solution = solved
    R, file = jorim.inverse(problem, solution), io.BytesIO()
    jorim.save(file, R)
    best, b = of_model(**arguments).fit(TILED), normal(np.random.default_rng(0), (3, SIZE))
    expected = 50 + (b - arguments["A"] @ np.full(SIZE, 50)) @ best.T
    b[:, ~arguments["observed"]] = np.nan
    for inverse in R, jorim.load(io.BytesIO(file.getvalue())):
        assert_close(inverse(b), expected, 1e-9)
    assert isinstance(solution.Z, Sparse) and solution.Z.to_scipy().format == "csr"
    assert "CONVERGED" in repr(solution) and solution.message == "converged"


@pytest.mark.slow
def test_the_inverse_is_assessed_and_serves_as_the_next_P(solved):
    arguments, problem, solution = solved
    R = jorim.inverse(problem, solution)
    regression = of_model(**arguments)
    errors = np.sum((regression.fit(TILED) @ regression.data - regression.misfit) ** 2, axis=1)
    assert_close(jorim.assess(problem, R).error_variance, errors, 1e-9)
    assert_close(jorim.error_variance(problem, solution), errors, 1e-9)
    for P in R, solution.Z:
        wider = sparse_update(problem.replace(P=P), near(3.2, tile=2))
        best = of_model(**arguments).fit(near(3.2, tile=2))
        assert_close(update_of(solution) + update_of(wider), best, 1e-8)
    again = sparse_update(problem.replace(P=R), solution.Z)
    assert again.converged and abs(again.gain) < 1e-12 * again.f


def test_a_small_problem_gets_the_largest_weights_of_the_best_inverse(solved):
    arguments, problem, _ = solved
    regression = of_model(**arguments)
    sizes = np.abs(regression.fit(TILED | True)) * np.linalg.norm(regression.data, axis=1)
    pattern = sizes >= np.sort(sizes, axis=1)[:, [-6]]
    assert_close(update_of(sparse_update(problem, 6)), regression.fit(pattern), 1e-8)


def test_rows_with_mostly_the_same_measurements_share_a_tile():
    columns = np.array([[0, 1, 2], [5, 6, 7], [1, 2, 3], [0, 1, 2], [2, 4, 5]])
    sizes = np.array([[1, 1, 1], [1, 1, 1], [1, 1, 3], [1, 1, 0.5], [1, 1, 1]])
    tiles = placement._by_overlap(sizes, columns, 8, height=3)
    assert [list(row) for row in tiles.rows.sorted_indices().tolil().rows] == [[0, 2, 3], [1], [4]]
    assert [list(row) for row in tiles.columns.tolil().rows] == [[1, 2, 3], [5, 6, 7], [2, 4, 5]]


@pytest.mark.sample("wrap")
@pytest.mark.parametrize("kind", ["wrap", "region", "line"])
def test_a_large_grid_gets_the_nearest_measurements(kind):
    grid, rng = (5000,) if kind == "line" else (72, 72), np.random.default_rng(0)
    A = Convolution(np.ones((3,) * len(grid)), grid, boundary="wrap")
    places, observed = np.indices(grid).reshape(len(grid), -1).T, rng.random(A.shape[0]) > 0.1
    chosen = np.flatnonzero(places[:, 0] < 30) if kind == "region" else np.arange(len(places))
    target = scipy.sparse.eye_array(len(places), format="csr")[chosen] if kind == "region" else None
    tiles = placement.placed(Problem(A, 0.1, observed=observed, target=target), 64, 2**30)
    assert np.all(tiles.rows.sum(axis=0) == 1) and np.all(tiles.columns.sum(axis=1) == 64)
    assert tiles.rows.sum(axis=1).max() == 16 and not tiles.columns[:, ~observed].nnz
    centres = tiles.rows @ places[chosen] / tiles.rows.sum(axis=1)[:, None]
    farthest = KDTree(places[observed]).query(centres, [64])[0]
    distances = np.linalg.norm(
        places[tiles.columns.indices].reshape(len(centres), 64, -1) - centres[:, None], axis=2
    )
    assert np.all(distances <= farthest + 1e-6)


@pytest.mark.slow
def test_the_work_for_a_tile_does_not_grow_with_the_image():
    def estimate(size):
        A = VaryingConvolution(np.ones((3, 3, 5, 5)), (size, size))
        prior = jorim.priors.matern((size, size), 9.0, mean=1.0)
        P = 0.1 * A.H + jorim.operators.LowRank(*np.ones((2, size**2)))
        problem = Problem(A, 0.1, prior=prior, P=P, observed=np.arange(size**2) % 50 > 0)
        (found,) = patches.estimates(
            about_mean(problem), placement.placed(problem, 64, 2**30), 2**30
        )
        assert found.from_entries
        return np.array([found.work / size**2, found.bytes])

    assert np.all(estimate(288) < 1.5 * estimate(72))


def test_what_cannot_be_placed_says_how_to_make_a_pattern():
    shuffled = scipy.sparse.eye_array(5000, format="csr")[
        np.random.default_rng(0).permutation(5000)
    ]
    for A in shuffled, from_function(jnp.cumsum, 5000):
        with pytest.raises(ValueError, match=r"cannot be placed.*KDTree"):
            sparse_update(Problem(A, 0.1), 5, max_bytes=2**24)
    places = np.indices(GRID).reshape(2, -1).T
    names = {"KDTree": KDTree, "pixels": places, "sensors": places, "radius": 1.5}
    exec(HOW_TO_MAKE_ONE.split("spatial: ")[1].rstrip("."), names)
    np.testing.assert_array_equal(names["pattern"].toarray(), near(1.5))


@pytest.mark.slow
def test_any_operator_takes_products_and_shows_its_progress(capsys):
    arguments = local_model("varying")
    A = from_function(arguments["A"], GRID)
    solution = sparse_update(Problem(**arguments | {"A": A}), TILED, progress=True)
    jax.effects_barrier()
    assert_close(update_of(solution), of_model(**arguments).fit(TILED), 1e-7)
    assert "100%" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tiled", "rows"])
def test_under_jit_and_vmap_with_a_traced_mask(kind):
    arguments, pattern = local_model("varying"), TILED if kind == "tiled" else near(1.5)
    masks, etas = np.random.default_rng(0).random((2, SIZE)) > 0.2, np.array([0.1, 0.5])

    def update(eta, observed):
        return sparse_update(Problem(**arguments | {"eta": eta, "observed": observed}), pattern)

    stack = jax.jit(jax.vmap(update))(etas, masks)
    assert "2 of 2" in repr(stack)
    for i, (eta, observed) in enumerate(zip(etas, masks, strict=True)):
        found = update_of(jax.tree.map(lambda x, i=i: x[i], stack))
        assert_close(
            found, of_model(**arguments | {"eta": eta, "observed": observed}).fit(pattern), 1e-7
        )
        assert not found[:, ~observed].any()


@pytest.mark.slow
def test_a_problem_as_an_argument_of_jit_or_closed_over(solved):
    _, problem, solution = solved
    assert jax.jit(lambda p: sparse_update(p, TILED).f)(problem) == pytest.approx(solution.f)
    placed = jax.jit(lambda: sparse_update(problem, 6).f)()
    assert placed == pytest.approx(sparse_update(problem, 6).f)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["NOT_FINITE", "INVALID_COVARIANCE"])
def test_faults_in_traced_values_show_in_the_status(fault):
    @jax.jit
    def status(kernel):
        prior = jorim.Prior(cov=Convolution(kernel, GRID, boundary="constant"))
        return sparse_update(
            Problem(jorim.operators.Identity(GRID), 0.1, prior=prior), TILED
        ).status

    assert status(np.full((3, 3), np.nan if fault == "NOT_FINITE" else 1.0)) == Status[fault]


@pytest.mark.parametrize(
    ("pattern", "options", "error", "message"),
    [
        (np.ones((4, 3), bool), {}, ValueError, r"shape \(3, 4\).*got \(4, 3\)\. Is it transposed"),
        (scipy.sparse.eye_array(3), {}, ValueError, r"shape \(3, 4\).*got \(3, 3\)"),
        (np.full((3, 4), 0.5), {}, TypeError, "pattern must be boolean"),
        (2.5, {}, TypeError, "pattern must be an int"),
        (-1, {}, ValueError, "pattern must be an int of at least 0"),
        (2, {"rank": 4}, ValueError, "rank must be at most"),
        (2, {"max_bytes": 100}, ValueError, "6 weights needs about .* above the limit of 100"),
    ],
)
def test_bad_arguments(pattern, options, error, message):
    with pytest.raises(error, match=message):
        sparse_update(Problem(np.ones((4, 3)), 0.1), pattern, **options)


def test_what_cannot_be_traced_cut_or_saved(solved):
    _, problem, solution = solved
    with pytest.raises(TypeError, match="pattern cannot be traced"):
        jax.jit(sparse_update)(problem, TILED)
    with pytest.raises(TypeError, match="an int only if the problem is not traced"):
        jax.jit(sparse_update, static_argnums=1)(problem, 5)
    with pytest.raises(ValueError, match="rank cannot be given"):
        jorim.inverse(problem, solution, rank=0)
    with pytest.raises(TypeError, match="a SparseSolution cannot be saved"):
        jorim.save(io.BytesIO(), solution)
