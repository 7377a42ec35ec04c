"""A program written against the first release, which has to keep working as it stands.

It uses what that release's `docs/api.md` lists, and none of the helpers of the other tests, so it
passes on that release too. Like the files in `version_1`, it is never adapted to a change.
"""

import dataclasses
import enum
import functools
import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pylops
import pytest
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jorim
from jorim import baselines, operators, parameters, plot, priors, testproblems

SIGNATURES = """
Prior(mean=None, *, var=None, cov=None, factor=None)
Problem(A, eta, *, prior=None, P=None, noise_cov=None, observed=None)
solve(problem, rank, *, tol=0.0, accuracy=1e-4, init=None, preconditioner=None, \
    max_iterations=1000, key=None, probes=None, matrix_free=False, progress=False)
closed_form(problem, rank, *, tol=0.0, max_bytes=...)
rank_update(problem, rank, *, tol=1e-6, inner=LSQR(), init=None, key=None, accuracy=1e-3, \
    max_iterations=2000, probes=None, progress=False)
alternating_step(problem, solution, *, inner=LSQR(), key=None, accuracy=1e-3, max_iterations=2000)
LSQR(max_iterations=200)
CG(max_iterations=200)
LBFGS(max_iterations=200, memory_size=10)
Cholesky(max_bytes=...)
symmetric(problem, rank, *, accuracy=1e-4, max_iterations=5000, key=None, probes=None, \
    progress=False)
objective(problem, X=None, Y=None)
estimate_objective(problem, X=None, Y=None, *, probes=32, key=None)
Solution.empty(problem, rank)
inverse(problem, solution)
error_variance(problem, solution, *, probes=None, key=None)
sweep(build, params, rank, *, solver=solve, batch_size=None, mesh=None, progress=False)
track(build, params, P, rank, *, tol=0.0, solver=solve, data=None, max_rank=None, progress=False)
save(path, operator)
load(path, *, max_bytes=...)
as_operator(x, name="the operator")
operators.Operator(in_shape, out_shape, dtype=None)
operators.Operator.reshape(self, in_shape, out_shape)
operators.Operator.to_dense(self, *, max_bytes=...)
operators.Operator.matvec(self, x)
operators.Operator.rmatvec(self, y)
operators.as_operator(x, name="the operator")
operators.from_function(fn, in_shape, *, adjoint=None, dtype=None)
operators.Dense(matrix)
operators.Sparse(matrix)
operators.Diagonal(values)
operators.Identity(shape, dtype=None)
operators.LowRank(X, Y)
operators.Convolution(psf, shape, *, boundary="reflect")
operators.check_adjoint(op, *, key=None)
baselines.tikhonov(A, eta, *, max_bytes=..., max_iterations=10000)
baselines.bayes(problem, *, max_bytes=..., max_iterations=10000)
baselines.tsvd(A, rank, *, max_bytes=...)
baselines.truncated_tikhonov(A, eta, rank, *, max_bytes=...)
baselines.golub_kahan(A, b, steps, *, reorthogonalize=True, max_bytes=...)
parameters.gcv(A, b, *, max_steps=2048, max_bytes=...)
parameters.discrepancy(A, b, noise_norm, *, max_steps=2048, max_bytes=...)
parameters.l_curve(A, b, *, max_steps=2048, max_bytes=...)
priors.from_samples(samples, *, shrinkage=None, rank=None)
priors.matern(where, length_scale, *, nu=1.5, variance=1.0, spacing=1.0, mean=None, max_bytes=...)
priors.squared_exponential(where, length_scale, *, variance=1.0, spacing=1.0, mean=None, \
    max_bytes=...)
testproblems.heat(n, kappa=1.0)
testproblems.blur(image=128, psf=11, *, boundary="reflect")
testproblems.tomography(size=128, angles=range(0, 180, 3), *, detectors=None, matrix_free=False)
testproblems.shepp_logan(size=128)
testproblems.add_noise(b, level, *, key=None)
plot.risk(solutions, *, ax=None)
plot.reconstructions(images, truth=None, *, mesh=None, errors=True, axes=None)
plot.modes(solution, shape=None, *, mesh=None, count=6, axes=None)
"""


