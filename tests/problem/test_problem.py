"""Prior and Problem as values: what they hold, how they print, and what they refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import Oracle, problem_from

import jorim
from jorim import Prior, Problem
from jorim.operators import Convolution

rng = np.random.default_rng(0)
A, P = rng.standard_normal((6, 4)), rng.standard_normal((4, 6))
TERMS = {
    "mean": rng.standard_normal(4),
    "var": rng.uniform(0, 1, 4),
    "cov": np.eye(4) + 0.5,
    "factor": rng.standard_normal((4, 2)),
}


@pytest.mark.parametrize("names", ["", "mean", "var", "cov", "factor", "mean var cov factor"])
def test_the_covariance_is_the_sum_of_the_terms_given(names):
    terms = {name: TERMS[name] for name in names.split()}
    f = jorim.objective(problem_from(A, 0.3, P=P, **terms))
    np.testing.assert_allclose(f, Oracle(A, 0.3, P=P, **terms).f0, rtol=1e-12)


def test_scalars_stand_for_constant_vectors_and_a_vector_for_one_column():
    column = TERMS["factor"][:, 0]
    f = jorim.objective(problem_from(A, 0.3, P=P, mean=2, var=0.5, factor=column))
    oracle = Oracle(A, [0.3] * 6, P=P, mean=[2] * 4, var=[0.5] * 4, factor=column[:, None])
    np.testing.assert_allclose(f, oracle.f0, rtol=1e-12)


def test_images_are_flattened_by_rows_and_a_transposed_one_is_refused():
    blur, image = Convolution(np.ones((2, 2)), (2, 3)), np.arange(6.0).reshape(2, 3)
    problem = Problem(blur, image, prior=Prior(image, var=image), observed=image > 1)
    for flat in (problem.eta, problem.prior.mean, problem.prior.var):
        np.testing.assert_array_equal(flat, np.arange(6))
    np.testing.assert_array_equal(problem.observed, np.arange(6) > 1)
    with pytest.raises(ValueError, match=r"mean .* \(6,\) or \(2, 3\), got \(3, 2\)"):
        Problem(blur, 1.0, prior=Prior(image.T))


def test_both_are_immutable():
    problem = Problem(A, 0.3)
    with pytest.raises(AttributeError, match="Problem is immutable"):
        problem.eta = 1.0
    with pytest.raises(AttributeError, match="Prior is immutable"):
        problem.prior.var = 1.0


def test_replace_changes_only_what_it_is_given_and_checks_that():
    problem = problem_from(A, 0.3, P=P, observed=np.arange(6) > 0, **TERMS)
    oracle = Oracle(A, 2.0, P=P, observed=np.arange(6) > 0, **TERMS)
    np.testing.assert_allclose(jorim.objective(problem.replace(eta=2.0)), oracle.f0, rtol=1e-12)
    assert problem.eta == 0.3
    with pytest.raises(ValueError, match="P must have shape"):
        problem.replace(P=A)


def test_every_array_can_be_batched():
    changes = [
        {"A": k * A, "eta": k, "P": P / k, "noise_cov": k * np.eye(6), "observed": np.arange(6) > k}
        | {name: k * term for name, term in TERMS.items()}
        for k in (1.0, 2.0)
    ]
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(problem_from(**c) for c in changes))
    expected = [Oracle(**change).f0 for change in changes]
    np.testing.assert_allclose(jax.vmap(jorim.objective)(stack), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("matrix", "eta", "dtype"),
    [
        (np.float32, 0.1, np.float32),
        (np.float32, 1, np.float32),
        (np.float32, np.ones(6), np.float64),
        (np.float16, 0.1, np.float32),
        (np.int8, 0.1, np.float64),
        (np.complex64, 0.1, np.complex64),
        (np.complex64, np.ones(6), np.complex128),
    ],
)
def test_the_precision_is_the_widest_of_the_arrays(matrix, eta, dtype):
    assert Problem(A.astype(matrix), eta).dtype == dtype


def test_wrong_types_are_named():
    with pytest.raises(TypeError, match=r"prior must be a jorim\.Prior.*got ndarray"):
        Problem(A, 0.3, prior=np.eye(4))
    with pytest.raises(TypeError, match="eta must be real"):
        Problem(A, 1j)
    with pytest.raises(TypeError, match="eta must be an array of numbers, got NoneType"):
        Problem(A, None)
    with pytest.raises(TypeError, match="mean must be an array of numbers, got str"):
        Prior("zero")
    with pytest.raises(ValueError, match="var must be a rectangular array"):
        Prior(var=[[1, 2], [3]])
    with pytest.raises(ValueError, match="A must"):
        Problem(np.ones((0, 3)), 0.3)


def test_repr_shows_shapes_and_scalars_of_what_was_given():
    problem = Problem(A, 0.25, prior=Prior(np.ones(4), var=2), observed=np.ones(6, bool))
    assert repr(problem) == (
        "Problem(A=<Dense: 4 -> 6, float64>, eta=0.25, prior=Prior(mean=(4,), var=2), "
        "observed=(6,))"
    )
    seen = []
    jax.eval_shape(lambda problem: seen.append(repr(problem)), problem)
    assert "eta=traced" in seen[0]
