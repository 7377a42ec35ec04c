"""By default, a GPU or a TPU rounds float32 products to a few digits. No public function may.

Each call is lowered for CUDA, and neither compiled nor run. To cover a new function or method, add
a line to `CALLS`, or to `NOT_LOWERED` if it makes no program.
"""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import jorim
from jorim import baselines, operators, parameters, priors, sensors, testproblems

KEY = jax.random.key(0)


def problem(A, **options):
    return jorim.Problem(A, 0.1, P=A.T, prior=jorim.Prior(A[0], factor=A), **options)


def free(A):
    """The same matrix, which the package cannot read."""
    return operators.from_function(lambda x: jnp.matmul(A, x, precision="highest"), len(A))


def empty(A):
    return jorim.Solution.empty(problem(A), 2)


def monitor(A):
    return sensors.Monitor(problem(A))


def scanner(A):
    fan = {"source_distance": 20 + A[1, 0], "detector_distance": 40}
    return operators.XRay((3, 4), A[0], 5, offset=A[1, 1], **fan, matrix_free=True)


def build(A):
    return lambda eta: jorim.Problem(A, eta)


# Each takes a traced 6 × 6 matrix. A name after a comma only tells two calls apart. If the result
# is an operator, a prior or a problem, its products are lowered too.
CALLS = {
    "Affine": lambda A: jorim.Affine(A, A[0])(A),
    "Moments": lambda A: jorim.Moments(A, A) + jorim.Moments(A[:1], A[:1]),
    "Moments.empty": lambda A: jorim.Moments.empty(6, 6) + jorim.Moments(A, A),
    "Prior": lambda A: jorim.Prior(A[0], var=A[1], cov=A, factor=A),
    "Problem": lambda A: problem(A, noise_cov=A, affine=True),
    "Problem.from_pairs": lambda A: jorim.Problem.from_pairs(A, A, 0.1, P=A, affine=True),
    "Problem.from_moments": lambda A: jorim.Problem.from_moments(jorim.Moments(A, A), 0.1, P=A),
    "Problem.replace": lambda A: problem(A).replace(observed=A[0] > 0),
    "Solution.empty": empty,
    "solve": lambda A: jorim.solve(problem(A), 2),
    "solve, by LOBPCG": lambda A: jorim.solve(problem(A), 2, matrix_free=True),
    "closed_form": lambda A: jorim.closed_form(jorim.Problem.from_pairs(A, A, 0.1), 2),
    "sparse_update": lambda A: jorim.sparse_update(problem(A), np.tri(6, dtype=bool), rank=1),
    "rank_update": lambda A: jorim.rank_update(problem(A), 2),
    "alternating_step": lambda A: jorim.alternating_step(problem(A), empty(A)),
    "CG": lambda A: jorim.alternating_step(problem(A), empty(A), inner=jorim.CG()),
    "LBFGS": lambda A: jorim.alternating_step(problem(A), empty(A), inner=jorim.LBFGS()),
    "LSQR": lambda A: jorim.alternating_step(problem(A), empty(A), inner=jorim.LSQR()),
    "Cholesky": lambda A: jorim.alternating_step(problem(A), empty(A), inner=jorim.Cholesky()),
    "symmetric": lambda A: jorim.symmetric(problem(A), 2),
    "sweep": lambda A: jorim.sweep(build(A), A[0], 2),
    "track": lambda A: jorim.track(build(A), A[0], A, 1, data=A),
    "inverse": lambda A: jorim.inverse(problem(A, affine=True), empty(A))(A),
    "objective": lambda A: jorim.objective(problem(A), A, A),
    "estimate_objective": lambda A: jorim.estimate_objective(problem(A), A, A),
    "error_variance": lambda A: jorim.error_variance(problem(A), empty(A)),
    "assess": lambda A: jorim.assess(problem(A), A),
    "simulate": lambda A: jorim.simulate(problem(A, noise_cov=A), KEY, 3),
    "as_operator": lambda A: jorim.as_operator(A) @ A,
    "from_function": free,
    "check_adjoint": operators.check_adjoint,
    "Dense": lambda A: 2 * operators.Dense(A) @ operators.Dense(A).H + operators.Dense(A),
    "Diagonal": lambda A: operators.Diagonal(A[0]),
    "Identity": lambda A: A[0, 0] * operators.Identity(6),
    "LowRank": lambda A: operators.LowRank(A, A),
    "Sparse": lambda A: operators.Sparse(BCOO((A[0], np.c_[0:6, 0:6]), shape=(6, 6))),
    "Convolution": lambda A: operators.Convolution(A[:3, :3], (4, 5)),
    "VaryingConvolution": lambda A: operators.VaryingConvolution(A.reshape(2, 2, 3, 3), (4, 5)),
    "XRay": scanner,
    "Operator.reshape": lambda A: operators.Dense(A).reshape((2, 3), (3, 2)),
    "bayes": lambda A: baselines.bayes(problem(A)),
    "bayes, by CG": lambda A: baselines.bayes(jorim.Problem(free(A), 0.1), max_bytes=0),
    "tikhonov": lambda A: baselines.tikhonov(A, 0.1),
    "tikhonov, of a blur": lambda A: baselines.tikhonov(operators.Convolution(A[0, :3], 9), 0.1),
    "tsvd": lambda A: baselines.tsvd(A, 2),
    "truncated_tikhonov": lambda A: baselines.truncated_tikhonov(A, 0.1, 2),
    "golub_kahan": lambda A: baselines.golub_kahan(A, A[0], 2),
    "fbp": lambda A: baselines.fbp(scanner(A)),
    "gcv": lambda A: parameters.gcv(A, A[0]),
    "discrepancy": lambda A: parameters.discrepancy(A, A[0], 0.1),
    "l_curve": lambda A: parameters.l_curve(A, A[0]),
    "cross_validate": lambda A: parameters.cross_validate(A, A, P=A),
    "from_samples": lambda A: priors.from_samples(A, shrinkage=0.1, rank=2),
    "from_penalty": lambda A: priors.from_penalty(A, ridge=0.1),
    "from_spectrum": priors.from_spectrum,
    "matern": lambda A: priors.matern(A[:, :2], A[0, 0]),
    "squared_exponential": lambda A: priors.squared_exponential((4, 5), A[0, 0]),
    "Monitor": monitor,
    "Monitor.fill": lambda A: monitor(A).fill(A, A > 0),
    "Monitor.check": lambda A: monitor(A).check(A),
    "Monitor.screen": lambda A: monitor(A).screen(A),
    "importance": lambda A: sensors.importance(problem(A)),
    "select": lambda A: sensors.select(problem(A), 2),
    "add_noise": lambda A: testproblems.add_noise(A, 0.1),
    "heat": lambda A: testproblems.heat(6, A[0, 0]),
    "blur": lambda A: testproblems.blur(A, A[:3, :3]),
    "tomography": lambda A: testproblems.tomography(4, A[0], matrix_free=True),
    "shepp_logan": lambda A: testproblems.shepp_logan(6),
}

