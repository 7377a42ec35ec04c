"""Random problems in the units that instruments use, whose mean is far above their spread.

All are ordinary: the closed form must converge in float32.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.ndimage
from oracle import Oracle, problem_from

from jorim.operators import Convolution

RANK = 10
GRID = 16, 16

# The mean and the standard deviation of a pixel.
UNITS = {
    "8-bit": (128, 50),
    "12-bit": (2048, 300),
    "Hounsfield": (-400, 350),
    "soft tissue": (1040, 30),
    "kelvin": (293, 2),
}

CHOICES = {
    "unit": list(UNITS),
    "noise_share": [5e-4, 1e-3, 3e-3, 1e-2, 5e-2],
    "task": ["compress", "improve", "repair"],
    "prior": ["white", "smooth"],
}


def _heat(rng):
    times, kappa = (np.arange(120) + 0.5) / 120, rng.uniform(1, 3)
    kernel = times**-1.5 * np.exp(-1 / (4 * kappa**2 * times)) / (240 * kappa * np.pi**0.5)
    return scipy.linalg.toeplitz(kernel, np.zeros(120)), None


def _scan(rng, views):
    """Parallel rays through 12² pixels, with linear interpolation on the detector."""
    y, x = np.indices((12, 12)).reshape(2, -1) - 5.5
    angles = rng.uniform(0, 1) + np.linspace(0, np.pi, views, endpoint=False)
    shadows = np.cos(angles)[:, None, None] * x + np.sin(angles)[:, None, None] * y
    return (1 - abs(np.linspace(-8, 8, 17)[:, None] - shadows)).clip(0).reshape(-1, 144), None


def _blur(rng):
    profile = np.exp(-0.5 * (np.linspace(-2, 2, 5) / rng.uniform(0.6, 3)) ** 2)
    psf = (np.outer(profile, profile) / profile.sum() ** 2).astype(np.float32)
    images = np.eye(np.prod(GRID)).reshape(-1, *GRID)
    return scipy.ndimage.convolve(images, psf[None]).reshape(len(images), -1).T, psf


MODELS = {
    "heat": _heat,
    "few views": functools.partial(_scan, views=6),
    "many views": functools.partial(_scan, views=20),
    "Gaussian blur": _blur,
}


class Everyday(NamedTuple):
    family: str
    seed: int
    unit: str
    noise_share: float  # of the data's RMS
    task: str
    prior: str

    rank = RANK
    single = True
    noise = "even"


def draw(recipe):
    """The `Problem` in float32, its `Oracle`, and the least change of f that means anything."""
    rng = np.random.default_rng(recipe.seed)
    (A, psf), (level, spread) = MODELS[recipe.family](rng), UNITS[recipe.unit]
    m, n = A.shape
    given = {"mean": level + spread * rng.uniform(-1, 1, n) * rng.integers(2), "var": spread**2}
    if recipe.prior == "smooth":
        distances = abs(np.arange(n)[:, None] - np.arange(n))
        given |= {"var": 0.1 * spread**2, "cov": spread**2 * np.exp(-distances / 5)}
    signal = np.sum((A @ given["mean"]) ** 2) + spread**2 * np.sum(A**2)
    given["eta"] = recipe.noise_share * np.sqrt(signal / m)
    if recipe.task != "compress":
        ridge = (given["eta"] / spread) ** 2
        given["P"] = np.linalg.solve(A.T @ A + ridge * np.eye(n), A.T)
    given = {name: np.asarray(value, np.float32) for name, value in given.items()}
    if recipe.task == "repair":
        given["observed"] = (np.arange(m) - rng.integers(m)) % m >= rng.integers(1, 13)
    A = A.astype(np.float32) if psf is None else A
    oracle = Oracle(A, **given)
    problem = problem_from(A if psf is None else Convolution(psf, GRID), **given)
    eps = float(np.finfo(np.float32).eps)
    return problem, oracle, eps * oracle.f(RANK) + 100 * eps**2 * oracle.f0
