"""A form of input that one function accepts, all accept, and with the same meaning."""

import inspect
import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jorim
from jorim import baselines, operators, parameters, priors, testproblems

# Small whole numbers, which every form holds exactly.
A = np.array([[9.0, 8, 7], [8, 8, 6], [7, 6, 6], [4, 4, 3], [5, 4, 4]])
B, X = np.array([25.0, 21, 20, 10, 13]), np.array([1.0, 2, 1])
COV = np.array([[2.0, 1, 0], [1, 2, 1], [0, 1, 2]])
PROBLEM = jorim.Problem(A, 1.0)


def matlab_73(array):
    stored = np.zeros(array.shape, [("real", "<f8"), ("imag", "<f8")])
    stored["real"], stored["imag"] = array.real, array.imag
    return stored


def table(array):
    return pd.Series(array) if array.ndim == 1 else pd.DataFrame(array)


FORMS = {
    "list": np.ndarray.tolist,
    "big-endian integers": lambda array: array.astype(">i2"),
    "objects": lambda array: array.astype(object),
    "Fortran": np.asfortranarray,
    "nothing masked": np.ma.masked_invalid,
    "list of masked": lambda array: list(np.ma.masked_invalid(array)),
    "pandas": table,
    "nullable": lambda array: table(array).astype("Int64"),
    "JAX": jnp.asarray,
}


def stored(array):
    jorim.save(file := io.BytesIO(), array)
    return jorim.load(file)


def build(eta):
    return jorim.Problem(A, eta)


def given(problem, rank):
    """In place of a solver, to show what `sweep` and `track` made of their arguments."""
    zero = jnp.zeros_like(problem.eta)
    X, Y = (jnp.zeros((size, rank)) for size in problem.shape[::-1])
    none = jnp.int32(0)
    return jorim.Solution(X, Y, none, problem.eta, zero, X[0], zero, True, none, none)


# Each passes all its array arguments through `f`.
CALLS = {
    "Prior": lambda f: jorim.Prior(f(X), var=f(X), cov=f(COV), factor=f(COV)),
    "Problem": lambda f: jorim.Problem(f(A), f(B), P=f(A.T), noise_cov=f(np.diag(B))),
    "as_operator": lambda f: jorim.as_operator(f(A)),
    "Dense": lambda f: operators.Dense(f(A)),
    "Diagonal": lambda f: operators.Diagonal(f(X)),
    "LowRank": lambda f: operators.LowRank(f(A), f(COV)),
    "Convolution": lambda f: operators.Convolution(f(X), 5),
    "check_adjoint": lambda f: operators.check_adjoint(f(A)),
    "objective": lambda f: jorim.objective(PROBLEM, f(COV), f(A)),
    "estimate_objective": lambda f: jorim.estimate_objective(PROBLEM, f(COV), f(A)),
    "save": lambda f: stored(f(A)),
    "track": lambda f: jorim.track(build, f(X), f(A.T), 1, solver=given),
    "tikhonov": lambda f: baselines.tikhonov(f(A), 1.0),
    "tsvd": lambda f: baselines.tsvd(f(A), 2),
    "truncated_tikhonov": lambda f: baselines.truncated_tikhonov(f(A), 1.0, 2),
    "golub_kahan": lambda f: baselines.golub_kahan(f(A), f(B), 2),
    "gcv": lambda f: parameters.gcv(f(A), f(B)),
    "discrepancy": lambda f: parameters.discrepancy(f(A), f(B), 2.0),
    "l_curve": lambda f: parameters.l_curve(f(A), f(B)),
    "from_samples": lambda f: priors.from_samples(f(A)),
    "matern": lambda f: priors.matern(f(A), f(X), spacing=f(X), mean=f(B)),
    "squared_exponential": lambda f: priors.squared_exponential(f(A), f(X)),
    "blur": lambda f: testproblems.blur(f(A), f(COV)),
    "tomography": lambda f: testproblems.tomography(4, f(B)),
    "add_noise": lambda f: testproblems.add_noise(f(B), 0.1),
}
# These pass on what is missing, and do not refuse it.
PRODUCTS = {
    "call": lambda f: PROBLEM.A(f(X)),
    "right of @": lambda f: PROBLEM.A @ f(COV),
    "matvec": lambda f: PROBLEM.A.matvec(f(X)),
    "rmatvec": lambda f: PROBLEM.A.rmatvec(f(B)),
    "sweep": lambda f: jorim.sweep(build, f(X), 1, solver=given).f,
    "data": lambda f: jorim.track(build, X, A.T, 1, solver=given, data=f(A.T)).reconstructions,
}