@pytest.mark.parametrize("line", SIGNATURES.strip().splitlines(), ids=lambda s: s.split("(")[0])
def test_every_argument_keeps_its_name_place_and_default(line):
    name, arguments = line[:-1].split("(", 1)
    then = inspect.signature(eval(f"lambda {arguments}: None", dict(vars(jorim)))).parameters
    now = inspect.signature(functools.reduce(getattr, name.split("."), jorim)).parameters
    for place, old in enumerate(then.values()):
        new = now[old.name]
        assert new.kind == old.kind
        assert new.default == (16 * 2**30 if old.default is ... else old.default)
        assert old.kind == old.KEYWORD_ONLY or list(now).index(old.name) == place
    assert all(now[added].default is not inspect.Parameter.empty for added in now.keys() - then)


N, RANK, ETA, LIMIT = 12, 2, 0.3, 2**24
rng = np.random.default_rng(0)
A = np.linalg.qr(rng.standard_normal((N, N)))[0] * 2 * 0.7 ** np.arange(N)
P, FACTOR, b = 0.05 * rng.standard_normal((N, N)), rng.standard_normal((N, 2)), rng.random(N)
MEAN, VAR, OBSERVED = rng.random(N), 0.5 + rng.random(N), np.arange(N) != 4
COV = 0.5 ** np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
G = np.diag(VAR) + COV + FACTOR @ FACTOR.T + np.outer(MEAN, MEAN)
NOISE = ETA**2 * np.eye(N) + 0.01 * COV


def stated():
    prior = jorim.Prior(MEAN, var=VAR, cov=COV, factor=FACTOR)
    return jorim.Problem(A, ETA, prior=prior, P=P, noise_cov=0.01 * COV, observed=OBSERVED)


def errors(R):
    """The expected squared error of each unknown."""
    R = np.asarray(R) * OBSERVED
    return np.diag((R @ A - np.eye(N)) @ G @ (R @ A - np.eye(N)).T + R @ NOISE @ R.T)


def risk(solution):
    return errors(P + np.asarray(solution.X) @ np.asarray(solution.Y).T).sum()


def optimal_gains():
    S = (A @ G @ A.T + NOISE)[np.ix_(OBSERVED, OBSERVED)]
    F = G @ A[OBSERVED].T - P[:, OBSERVED] @ S
    return np.linalg.eigvalsh(F @ np.linalg.solve(S, F.T))[::-1]


GAINS = optimal_gains()
BEST = errors(P).sum() - GAINS[:RANK].sum()


def tikhonov(matrix, eta):
    return np.linalg.solve(matrix.T @ matrix + eta**2 * np.eye(N), matrix.T)


def test_a_problem_keeps_its_arguments():
    problem = stated()
    assert problem.shape == (N, N) and problem.dtype == np.float64 and problem.eta == ETA
    prior = problem.prior
    for found, given in [(problem.A, A), (problem.P, P), (problem.noise_cov, 0.01 * COV)]:
        assert_allclose(found.to_dense(), given)
    assert_allclose(prior.cov.to_dense(), COV)
    assert prior.factor.shape == FACTOR.shape
    for found, given in [(prior.mean, MEAN), (prior.var, VAR), (problem.observed, OBSERVED)]:
        np.testing.assert_array_equal(found, given)
    bare = problem.replace(eta=1.0, P=None, observed=None)
    assert bare.eta == 1 and bare.P is None and bare.observed is None and jorim.Prior().mean is None
    assert jax.tree.map(lambda leaf: leaf, problem).shape == (N, N)
    with pytest.raises(AttributeError):
        problem.eta = 1.0


def test_a_solution_and_its_uses(tmp_path):
    problem = stated()
    solution = jorim.solve(problem, RANK)
    X, Y = np.asarray(solution.X), np.asarray(solution.Y)
    assert X.shape == Y.shape == (N, RANK) and solution.rank == RANK
    assert_allclose(X.T @ X, np.eye(RANK), atol=1e-12)
    assert_allclose([solution.f, risk(solution), jorim.objective(problem, X, Y)], BEST)
    assert_allclose([*solution.gains, solution.next_gain], GAINS[: RANK + 1])
    assert_allclose(solution.history, errors(P).sum() - np.cumsum([0, *GAINS[:RANK]]))
    assert solution.f_error == 0 and solution.unique and solution.iterations == 0
    assert solution.converged and solution.status == jorim.Status.CONVERGED
    assert isinstance(solution.message, str) and isinstance(solution, jorim.Solution)
    assert dataclasses.replace(solution, f=2 * solution.f).f == 2 * solution.f
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.f = 0
    assert jorim.closed_form(problem, RANK, tol=1e3, max_bytes=LIMIT).rank == 1

    R = jorim.inverse(problem, solution)
    assert_allclose(R(b), (P + X @ Y.T) @ (b * OBSERVED))
    assert_allclose(jorim.error_variance(problem, solution), errors(P + X @ Y.T))
    jorim.save(tmp_path / "inverse.npz", R)
    assert_allclose(jorim.load(tmp_path / "inverse.npz", max_bytes=LIMIT) @ b, R(b))


