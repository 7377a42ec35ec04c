"""Timing side by side, and counting a solver's products."""

import collections
import functools
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

ROUNDS, SECONDS = 11, 15
"""A race ends with the round that reaches either."""

PAUSE = 0.15
"""BLAS threads spin for a while after a call, and would slow the next."""

checked = []
"""What `check` has passed."""


def once(function):
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def peak_memory():
    """The most memory that this process has held, as text. Windows does not say."""
    try:
        import resource
    except ImportError:
        return "unknown"
    unit = 1 if sys.platform == "darwin" else 2**10  # macOS counts bytes, and Linux KiB
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30:.2f} GiB"


def race(contenders):
    """Each function's median time. They take turns, so that noise falls on all of them alike."""
    times, deadline = collections.defaultdict(list), time.perf_counter() + SECONDS
    for _ in range(ROUNDS):
        for name, function in contenders.items():
            time.sleep(PAUSE)
            times[name].append(once(function)[0])
        if time.perf_counter() > deadline:
            break
    return {name: np.median(values) for name, values in times.items()}


def report(times, fair=None):
    """Print the times, and compare each of jorim's with the best of the `fair` references."""
    best = min(fair or [name for name in times if not name.startswith("jorim")], key=times.get)
    for name, seconds in times.items():
        ratio = f"{times[best] / seconds:6.2f} × as fast as {best}" * name.startswith("jorim")
        print(f"  {name:<48}{1e3 * seconds:10.1f} ms{ratio}")


def check(what, error, allowed):
    """A time counts only for a right answer, so every case has to pass through here."""
    print(f"  {what}: {float(error):.1e}")
    if not error <= allowed:
        raise ArithmeticError(f"{what} is {float(error):.1e}, and only {allowed:.1e} is allowed")
    checked.append(what)


def check_estimate(solution):
    """Where the optimum is out of reach, the solver's own estimate has to serve."""
    print(f"  {solution}")
    check("estimated excess", solution.excess / min(solution.f, solution.gains.sum()), 1e-4)


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def both_ways(function, *arguments):
    """The contenders `function(*arguments)`, directly and inside `jit`, after their first calls."""
    ways = {"jorim": function, "jorim inside jit": jax.jit(function)}
    ways = {name: functools.partial(way, *arguments) for name, way in ways.items()}
    (direct, result), (inside, _) = (once(way) for way in ways.values())
    print(f"  first call {direct:.2f} s; inside jit {inside:.2f} s")
    return result, ways


@functools.cache
def _counting(kind):
    class Counting(kind):
        def forward(self, X):
            jax.debug.callback(functools.partial(_note, self.role, False, X.shape[1]))
            return super().forward(X)

        def adjoint(self, Y):
            jax.debug.callback(functools.partial(_note, self.role, True, Y.shape[1]))
            return super().adjoint(Y)

    return Counting


_products = collections.Counter()


def _note(*product):
    _products[product] += 1


def product_floor(run, **operators):
    """The products that `run(**operators)` makes: how many, their columns, how to redo them."""
    counted = {role: object.__new__(_counting(type(op))) for role, op in operators.items()}
    for role, op in counted.items():
        vars(op).update(vars(operators[role]))
        op.role = role
    _products.clear()
    jax.block_until_ready(run(**counted))
    jax.effects_barrier()
    work = []
    for (role, adjoint, columns), count in _products.items():
        op = operators[role].H if adjoint else operators[role]
        work += [(op, jnp.ones((op.shape[1], columns)))] * count

    def redo():
        for op, block in work:
            (op @ block).block_until_ready()

    redo()
    return len(work), sum(block.shape[1] for _, block in work), redo
