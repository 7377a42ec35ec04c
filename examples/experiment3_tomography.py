"""Experiment 3 of the paper: updating a Golub–Kahan inverse when the angles shift by one degree.

It runs with and without reorthogonalisation. A last part, which is not in the paper, spoils a good
inverse by letting detectors die, and repairs it.
"""

import _common
import jax
import numpy as np
import scipy.sparse.linalg
from matplotlib import pyplot

import jorim
from jorim.baselines import golub_kahan
from jorim.testproblems import add_noise, tomography

NOISE = 0.005
ETA = 0.08
RANK = 4
VARIANTS = {"not reorthogonalised": False, "reorthogonalised": True}


def scan(size, angles, seed):
    A, truth = tomography(size, angles)
    return A, add_noise(A(truth), NOISE, key=jax.random.key(seed)), truth


def lsqr_iterates(A, b, steps, reorthogonalize):
    """The image after each step: the best fit to b in the Krylov space so far."""
    b = np.ravel(b)
    if reorthogonalize:
        Q = np.asarray(golub_kahan(A, b, steps).reshape(*A.shape).X)
        W, R = np.linalg.qr(A @ Q)
        iterates = np.cumsum((Q @ np.linalg.inv(R)) * (b @ W), axis=1).T
    else:  # CG on the normal equations takes LSQR's steps and, unlike SciPy's lsqr, reports them
        iterates = []
        scipy.sparse.linalg.cg(
            A.H @ A,
            A.rmatvec(b),
            rtol=0,
            maxiter=steps,
            callback=lambda x: iterates.append(x.copy()),
        )
    return np.reshape(iterates, (-1, *A.in_shape))


def shift_angles(original, shifted, steps, reorthogonalize):
    """The images of the paper's table, and the error at each step on the original data."""
    (A, b, truth), (new_A, new_b, _) = original, shifted
    P = golub_kahan(A, b, steps, reorthogonalize=reorthogonalize)
    problem = jorim.Problem(new_A, ETA, P=P)
    solution = jorim.solve(problem, RANK, accuracy=1e-2)

    def best_iterate(A, b):
        iterates = lsqr_iterates(A, b, 2 * steps, reorthogonalize)
        errors = _common.error(iterates, truth, axis=(1, 2))
        return iterates[np.argmin(errors)], errors

    best, curve = best_iterate(A, b)
    images = {
        "best LSQR, original": best,
        "P, original": P(b),
        "P, shifted": P(new_b),
        f"updated, rank {RANK}": jorim.inverse(problem, solution)(new_b),
        "best LSQR, shifted": best_iterate(new_A, new_b)[0],
    }
    return images, curve


def kill_detectors(size, angles):
    """Two detectors read zero at every angle, which draws rings in the picture."""
    A, b, truth = scan(size, angles, seed=0)
    A = jorim.operators.Dense(A.to_dense()).reshape(A.in_shape, A.out_shape)
    prior = jorim.priors.matern(truth.shape, size / 2, nu=0.5, variance=0.25)
    problem = jorim.Problem(A, _common.noise_std(b, NOISE), prior=prior)
    stored = jorim.baselines.bayes(problem)

    alive = np.ones(A.out_shape, bool)
    alive[:, A.out_shape[1] // 2 + np.array([size // 8, -size // 4])] = False
    broken, damaged = problem.replace(P=stored, observed=alive), np.where(alive, b, 0)
    images = {"all detectors": stored(b), "two dead, stale": stored(damaged)}
    # With a column for each lost reading, the update gives the best inverse of any rank.
    solution = jorim.closed_form(broken, int(np.sum(~alive)))
    for rank in (solution.X.shape[1] // 4, solution.X.shape[1]):
        images[f"repaired, rank {rank}"] = jorim.inverse(broken, solution, rank=rank)(damaged)
    return images, truth


def main(argv=None):
    args = _common.command_line(__doc__).parse_args(argv)
    _common.use_double_precision()
    size, spacing, steps = (16, 12, 24) if args.small else (128, 3, 46)
    angles = np.arange(0, 180, spacing)
    original, shifted = scan(size, angles, seed=0), scan(size, angles + 1, seed=1)
    truth, errors = original[2], {}

    _, data = pyplot.subplots(1, 3, figsize=(11, 2.4), width_ratios=[1, 3, 3], layout="constrained")
    jorim.plot.reconstructions({"truth": truth}, axes=data[:1])
    jorim.plot.reconstructions(
        {"sinogram": original[1], "shifted by 1°": shifted[1]}, axes=data[1:]
    )
    _common.save(data, args.output, "experiment3_data")

    _, ax = pyplot.subplots(figsize=(5.5, 3.4), layout="constrained")
    for name, reorthogonalize in VARIANTS.items():
        images, curve = shift_angles(original, shifted, steps, reorthogonalize)
        print(f"Golub–Kahan {name}: LSQR is best at step {np.argmin(curve) + 1}")
        _common.print_errors(images, truth)
        errors[name] = {label: _common.error(image, truth) for label, image in images.items()}
        ax.plot(1 + np.arange(len(curve)), curve, "o-", markevery=[np.argmin(curve)], label=name)
        del images["best LSQR, original"]
        axes = jorim.plot.reconstructions(images, truth)
        _common.save(axes, args.output, f"experiment3_{name.replace(' ', '_')}")
    ax.set(xlabel="LSQR step", ylabel="relative error", ylim=(None, 2 * curve.min()))
    ax.legend(frameon=False)
    _common.save(ax, args.output, "experiment3_lsqr")

    images, truth = kill_detectors(min(size, 40), angles)
    print(f"Dead detectors, on {len(truth)} × {len(truth)} pixels")
    _common.print_errors(images, truth)
    errors["dead"] = {label: _common.error(image, truth) for label, image in images.items()}
    _common.save(jorim.plot.reconstructions(images, truth), args.output, "experiment3_dead")
    return errors


if __name__ == "__main__":
    main()
