"""Experiment 2 of the paper: optimal updates to Tikhonov's inverse, for deblurring an MRI slice.

The paper uses slice 15 of MATLAB's mri.mat. Without that file, this takes the scan in nibabel.
"""

import _common
import jax
import numpy as np
from matplotlib import pyplot

import jorim
from jorim.testproblems import add_noise, blur

NOISE = 0.01
ETA = 0.02831  # the paper's


def updates(A, truth, others, accuracy=1e-3):
    """Problem and solution for each of the paper's three priors, and for a learned one."""
    mean, P = others.mean(axis=0), jorim.baselines.tikhonov(A, ETA)
    var = np.maximum(mean, 0)
    learned = jorim.priors.from_samples(others, shrinkage=0.5)
    cases = {
        "mean": (jorim.Prior(mean), ETA, 1),
        "variance": (jorim.Prior(var=var), ETA, 5),
        "mean and variance": (jorim.Prior(mean, var=var), ETA, 5),
        "learned": (learned, _common.noise_std(A(truth), NOISE), len(others)),
    }
    results = {}
    for name, (prior, eta, rank) in cases.items():
        problem = jorim.Problem(A, eta, prior=prior, P=P)
        results[f"{name}, rank {rank}"] = problem, jorim.solve(problem, rank, accuracy=accuracy)
    return results


def noisy_copies(clean, seed):
    """Each image of a stack with noise of its own."""
    keys = jax.random.split(jax.random.key(seed), len(clean))
    return jax.vmap(lambda image, key: add_noise(image, NOISE, key=key))(clean, keys)


def noise_histogram(A, truth, inverses, draws, batch=50):
    errors = {label: [] for label in inverses}
    clean = np.broadcast_to(A(truth), (min(batch, draws), *truth.shape))
    for seed in range(-(-draws // batch)):
        data = noisy_copies(clean, seed)
        for label, R in inverses.items():
            errors[label].extend(_common.error(R(data), truth, axis=(1, 2)))

    print(f"Mean error and its standard deviation over {draws} draws of the noise")
    _, ax = pyplot.subplots(figsize=(9, 3.2), layout="constrained")
    for label, values in errors.items():
        values = np.array(values[:draws])
        print(f"  {label:<26} {values.mean():.4f} ± {values.std():.4f}")
        ax.hist(values, bins=15, histtype="stepfilled", alpha=0.6, label=label)
    ax.set(xlabel="relative error", ylabel="draws")
    ax.figure.legend(loc="outside right upper", frameon=False)
    return ax


def other_slices(A, stack, index, inverses):
    slices = np.flatnonzero(stack.any(axis=(1, 2)))
    data = noisy_copies(A(stack[slices]), seed=0)
    seen = (slices != index) & (np.abs(slices - index) <= _common.REACH)
    print("Mean error on the slices that made the priors, and on those further away")
    _, ax = pyplot.subplots(figsize=(9, 3.2), layout="constrained")
    for label, R in inverses.items():
        errors = _common.error(R(data), stack[slices], axis=(1, 2))
        groups = errors[seen], errors[~seen & (slices != index)]
        print(f"  {label:<26}", *(f"{group.mean():.4f}" for group in groups if group.size))
        ax.plot(slices + 1, errors, marker=".", label=label)
    ax.bar(slices[seen] + 1, ax.get_ylim()[1], 1, color="0.92", label="slices in the priors")
    ax.set(xlabel="slice, counted from 1", ylabel="relative error")
    ax.margins(y=0)
    ax.figure.legend(loc="outside right upper", frameon=False)
    return ax


def main(argv=None):
    parser = _common.command_line(__doc__)
    parser.add_argument("stack", nargs="?", help="mri.mat (default: the scan that nibabel ships)")
    parser.add_argument("--draws", type=int, help="of the noise, for the histogram (default: 1000)")
    args = parser.parse_args(argv)
    _common.use_double_precision()
    if args.draws is not None and args.draws < 1:
        parser.error(f"--draws must be at least 1, got {args.draws}")
    try:
        stack, index = _common.load_stack(args.stack), 14 if args.stack else 12
        stack = _common.thumbnails(stack) if args.small else stack
        others = _common.neighbours(stack, index)
    except (OSError, EOFError, ValueError) as cause:
        parser.error(str(cause))

    A, truth = blur(stack[index], 3 if args.small else 11)
    b = add_noise(A(truth), NOISE)
    best, gcv = _common.best_eta(A, b, truth), jorim.parameters.gcv(A, b)
    print(f"eta: {ETA} used, {best:.5f} for the least error, {gcv:.5f} by GCV")
    print(f"The noise's standard deviation is {_common.noise_std(A(truth), NOISE):.3f}")

    inverses = {"Tikhonov": jorim.baselines.tikhonov(A, ETA)}
    inverses |= {label: jorim.inverse(*pair) for label, pair in updates(A, truth, others).items()}
    images = {label: R(b) for label, R in inverses.items()}
    _common.print_errors(images, truth)

    inputs = {"truth": truth, "blurred": b, "mean of the neighbours": others.mean(axis=0)}
    draws = args.draws or (len(stack) if args.small else 1000)
    figures = {
        "data": jorim.plot.reconstructions(inputs),
        "reconstructions": jorim.plot.reconstructions(images, truth),
        "noise": noise_histogram(A, truth, inverses, draws),
        "slices": other_slices(A, stack, index, inverses),
    }
    for name, axes in figures.items():
        _common.save(axes, args.output, f"experiment2_{name}")
    return {label: _common.error(image, truth) for label, image in images.items()}


if __name__ == "__main__":
    main()