def test_the_values_of_the_status():
    names = "CONVERGED MAX_ITERATIONS SUBOPTIMAL PRECISION INVALID_COVARIANCE NOT_FINITE"
    assert [jorim.Status[name] for name in [*names.split(), "INVALID_OPERATOR"]] == [*range(7)]
    assert issubclass(jorim.Status, enum.IntEnum) and issubclass(jorim.ConvergenceWarning, Warning)


def test_a_stored_file():
    R = jorim.load(Path(__file__).parent / "version_1" / "low_rank_float64.npz")
    assert_allclose(R.to_dense(), np.asarray(R.X) @ np.asarray(R.Y).T)


@pytest.mark.slow
def test_estimates_from_probes():
    problem, key = stated(), jax.random.key(1)
    solution = jorim.closed_form(problem, RANK)
    assert_allclose(jorim.objective(problem), errors(P).sum())
    f, error = jorim.estimate_objective(problem, solution.X, solution.Y, probes=8, key=key)
    assert abs(f - BEST) <= 6 * error + 1e-10
    assert_allclose(jorim.error_variance(problem, solution, probes=N, key=key).sum(), BEST)


@pytest.mark.slow
def test_lobpcg_with_every_option():
    problem = stated()
    solution = jorim.solve(
        problem,
        RANK,
        tol=1e-9,
        accuracy=1e-6,
        init=jorim.closed_form(problem, RANK),
        preconditioner=np.linalg.inv(A @ G @ A.T + NOISE),
        max_iterations=100,
        key=jax.random.key(1),
        probes=N,
        matrix_free=True,
        progress=True,
    )
    assert solution.converged
    assert_allclose([solution.f, risk(solution)], BEST, rtol=1e-6)


INNER = [jorim.LSQR(50), jorim.CG(50), jorim.LBFGS(50, 12), jorim.Cholesky(LIMIT)]


def test_the_inner_solvers_keep_their_arguments():
    lsqr, cg, lbfgs, cholesky = INNER
    assert lsqr.max_iterations == cg.max_iterations == lbfgs.max_iterations == 50
    assert (lbfgs.memory_size, cholesky.max_bytes) == (12, LIMIT)


@pytest.mark.sample(slow=["Cholesky"])
@pytest.mark.parametrize("inner", INNER, ids=lambda inner: type(inner).__name__)
def test_the_papers_algorithms(inner):
    problem = stated()
    options = {"inner": inner, "key": jax.random.key(1), "accuracy": 1e-4, "max_iterations": 500}
    start = jorim.Solution.empty(problem, RANK)
    assert start.rank == 0 and not np.any(start.X)
    if isinstance(inner, jorim.Cholesky):
        start = jorim.alternating_step(problem, start, **options)
        assert_allclose(start.gains, [GAINS[0], 0], rtol=1e-4)
    found = jorim.rank_update(
        problem, RANK, tol=0.0, init=start, probes=N, progress=True, **options
    )
    assert found.converged
    assert_allclose([found.f, risk(found)], BEST, rtol=1e-4)


@pytest.mark.slow
def test_a_symmetric_update():
    options = {"accuracy": 1e-5, "max_iterations": 2000, "probes": N, "progress": True}
    solution = jorim.symmetric(stated(), RANK, key=jax.random.key(1), **options)
    assert solution.converged and BEST < solution.f < errors(P).sum()
    assert_allclose(solution.Y, solution.X)
    assert_allclose(solution.f, risk(solution))


@pytest.mark.slow
def test_a_covariance_that_is_none_warns():
    problem = stated().replace(noise_cov=operators.from_function(lambda x: -10 * x, N))
    with pytest.warns(jorim.ConvergenceWarning):
        solution = jorim.closed_form(problem, RANK)
    assert not solution.converged and solution.status == jorim.Status.INVALID_COVARIANCE


def scaled(scale):
    return jorim.Problem(scale * A, ETA)


def least_risk(scale):
    squares = (scale * np.linalg.svd(A, compute_uv=False)[:RANK]) ** 2
    return N - np.sum(squares / (squares + ETA**2))


