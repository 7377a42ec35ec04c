"""What the functions of the iteration hand to each other. `iteration` defines the symbols."""

from typing import NamedTuple

from jax import Array

from jorim._core.rng import Seed
from jorim._covariance.base import Preconditioner
from jorim._covariance.nystrom import SketchPlan
from jorim._covariance.sketch import Sketch
from jorim._covariance.whitening import Whitening
from jorim._model.products import Model
from jorim._risk.solution import Solution
from jorim._solvers.convergence import Tolerances
from jorim._solvers.lobpcg.rayleigh_ritz import Subspace


class Options(NamedTuple):
    """The choices that shape the compiled program."""

    rank: int
    probes: int | None  # for f; None for the exact value
    reuse_probes: bool = False  # whether the random start may serve as those probes
    growing: bool = True  # whether the sketch may grow past its first width
    may_be_singular: bool = True  # whether an η may be zero, and so S singular
    label: str | None = None  # of a progress bar


class Setup(NamedTuple):
    """What stays the same in every iteration."""

    model: Model
    options: Options
    tolerances: Tolerances
    whitening: Whitening
    plan: SketchPlan | Preconditioner  # the latter was set up beforehand
    Z: Array  # the random start for X
    seed: Seed


class Decision(NamedTuple):
    """The outcome of the convergence test."""

    finished: Array
    solution: Solution  # as last checked; before that, its f is infinite
    next_gain_error: Array
    # Directions for the next step to take in place of the residuals, in the columns that are not
    # zero: the user's start, or a missed eigenvector. None without a start or a preconditioner.
    extra_directions: Array | None


class State(NamedTuple):
    """What one iteration hands to the next."""

    space: Subspace
    sketch: Sketch | None  # None with a preconditioner that was set up beforehand
    samples: Array  # of f(P), one for each column of Z
    progress: Array  # what each recent iteration has gained, in a ring buffer
    iterations: Array
    decision: Decision


class Ritz(NamedTuple):
    """The Ritz pairs of the whole block, best first, and their residuals."""

    gains: Array  # θ, or zero for a column that holds a random direction instead
    X: Array
    Y: Array
    R: Array
    slopes: Array  # yᴴr, which is zero but for rounding errors
    overlaps: Array  # XᴴZ
    variances: Array  # the expected squared error along each column of X
    rounding: Array  # of those, from the entries of the covariances


class Residuals(NamedTuple):
    """rᴴS⁻¹r for each column, in two parts."""

    inside: Array  # within the search space, where it is only rounding
    rest: Array  # as the preconditioner estimates it