def assert_same(found, expected):
    pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
    for left, right in pairs:
        np.testing.assert_array_equal(left, right, strict=True)


def test_the_calls_cover_every_function_that_takes_a_matrix_or_data():
    modules = (jorim, operators, baselines, parameters, priors, testproblems)
    public = {name: getattr(module, name) for module in modules for name in module.__all__}
    arrays = {"A", "b", "X", "x", "op", "operator", "values", "psf", "samples", "where"}
    outputs = (jorim.ConvergenceWarning, jorim.Solution, jorim.SparseSolution, jorim.Status)
    takers = {
        name
        for name, value in public.items()
        if callable(value) and value not in outputs
        if arrays & inspect.signature(value).parameters.keys()
    }
    assert takers - {"fbp"} <= CALLS.keys()  # its A can only be an XRay


@pytest.mark.parametrize("name", CALLS | PRODUCTS)
def test_every_form_means_the_same(name):
    call = (CALLS | PRODUCTS)[name]
    expected = call(np.array)
    for form in FORMS.values():
        assert_same(call(form), expected)


def with_a_gap(array):
    gap = np.arange(array.size).reshape(array.shape) == 1
    return np.ma.array(np.where(gap, 9999, array).astype(int), mask=gap)


GAPS = [with_a_gap, lambda a: list(with_a_gap(a)), lambda a: table(with_a_gap(a)).astype("Int64")]


@pytest.mark.parametrize("name", CALLS)
def test_a_masked_entry_is_refused_wherever_nan_is(name):
    count = []
    CALLS[name](lambda array: count.append(1) or array)
    for spoilt in range(name == "track", len(count)):  # params are traced, and cannot be checked
        for form in GAPS:
            forms = iter([np.array] * spoilt + [form] + [np.array] * len(count))
            with pytest.raises(ValueError, match=r"must be finite.*masked"):
                CALLS[name](lambda array, forms=forms: next(forms)(array))


@pytest.mark.parametrize("name", PRODUCTS)
def test_a_masked_entry_spreads_as_nan_does(name):
    expected = PRODUCTS[name](lambda array: with_a_gap(array).astype(float).filled(np.nan))
    assert np.isnan(expected).any()
    for form in GAPS:
        assert_same(PRODUCTS[name](form), expected)


def test_a_masked_pixel_is_left_out_of_a_plot():
    truth = with_a_gap(A)
    axes = jorim.plot.reconstructions({"twice": 2 * A}, truth)
    np.testing.assert_array_equal(axes[0, 0].images[0].get_array().mask, truth.mask)
    assert axes[0, 1].get_title() == "twice\nerror 1.00"
    jorim.plot._pyplot().close(axes[0, 0].figure)


def test_complex_arrays_as_matlab_73_stores_them():
    matrix, x = A + 1j * A[::-1], X - 2j
    product = jorim.as_operator(matlab_73(matrix.T).T) @ matlab_73(x)
    np.testing.assert_array_equal(product, matrix @ x)
    with pytest.raises(TypeError, match=r"A must be an array of numbers.*'time', 'volts'"):
        jorim.Problem(np.zeros((2, 2), [("time", float), ("volts", float)]), 1.0)


@pytest.mark.parametrize(
    "two", [2.0, np.float32(2), np.array([[2.0]]), np.uint8([2]), jnp.array(2)]
)
def test_a_count_may_be_any_whole_number(two):
    for solver in (jorim.solve, jorim.closed_form):
        assert jax.eval_shape(lambda solver=solver: solver(PROBLEM, two)).X.shape == (3, 2)
    assert jorim.sweep(build, X, two, solver=given, batch_size=two).X.shape == (3, 3, 2)
    assert_same(baselines.tsvd(A, two), baselines.tsvd(A, 2))
    assert priors.from_samples(A, rank=two).factor.shape == (3, 2)
    assert testproblems.blur(two, 1)[0].in_shape == operators.Identity((two, 2)).in_shape == (2, 2)


def test_a_shape_as_matlab_stores_it():
    assert operators.Identity(np.array([[4.0, 3.0]])).in_shape == (4, 3)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
def test_a_boolean_sparse_matrix(layout):
    matrix = getattr(scipy.sparse, f"{layout}_array")(A > 6)
    np.testing.assert_array_equal(jorim.as_operator(matrix) @ X, (A > 6) @ X)