@pytest.mark.slow
def test_jit_vmap_and_grad():
    f = jax.value_and_grad(lambda scale: jorim.solve(scaled(scale), RANK).f)
    values, slopes = jax.jit(jax.vmap(f))(np.array([1.0, 2.0]))
    assert_allclose(values, [least_risk(1), least_risk(2)])
    assert_allclose(slopes[0], (least_risk(1 + 1e-5) - least_risk(1 - 1e-5)) / 2e-5, rtol=1e-6)


@pytest.mark.slow
def test_sequences():
    scales, mesh = np.array([1.0, 1.1, 1.2]), jax.sharding.Mesh(jax.devices()[:2], ("devices",))
    options = {"solver": jorim.closed_form, "progress": True}
    stack = jorim.sweep(scaled, scales, RANK, batch_size=2, mesh=mesh, **options)
    assert_allclose(stack.f, [least_risk(scale) for scale in scales])

    data = np.tile(b, (3, 1))
    path = jorim.track(scaled, scales, P, N, tol=1e-14, data=data, max_rank=N, **options)
    assert path.solutions.f.shape == (3,)
    assert_allclose(path.inverse.to_dense(), tikhonov(1.2 * A, ETA), atol=1e-8)
    assert_allclose(path.reconstructions, [tikhonov(s * A, ETA) @ b for s in scales], atol=1e-8)


class Shift(operators.Operator):
    def __init__(self, gain):
        super().__init__(in_shape=N, out_shape=N, dtype=float)
        self.gain = gain

    def forward(self, X):
        return self.gain * jnp.roll(X, 1, axis=0)

    def adjoint(self, Y):
        return self.gain * jnp.roll(Y, -1, axis=0)


def test_operators():
    dense, low_rank = operators.Dense(A), operators.LowRank(FACTOR, 2 * FACTOR)
    diagonal, psf = operators.Diagonal(VAR), np.array([1.0, 3.0, 2.0])
    blur = operators.Convolution(psf, N, boundary="wrap")
    function = operators.from_function(lambda x: A @ x, N, adjoint=lambda y: A.T @ y, dtype=float)
    for op, matrix in [
        (operators.Sparse(scipy.sparse.csr_array(A)), A),
        (operators.Identity(N, float), np.eye(N)),
        (blur, scipy.ndimage.convolve(np.eye(N), psf[:, None], mode="wrap")),
        (function, A),
        (Shift(2.0), 2 * np.roll(np.eye(N), 1, axis=0)),
        (jorim.as_operator(scipy.sparse.linalg.aslinearoperator(A), name="A"), A),
        (operators.as_operator(pylops.MatrixMult(A)), A),
        (operators.as_operator(lineax.MatrixLinearOperator(jnp.asarray(A))), A),
        (dense.H @ diagonal + 2 * dense.T - low_rank / 2, A.T * VAR + 2 * A.T - FACTOR @ FACTOR.T),
    ]:
        assert op.shape == (N, N) and op.in_shape == op.out_shape == (N,) and op.dtype == float
        assert_allclose(op @ b, matrix @ b)
    assert operators.check_adjoint(function, key=jax.random.key(1)) < 1e-12
    assert_allclose([dense.matvec(b), dense.rmatvec(b), b @ dense], [A @ b, b @ A, b @ A])
    assert isinstance(dense.matvec(b), np.ndarray)
    assert_allclose(dense.reshape((3, 4), (2, 6))(b.reshape(3, 4)), (A @ b).reshape(2, 6))
    assert_allclose([dense.matrix, dense.to_dense(max_bytes=LIMIT)], [A, A])
    assert_allclose([low_rank.X, low_rank.Y], [FACTOR, 2 * FACTOR])
    assert_allclose(diagonal.values, VAR)
    assert np.array_equal(blur.psf, psf) and blur.boundary == "wrap"
    with pytest.raises(ValueError, match="max_bytes"):
        blur.to_dense(max_bytes=8)