NOT_LOWERED = {
    *["Solution", "SparseSolution", "Status", "ConvergenceWarning"],  # they only hold results
    *["Check", "Screening", "Selection"],
    "Monitor.from_recordings",  # it cannot be traced, and runs `Monitor`, `check` and `fill`
    *["save", "load", "Sparse.to_scipy", "Operator.matvec", "Operator.rmatvec"],  # for NumPy
    "Operator",  # a base class
}

WITH_CALLBACKS = {"gcv", "discrepancy", "l_curve", "cross_validate"}
"""A callback can be lowered only for a platform that is present, so these are lowered for a CPU."""


def test_every_public_function_and_method_is_covered():
    modules = jorim, baselines, operators, parameters, priors, sensors, testproblems
    others = {name for name in jorim.__all__ if inspect.ismodule(getattr(jorim, name))}
    assert others - {module.__name__.rpartition(".")[2] for module in modules} == {"plot"}
    public = {name: getattr(module, name) for module in modules for name in module.__all__}
    names = {name for name, value in public.items() if callable(value)}
    names |= {
        f"{name}.{method}"
        for name in names
        for method, value in vars(public[name]).items()
        if inspect.isclass(public[name]) and inspect.isroutine(value)
        if not method.startswith("_") and method not in ("forward", "adjoint")
    }
    assert names == {name.partition(",")[0] for name in CALLS} | NOT_LOWERED


def with_products(result):
    """`result`, with each operator in it replaced by its products and its matrix."""

    def products(op):
        if not isinstance(op, operators.Operator):
            return op
        return op(jnp.ones(op.in_shape)), op.H @ jnp.ones((op.shape[0], 2)), op.to_dense()

    return jax.tree.map(products, result, is_leaf=lambda x: isinstance(x, operators.Operator))


def imprecise(function, name=None):
    """The products in the program that do not ask for full precision."""
    traced = jax.jit(function).trace(jax.ShapeDtypeStruct((6, 6), np.float32))
    platform = "cpu" if name in WITH_CALLBACKS else "cuda"
    lines = traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
    products = [line for line in lines if re.search(r"hlo\.(dot|dot_general|convolution)\b", line)]
    return [line.strip() for line in products if line.count("HIGHEST") < 2]


def test_products_at_default_precision_are_found(single_precision):
    assert len(imprecise(lambda A: (A @ A, jnp.convolve(A[0], A[1])))) == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_every_product_asks_for_full_precision(name, single_precision):
    assert not imprecise(lambda A: with_products(CALLS[name](A)), name)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_so_does_every_product_of_a_gradient(name, single_precision):
    def total(A):
        leaves = jax.tree.leaves(with_products(CALLS[name](A)))
        return sum(jnp.sum(jnp.abs(leaf), dtype=A.dtype) for leaf in leaves)

    assert not imprecise(jax.grad(total), name)
