"""Recover an unknown conductivity κ by variable projection, updating the inverse as κ moves.

Both κ and the heat source x are unknown. For each κ the inverse gives x, which leaves Tikhonov's
functional ‖Ax − b‖² + η²‖x‖² as a loss in κ alone. With one thermometer, a source can be found to
suit any κ. Two thermometers at different depths agree on a source only at the true κ.

One inverse is stored, for the first guess. Each κ gets an optimal update of it, and Gauss–Newton
differentiates through that update.
"""

import _common
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jorim
from jorim.testproblems import add_noise, heat

TRUE_KAPPA, FIRST_KAPPA = 1.0, 0.7
DEPTHS = (1.0, 1.5)
NOISE = 0.01
STEPS, LONGEST_STEP = 8, 0.2


def thermometers(n, kappa, depths=DEPTHS):
    """A depth enters the heat kernel only through κ / depth."""
    return jnp.vstack([heat(n, kappa / depth)[0].to_dense() for depth in depths])


def misfit(A, eta, x, b):
    """The vector whose squared length is Tikhonov's functional."""
    return jnp.concatenate([A @ x - b, eta * x])


def calibrate(b, eta, P, new_inverse):
    """Gauss–Newton steps on log κ. Returns κ at each step, and the last source."""

    def projected(log_kappa):
        A = thermometers(len(P), jnp.exp(log_kappa))
        x = new_inverse(jorim.Problem(A, eta, P=P)) @ b
        return misfit(A, eta, x, b), x

    def step(log_kappa, _):
        residual, slope, x = jax.jvp(projected, (log_kappa,), (1.0,), has_aux=True)
        move = jnp.clip(-(slope @ residual) / (slope @ slope), -LONGEST_STEP, LONGEST_STEP)
        return log_kappa + move, (jnp.exp(log_kappa), x)

    _, (path, sources) = jax.lax.scan(step, np.log(FIRST_KAPPA), length=STEPS + 1)
    return path, sources[-1]


def updated(rank):
    return lambda problem: jorim.inverse(problem, jorim.solve(problem, rank))


def landscape(n, kappas, b, eta, depths):
    """The loss at each κ, by a refit, from the data of the first few thermometers."""
    b = b[: n * len(depths)]

    def loss(kappa):
        A = thermometers(n, kappa, depths)
        x = jnp.linalg.solve(A.T @ A + eta**2 * jnp.eye(n), A.T @ b)
        return jnp.sum(misfit(A, eta, x, b) ** 2)

    return jax.lax.map(loss, kappas)


def main(argv=None):
    args = _common.command_line(__doc__).parse_args(argv)
    _common.use_double_precision()
    n, ranks, draws = (64, [32], 3) if args.small else (300, [16, 40], 10)

    source = heat(n)[1]
    clean = thermometers(n, TRUE_KAPPA) @ source
    data = [add_noise(clean, NOISE, key=jax.random.key(seed)) for seed in range(draws)]
    eta = _common.noise_std(clean, NOISE) / float(jnp.sqrt(jnp.mean(source**2)))
    stale = jorim.baselines.tikhonov(thermometers(n, FIRST_KAPPA), eta).to_dense()
    methods = {
        "never updated": lambda problem: problem.P,
        **{f"updated, rank {rank}": updated(rank) for rank in ranks},
        "refitted": jorim.baselines.bayes,
    }

    _, axes = pyplot.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
    print(f"κ is {TRUE_KAPPA} and starts at {FIRST_KAPPA}. Means over {draws} draws of the noise:")
    results = {}
    for label, method in methods.items():
        run = jax.jit(calibrate, static_argnums=3)
        paths, sources = map(
            np.array, zip(*(run(b, eta, stale, method) for b in data), strict=True)
        )
        kappas, error = paths[:, -1], _common.error(sources, source, axis=1).mean()
        spread = f"{kappas.mean():.4f} ± {kappas.std(ddof=1):.4f}"
        print(f"  {label:<17} κ {spread}, source error {error:.4f}")
        results[label] = kappas, error
        style = ":" if label == "refitted" else "-"
        axes[1].plot(paths[0], style, marker=".", label=label)
        axes[2].plot(np.linspace(0, 1, n), sources[0], style)

    grid = np.geomspace(0.5, 2, 41)
    for label, depths in {"one thermometer": DEPTHS[:1], "two thermometers": DEPTHS}.items():
        losses = landscape(n, grid, data[0], eta, depths)
        results[label] = grid[np.argmin(losses)]
        print(f"  with {label}, the least loss for κ from 0.5 to 2 is at {results[label]:.2f}")
        axes[0].semilogy(grid, losses, color="black" if depths == DEPTHS else "grey", label=label)
    truth = {"color": "black", "linewidth": 0.8, "linestyle": "--"}
    axes[0].axvline(TRUE_KAPPA, **truth)
    axes[1].axhline(TRUE_KAPPA, **truth, label="truth")
    axes[2].plot(np.linspace(0, 1, n), source, **truth)
    axes[0].set(xlabel="κ", ylabel="loss, by refitting")
    axes[1].set(xlabel="Gauss–Newton step", ylabel="κ")
    axes[2].set(xlabel="time", ylabel="source", ylim=(-0.5, 1.5))
    axes[0].legend(frameon=False)
    axes[1].legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 0.06), fontsize="small")
    _common.save(axes, args.output, "variable_projection")
    return results


if __name__ == "__main__":
    main()