@pytest.mark.slow
def test_baselines():
    U, s, Vh = np.linalg.svd(A)
    R = baselines.tikhonov(A, ETA, max_bytes=LIMIT, max_iterations=100)
    assert_allclose(R @ b, tikhonov(A, ETA) @ b)
    R = baselines.bayes(stated(), max_bytes=LIMIT, max_iterations=100)
    assert_allclose(errors(R.to_dense()).sum(), errors(P).sum() - GAINS.sum())
    for R, factors in [
        (baselines.tsvd(A, 3, max_bytes=LIMIT), 1 / s),
        (baselines.truncated_tikhonov(A, ETA, 3, max_bytes=LIMIT), s / (s**2 + ETA**2)),
    ]:
        assert_allclose(R @ b, Vh[:3].T @ (factors * (U.T @ b))[:3], atol=1e-12)
    iterate = scipy.sparse.linalg.lsqr(A, b, atol=0, btol=0, iter_lim=3)[0]
    for reorthogonalize in True, False:
        R = baselines.golub_kahan(A, b, 3, reorthogonalize=reorthogonalize, max_bytes=LIMIT)
        assert_allclose(R @ b, iterate)


@pytest.mark.slow
def test_rules_for_eta():
    op = matrix = np.diag(0.8 ** np.arange(64))
    x, limits = 0.9 ** np.arange(64), {"max_steps": 100, "max_bytes": LIMIT}
    noise = 1e-3 * np.random.default_rng(0).standard_normal(64)
    data = matrix @ np.asarray(x) + noise
    eta = float(parameters.discrepancy(op, data, np.linalg.norm(noise), **limits))
    residual = eta**2 * np.linalg.solve(matrix @ matrix.T + eta**2 * np.eye(64), data)
    assert_allclose(np.linalg.norm(residual), np.linalg.norm(noise), rtol=1e-6)
    assert eta / 10 < parameters.l_curve(op, data, **limits) < 10 * eta

    def score(eta):
        rest = np.linalg.inv(matrix @ matrix.T + eta**2 * np.eye(64))
        return np.sum((rest @ data) ** 2) / np.trace(rest) ** 2

    eta = float(parameters.gcv(op, data, **limits))
    assert score(eta) <= min(score(eta / 1.2), score(eta * 1.2))


@pytest.mark.slow
def test_priors():
    samples = np.random.default_rng(0).standard_normal((5, N))
    prior = priors.from_samples(samples, shrinkage=0.25, rank=4)
    assert isinstance(prior, jorim.Prior) and prior.factor.shape == (N, 4)
    assert_allclose(prior.mean, samples.mean(axis=0))
    assert_allclose(prior.var, 0.25 * samples.var(axis=0, ddof=1))

    options = {"variance": 3.0, "spacing": 2.0, "mean": MEAN, "max_bytes": LIMIT}
    distances = np.abs(np.subtract.outer(np.arange(N), np.arange(N))) / 2
    for where in N, np.arange(N)[:, None] * 1.0:
        rough = priors.matern(where, 4.0, nu=0.5, **options)
        smooth = priors.squared_exponential(where, 4.0, **options)
        assert_allclose(rough.cov.to_dense(), 3 * np.exp(-distances), atol=1e-10)
        assert_allclose(smooth.cov.to_dense(), 3 * np.exp(-(distances**2) / 2), atol=1e-10)
        assert_allclose([rough.mean, smooth.mean], [MEAN, MEAN])


@pytest.mark.slow
def test_test_problems():
    phantom = np.asarray(testproblems.shepp_logan(size=N))
    op, x = testproblems.blur(image=N, psf=3, boundary="wrap")
    assert_allclose(x, phantom)
    assert_allclose(op(x), scipy.ndimage.uniform_filter(phantom, 3, mode="wrap"), atol=1e-12)
    for matrix_free in False, True:
        op, x = testproblems.tomography(N, [0, 45], detectors=N, matrix_free=matrix_free)
        assert op.out_shape == (2, N)
        assert_allclose(op(x)[0], phantom.sum(axis=0), atol=1e-12)
    noisy = testproblems.add_noise(b, 0.1, key=jax.random.key(1))
    assert_allclose(np.linalg.norm(noisy - b), 0.1 * np.linalg.norm(b))


def test_pictures():
    solution, ax = jorim.solve(stated(), RANK), Figure().subplots()
    assert plot.risk({"update": solution}, ax=ax) is ax
    assert_allclose(ax.lines[0].get_ydata(), solution.history)
    axes = plot.modes(solution, (3, 4), count=2, axes=Figure().subplots(1, 2))
    assert [ax.images[0].get_array().shape for ax in axes] == [(3, 4), (3, 4)]
    mesh = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]), np.array([[0, 1, 2], [1, 2, 3]])
    axes = plot.reconstructions(
        {"estimate": b[:4]}, MEAN[:4], mesh=mesh, errors=False, axes=Figure().subplots(1, 2)
    )
    assert [ax.get_title().split()[0] for ax in axes.ravel()] == ["truth", "estimate"]
