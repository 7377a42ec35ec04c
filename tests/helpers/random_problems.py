"""Random problems from a recipe of named choices.

All problems of one family and precision have the same structure, and so share their compiled
programs. A term that a recipe leaves out is there, but zero.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
from oracle import Oracle, double, problem_from, with_spectrum

from jorim.operators import Convolution


class Family(NamedTuple):
    m: int
    n: int
    rank: int
    complex_: bool = False
    noise_cov: bool = False
    image: tuple[int, int] | None = None  # A is a blur of such images


FAMILIES = {
    "tall": Family(40, 7, 3),
    "wide": Family(24, 36, 6, noise_cov=True),
    "complex": Family(45, 40, 4, complex_=True),
    "large": Family(200, 190, 4),
    "long": Family(420, 400, 4),  # more measurements than the first sketch holds
    "many unknowns": Family(150, 520, 4),  # too many for f to be exact
    "blur": Family(144, 144, 3, image=(12, 12)),
    "large blur": Family(576, 576, 3, image=(24, 24)),
}

# Singular values at positions t from 0 to 1.
SPECTRA = {
    "geometric": lambda t, rng: 10 ** (-rng.uniform(2, 10) * t),
    "algebraic": lambda t, rng: (1 + len(t) * t) ** -rng.uniform(0.5, 2),
    "flat": lambda t, rng: np.ones_like(t),
    "nearly flat": lambda t, rng: 1 - 10 ** rng.uniform(-5, -0.5) * t,
    "clustered": lambda t, rng: 0.5 ** np.floor(t * rng.integers(2, 12)) * (1 - 1e-3 * t),
    "low rank": lambda t, rng: 1.0 * (np.arange(len(t)) < rng.integers(1, 7)) * (1 - t),
    "two levels": lambda t, rng: np.where(np.arange(len(t)) < len(t) - 3, 1, 1e-3),
}

CHOICES = {
    "spectrum": list(SPECTRA),
    "prior": ["white", "variances", "sparse", "smooth", "low rank", "hidden"],
    "mean": [0.0, 1.0, 100.0],
    "noise": ["even", "uneven", "partly zero", "zero"],
    "log_snr": [1, 0, 2, -1, 3, -2, 4, 6],
    "P": ["zero", "tikhonov", "stale", "nearly optimal", "optimal", "random"],
    "lost": [0.0, 0.1, 0.6],
    "units": [0, 1, -1],
}


class Recipe(NamedTuple):
    family: str
    single: bool
    seed: int
    spectrum: str
    prior: str
    mean: float
    noise: str
    log_snr: int  # of the largest singular value to eta
    P: str
    lost: float  # the share of measurements that is not observed
    units: int  # the sign of the exponent

    @property
    def rank(self):
        return FAMILIES[self.family].rank

    @property
    def ordinary(self):
        """Whether the precision can resolve it with ease, so that a solver has to converge."""
        noisy = self.noise in ("even", "uneven")
        if self.single:
            return noisy and self.log_snr <= 1 and self.mean <= 1 and "optimal" not in self.P
        return noisy and self.log_snr <= 4


def draw(recipe):
    """The `Problem` for a recipe, its `Oracle`, and the least change of f that means anything."""
    arguments, psf = arguments_for(recipe)
    oracle = Oracle(**arguments)
    resolution = _resolution(recipe, oracle, arguments["A"], arguments["cov"])
    if psf is not None:
        arguments["A"] = Convolution(psf, FAMILIES[recipe.family].image)
    return problem_from(**arguments), oracle, resolution


def _resolution(recipe, oracle, A, cov):
    eps, Z = float(np.finfo(cov.dtype).eps), oracle.update(recipe.rank)
    # The squared size of the terms that cancel in the error of P + Z.
    terms = np.sum(((abs(oracle.P) + abs(Z)) @ abs(oracle.C)) ** 2)
    terms += np.sum(abs(oracle.B + oracle.P @ oracle.C) ** 2)
    in_precision = 100 * eps**2 * (terms + oracle.f0) + eps * oracle.f(recipe.rank)
    in_oracle = 1e-14 * oracle.f0 + 1e-15 * (terms * oracle.f0) ** 0.5
    # Rounding leaves a singular covariance slightly indefinite. Only the oracle clips that.
    values = np.linalg.eigvalsh(double(cov))
    unseen = np.sum(abs(np.eye(len(cov)) - (oracle.P + Z) @ A) ** 2)
    return in_precision + in_oracle + max(-values[0], 1e-16 * values[-1]) * unseen


def arguments_for(recipe):
    """The arguments of an `Oracle`, and the PSF if A is a blur."""
    rng, family = np.random.default_rng(recipe.seed), FAMILIES[recipe.family]
    m, n = family.m, family.n
    values = SPECTRA[recipe.spectrum](np.linspace(0, 1, min(m, n)), rng)
    A, psf = with_spectrum(rng, m, n, values, family.complex_), None
    real = np.float32 if recipe.single else np.float64
    unit = (1e6 if recipe.single else 1e12) ** recipe.units
    if family.image:
        psf = _psf(rng)
        psf = (psf * unit).astype(real).astype(float) / unit
        images = np.eye(n).reshape(n, *family.image)
        A = scipy.ndimage.convolve(images, psf[None]).reshape(n, n).T
        psf = (psf * unit).astype(real)

    var, cov = _covariance(recipe.prior, A, rng)
    mean = recipe.mean * rng.uniform(0, 1, n)
    eta = 10.0**-recipe.log_snr * _noise_pattern(recipe.noise, m, rng)
    noise_cov = np.zeros((m, m))
    if family.noise_cov and rng.random() < 0.5:
        noise_cov = 100.0**-recipe.log_snr * _smooth(m, rng)
    observed = rng.random(m) >= recipe.lost
    observed[rng.integers(m)] = True
    terms = {"mean": mean, "var": var, "cov": cov, "noise_cov": noise_cov, "observed": observed}
    P = _inverse_in_use(recipe, A, eta, terms, rng)

    arguments = {**terms, "A": A * unit, "eta": eta * unit, "P": P / unit}
    arguments["noise_cov"] = noise_cov * unit**2
    for name in arguments.keys() - {"observed"}:
        complex_ = family.complex_ and name in ("A", "P")
        arguments[name] = arguments[name].astype(np.result_type(real, 1j) if complex_ else real)
    if family.image:  # the blur's matrix holds sums of the PSF's values, which must not be rounded
        arguments["A"] = A * unit
    if not family.noise_cov:
        del arguments["noise_cov"]
    return arguments, psf


def _psf(rng):
    offsets = np.arange(5) - 2 + rng.uniform(-0.5, 0.5) * rng.integers(2)
    profile = np.exp(-0.5 * (offsets / rng.uniform(0.3, 2)) ** 2)
    return np.outer(profile, profile) / profile.sum() ** 2


def _smooth(size, rng):
    """A squared-exponential covariance, which is singular in floating point."""
    t = np.linspace(0, 1, size)
    return np.exp(-0.5 * ((t[:, None] - t) / rng.uniform(0.02, 0.3)) ** 2)


def _covariance(kind, A, rng):
    n = A.shape[1]
    var, cov = np.ones(n), np.zeros((n, n))
    if kind == "variances":
        var = 10 ** rng.uniform(-3, 0, n)
    elif kind == "sparse":
        var = 1.0 * (rng.random(n) < 0.3)
    elif kind == "smooth":
        var, cov = 0 * var, _smooth(n, rng)
    elif kind == "low rank":
        factor = rng.standard_normal((n, rng.integers(1, 7))) / n**0.5
        var, cov = 0 * var, factor @ factor.T
    elif kind == "hidden":  # the most is to be gained where A is weakest
        weakest = np.linalg.svd(A, full_matrices=False)[2][-2:]
        cov = rng.uniform(0.05, 3) * (weakest.conj().T @ weakest).real
    return var, cov


def _noise_pattern(kind, m, rng):
    if kind == "uneven":
        return 10 ** rng.uniform(-0.5, 1.5, m)
    return 1.0 * (rng.random(m) >= {"even": 0, "partly zero": 0.2, "zero": 1}[kind])


def _inverse_in_use(recipe, A, eta, terms, rng):
    m, n = A.shape
    if recipe.P == "zero":
        return np.zeros((n, m))
    if recipe.P == "random":
        return rng.standard_normal((n, m)) / m**0.5
    if recipe.P == "tikhonov":
        return Oracle(A, 10.0 ** -min(recipe.log_snr, 3) * rng.uniform(1, 10)).inverse(n)
    if recipe.P == "stale":  # made when all the measurements were there, and A was a little weaker
        return Oracle(0.97 * A, eta, **{**terms, "observed": None}).inverse(n)
    best = Oracle(A, eta, **terms).inverse(n)
    if recipe.P == "optimal":
        return best
    fault = with_spectrum(rng, n, m, [1, 0.5])
    return best + 10 ** rng.uniform(-3, 0) * fault
