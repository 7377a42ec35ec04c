"""Optimal regularized inverse matrices in JAX (Chung and Chung, 2016)."""

from importlib import metadata as _metadata

from jorim import baselines, operators, parameters, plot, priors, sensors, testproblems
from jorim._problem.affine import Affine
from jorim._problem.inverse import inverse
from jorim._problem.moments import Moments
from jorim._problem.prior import Prior
from jorim._problem.problem import Problem
from jorim._problem.status import ConvergenceWarning, Status
from jorim._risk.assessment import assess
from jorim._risk.error_variance import error_variance
from jorim._risk.risk import estimate_objective, objective
from jorim._risk.simulate import simulate
from jorim._risk.solution import Solution
from jorim._sequences.sweep import sweep
from jorim._sequences.track import track
from jorim._solvers.closed_form import closed_form
from jorim._solvers.paper.inner_solvers import CG, LBFGS, LSQR, Cholesky
from jorim._solvers.paper.rank_update import alternating_step, rank_update
from jorim._solvers.solve import solve
from jorim._solvers.sparse.solution import SparseSolution
from jorim._solvers.sparse.sparse_update import sparse_update
from jorim._solvers.symmetric.symmetric_update import symmetric
from jorim._storage import load, save
from jorim.operators import as_operator

try:
    __version__ = _metadata.version("jorim")
except _metadata.PackageNotFoundError:  # a source tree that has not been installed
    __version__ = "0+unknown"

__all__ = [
    "CG",
    "LBFGS",
    "LSQR",
    "Affine",
    "Cholesky",
    "ConvergenceWarning",
    "Moments",
    "Prior",
    "Problem",
    "Solution",
    "SparseSolution",
    "Status",
    "alternating_step",
    "as_operator",
    "assess",
    "baselines",
    "closed_form",
    "error_variance",
    "estimate_objective",
    "inverse",
    "load",
    "objective",
    "operators",
    "parameters",
    "plot",
    "priors",
    "rank_update",
    "save",
    "sensors",
    "simulate",
    "solve",
    "sparse_update",
    "sweep",
    "symmetric",
    "testproblems",
    "track",
]
