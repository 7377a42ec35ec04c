"""`sweep`: independent problems, solved in batches by `vmap` within one compiled `scan`.

With a mesh, `shard_map` gives each device its share of the batches.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec, get_abstract_mesh

from jorim._core import progress_bar
from jorim._core.arrays import as_count, is_sharded, runs_on_cpu
from jorim._core.batches import even_batches
from jorim._core.closure import Closure
from jorim._core.control import compiled, is_within_jit, scan
from jorim._core.sharding import automatic, replicated
from jorim._core.typing import PyTree
from jorim._problem.problem import Problem
from jorim._problem.status import warn_unless_converged
from jorim._problem.update import as_rank
from jorim._risk.solution import Solution
from jorim._sequences.family import as_family
from jorim._sequences.solver_options import BoundSolver
from jorim._solvers.solve import solve

_BATCH_BYTES = {"cpu": 2**21, "accelerator": 2**28}
"""A CPU is fastest on a batch that stays in its cache, an accelerator on one that fills it."""

_WORKING_COLUMNS = 1024
"""A solver holds about this many vectors of the problem's size, or at most four full matrices."""


def sweep(
    build: Callable[[PyTree], Problem],
    params: PyTree,
    rank: int,
    *,
    solver: Callable[..., Solution] = solve,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Solution:
    """Solve many independent problems, one for each value of a parameter.

    It computes `solver(build(param), rank)` for each parameter in one compiled loop, and stacks the
    results.

    Args:
        build: a function that makes a `Problem` from one parameter. It is traced once in each
            call, so it must be written as for `jax.jit`.
        params: an array of shape `(count, ...)`, or a pytree of such arrays.
        rank: the number of columns of each update, an int from 0 to min(m, q), for problems with
            m measurements and q values to estimate.
        solver: `solve`, or another function from a problem and a rank to a `Solution`. Give it
            options with `functools.partial`.
        batch_size: how many problems each device solves at a time, a positive int. By default, as
            many as fit in about 2 MiB on a CPU, or 256 MiB elsewhere. On a CPU the default is 1
            within `jax.jit` or with several devices, where batches could block each other. Within
            `jax.jit`, the default device is taken to be the one that runs it.
        mesh: a `jax.sharding.Mesh` of devices to spread the problems over.
        progress: whether to show a progress bar.

    Returns:
        A `Solution` in which every field has a leading axis of length `count`: `X` has the shape
        `(count, q, rank)`, `Y` has `(count, m, rank)` and `f` has `(count,)`.

    Raises:
        TypeError: if `build` or `solver` is not a function, `build` returns no `Problem`, `rank`
            or `batch_size` is not an int, or `mesh` is not a mesh.
        ValueError: if the arrays of `params` are empty or differ in length, or `rank` or
            `batch_size` is out of range.

    Warns:
        ConvergenceWarning: outside JAX's transformations, if any solve has not converged.

    Example:
        See how the expected squared error depends on the noise level.

        >>> A, x = jorim.testproblems.heat(64)
        >>> prior = jorim.priors.matern(64, length_scale=8.0, variance=0.1)
        >>> problem = jorim.Problem(A, eta=0.001, prior=prior)
        >>> etas = np.array([0.001, 0.01, 0.1])
        >>> solutions = jorim.sweep(lambda eta: problem.replace(eta=eta), etas, rank=8)
        >>> print(*(f"{f:.2f}" for f in solutions.f))
        0.44 0.76 2.80

    See Also:
        `track` updates one inverse along a sequence of problems.
        `solve` solves one problem.
    """
    family, params, count = as_family(build, params)
    problem = family.result
    rank = as_rank(problem, rank)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}")
    size = _working_bytes(problem)
    on_cpu = (
        runs_on_cpu((family, params)) if mesh is None else mesh.devices.flat[0].platform == "cpu"
    )
    if batch_size is None and on_cpu and _batches_could_hang(mesh, (family, params)):
        batch_size = 1
    elif batch_size is None:
        batch_size = max(_BATCH_BYTES["cpu" if on_cpu else "accelerator"] // size, 1)
    batch_size = as_count(batch_size, "batch_size", least=1)
    mesh, bound = None if mesh is None else automatic(mesh), BoundSolver(solver)
    solutions = _in_batches(family, params, bound, count, rank, batch_size, mesh, progress)
    warn_unless_converged("sweep", solutions.status, problem.dtype, solutions._reason)
    return solutions


def _working_bytes(problem: Problem) -> int:
    """About how much memory one problem and its solver take."""
    (m, n), q = problem.shape, problem._inverse_shape[0]
    own = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(problem))
    return (own + (m + max(n, q)) * min(_WORKING_COLUMNS, 4 * max(m, n))) * problem.dtype.itemsize


def _batches_could_hang(mesh: Mesh | None, arrays: Any) -> bool:
    """Whether several batches of factorisations might run at once on the CPU: see `threads`.

    They do on several devices of one process. They may within the user's `jit`, whose calls from
    different threads cannot be made to take turns.
    """
    spread = (get_abstract_mesh() if mesh is None else mesh).size > 1 or is_sharded(arrays)
    return (spread and jax.local_device_count(backend="cpu") > 1) or is_within_jit()


@compiled("count", "rank", "batch_size", "mesh", "progress", iterative=True, batched=True)
def _in_batches(
    family: Closure,
    params: Any,
    solver: BoundSolver,
    count: int,
    rank: int,
    batch_size: int,
    mesh: Mesh | None,
    progress: bool,
) -> Solution:
    devices = 1 if mesh is None else mesh.size
    batches, batch_size = even_batches(-(-count // devices), batch_size)
    # Repeating the last problem fills the last batch, so that one compiled body serves all.
    order = jnp.minimum(jnp.arange(devices * batches * batch_size), count - 1)
    if mesh is None:  # a batch split over devices would make them confer at every iteration
        params = replicated(params)
    params = jax.tree.map(lambda leaf: leaf[order.reshape(-1, batch_size)], params)

    def on_device(family: Closure, solver: BoundSolver, params: Any) -> Solution:
        def batch(done: Array, params: Any) -> tuple[Array, Solution]:
            solutions = jax.vmap(lambda param: solver(family(param), rank))(params)
            done += devices * batch_size
            if progress:
                progress_bar.advance(
                    "sweep", count, jnp.minimum(done, count), after=solutions.status
                )
            return done, solutions

        return scan(batch, jnp.int32(0), params)[1]

    if mesh is not None:
        split = PartitionSpec(mesh.axis_names)
        on_device = jax.shard_map(
            on_device,
            mesh=mesh,
            in_specs=(PartitionSpec(), PartitionSpec(), split),
            out_specs=split,
            check_vma=False,
        )
    solutions = on_device(family, solver, params)
    if progress:
        progress_bar.close("sweep", solutions.status)
    total = devices * batches * batch_size
    return jax.tree.map(lambda leaf: leaf.reshape(total, *leaf.shape[2:])[:count], solutions)
