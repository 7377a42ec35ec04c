"""Count how often the status is right on fresh random problems, against the oracle.

python tests/helpers/census.py 400 --seed 1      # that many from each family, in each precision
"""

import argparse
import collections
import functools
import warnings
from typing import NamedTuple

import everyday_problems
import jax
import numpy as np
from random_problems import CHOICES, FAMILIES, Recipe, draw

import jorim

SOLVERS = {
    "closed_form": (jorim.closed_form, 1e-4),
    "lobpcg": (functools.partial(jorim.solve, matrix_free=True), 1e-4),
    "rank_update": (functools.partial(jorim.rank_update, tol=0.0), 1e-3),
}


class Outcome(NamedTuple):
    recipe: Recipe | everyday_problems.Everyday
    solver: str
    status: int
    harm: float  # f less that of P
    excess: float  # the true one
    estimate: float
    allowed: float
    rounding: float  # what the oracle cannot tell

    @property
    def converged(self):
        return self.status == jorim.Status.CONVERGED

    @property
    def ordinary(self):
        """Whether the solver has to converge. LOBPCG may fall short of the float32 limit."""
        everyday = isinstance(self.recipe, everyday_problems.Everyday)
        return self.solver == "closed_form" if everyday else self.recipe.ordinary

    @property
    def ratio(self):
        """The excess that is sure, in units of what is allowed."""
        return self.excess / (self.allowed + self.rounding + np.finfo(float).tiny)


def solvers_for(family):
    """rank_update solves a system in every step, which takes minutes on a large, hard problem."""
    return [name for name in SOLVERS if name != "rank_update" or FAMILIES[family].m < 50]


def null_threshold(name, dtype):
    """The manual's rcond, below which S counts as zero where eta is."""
    eps = float(np.finfo(dtype).eps)
    return 10 * eps if name == "closed_form" else eps**0.6


def outcome(recipe, name, solution, oracle, rounding):
    rcond = null_threshold(name, np.float32 if recipe.single else np.float64)
    best = oracle.f_above(rcond, recipe.rank)
    allowed = SOLVERS[name][1] * min(best, oracle.gains[: recipe.rank].sum())
    f = oracle.risk_of(solution)
    figures = f - oracle.f0, f - best, float(solution.excess), allowed, rounding
    return Outcome(recipe, name, int(solution.status), *figures)


def outcomes(family, single, count, seed, solvers=None, **fixed):
    rng = np.random.default_rng([seed, list(FAMILIES).index(family), single])
    for _ in range(count):
        choices = {name: v[rng.integers(len(v))] for name, v in (CHOICES | fixed).items()}
        recipe = Recipe(family, single, int(rng.integers(2**32)), **choices)
        yield from solved(recipe, draw, solvers or solvers_for(family))


def everyday_outcomes(family, count, seed, solvers=None):
    rng = np.random.default_rng([seed, list(everyday_problems.MODELS).index(family)])
    for _ in range(count):
        choices = {name: v[rng.integers(len(v))] for name, v in everyday_problems.CHOICES.items()}
        recipe = everyday_problems.Everyday(family, int(rng.integers(2**32)), **choices)
        yield from solved(recipe, everyday_problems.draw, solvers or ["closed_form", "lobpcg"])


def solved(recipe, draw, solvers):
    with jax.enable_x64(not recipe.single), warnings.catch_warnings():
        warnings.simplefilter("ignore", jorim.ConvergenceWarning)
        problem, oracle, rounding = draw(recipe)
        found = {name: jax.device_get(SOLVERS[name][0](problem, recipe.rank)) for name in solvers}
    return [outcome(recipe, name, found[name], oracle, rounding) for name in solvers]


def report(found):
    converged = [o for o in found if o.converged]
    wrong = [o for o in converged if o.ratio > 1]
    alarms = [o for o in found if o.ordinary and not o.converged]
    print(f"{len({o.recipe for o in found})} problems, {len(found)} solves")
    print(f"{len(converged)} converged, of which {len(wrong)} outside their accuracy")
    print(f"{len(alarms)} of {sum(o.ordinary for o in found)} ordinary ones unconverged")
    worse = [o for o in found if not o.harm <= o.rounding]
    blamed = [o for o in found if o.status > jorim.Status.PRECISION]
    print(f"{len(worse)} worse than P; {len(blamed)} blame a valid input")
    listed = {"wrong": wrong, "unconverged": alarms, "worse": worse, "blamed": blamed}
    for what, group in listed.items():
        for o in group:
            status = jorim.Status(o.status).name
            print(
                f"  {what}: {o.solver}, {status}, {o.ratio:.2g} × its accuracy: {tuple(o.recipe)}"
            )
    groups = collections.defaultdict(list)
    for o in found:
        noise = "positive eta" if o.recipe.noise in ("even", "uneven") else "zeros in eta"
        if isinstance(o.recipe, everyday_problems.Everyday):
            noise = f"everyday units, {o.solver}"
        groups["float32" if o.recipe.single else "float64", noise].append(o)
    for key, group in sorted(groups.items()):
        good = [o.converged for o in group if o.excess <= 0.1 * o.allowed]
        print(
            f"{', '.join(key)}: {sum(not o.converged for o in group)} of {len(group)} unconverged; "
            f"{sum(o.converged and o.ratio > 1 for o in group)} wrong; unconverged are "
            f"{len(good) - sum(good)} of the {len(good)} that are within a tenth of their accuracy"
        )
    ratios = [o.excess / o.estimate for o in converged if o.excess > 10 * o.rounding and o.estimate]
    shares = (0.05, 0.5, 0.95, 0.99, 1)
    print(f"true over estimated excess, in the {len(ratios)} that the oracle resolves:")
    print(*(f"{q:.0%}: {np.quantile(ratios or 0, q):.2g}" for q in shares), sep=", ")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    families = [*FAMILIES, *everyday_problems.MODELS]
    parser.add_argument("count", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--families", nargs="+", choices=families, default=families)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    found = []
    for family in args.families:
        if family not in FAMILIES:
            found += everyday_outcomes(family, args.count, args.seed, args.solvers)
            continue
        sizes = FAMILIES[family]
        count = args.count if min(sizes.m, sizes.n) < 300 else args.count // 8  # a slow oracle
        for single in (False, True):
            found += outcomes(family, single, count, args.seed, args.solvers)
    report(found)


if __name__ == "__main__":
    main()
