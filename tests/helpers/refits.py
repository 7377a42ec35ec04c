"""Brute force in NumPy: every answer comes from solving again without the lost measurements."""

import functools
from typing import NamedTuple

import numpy as np
from gaussian import normal

import jorim


def draw(rng, shape, kind):
    """Entries of unit variance, real or complex."""
    return normal(rng, shape) if kind is float else normal(rng, shape, True) / 2**0.5


class Case(NamedTuple):
    """A problem, with S, C = E[xbᴴ] and E‖x‖² about the mean. `penalties` are η²‖Pⱼ‖²."""

    problem: jorim.Problem
    S: np.ndarray
    C: np.ndarray
    total: float
    mean: np.ndarray
    penalties: np.ndarray

    @property
    def observed(self):
        given = self.problem.observed
        return np.ones(len(self.S), bool) if given is None else np.asarray(given)

    def draw(self, count, seed=1):
        kind = complex if np.iscomplexobj(self.S) else float
        white = draw(np.random.default_rng(seed), (count, len(self.S)), kind)
        return self.mean[None] + white @ np.linalg.cholesky(self.S).T

    def weights(self, b, kept):
        return np.linalg.solve(self.S[np.ix_(kept, kept)], (b - self.mean)[kept])

    def fill(self, b, lost):
        kept = self.observed & ~lost
        predicted = self.mean + self.S[:, kept] @ self.weights(b, kept)
        return np.where(self.observed, np.where(lost, predicted, b), 0)

    def chi_squared(self, b, kept):
        return np.vdot((b - self.mean)[kept], self.weights(b, kept)).real

    def scores(self, b, kept, groups):
        whole, scores = self.chi_squared(b, kept), np.zeros(len(groups))
        for g, group in enumerate(groups):
            size, others = np.sum(kept & group), np.sum(kept & ~group)
            if size and others:
                rest = self.chi_squared(b, kept & ~group)
                scores[g] = np.sqrt(max(whole - rest, 0) / size / (rest / others))
        return scores

    def faults(self, b, groups, threshold, max_faults):
        present = kept = accepted = self.observed & np.isfinite(b)
        for _ in range(max_faults):
            scores = self.scores(b, kept, groups)
            kept = kept & ~groups[np.argmax(scores)]
            accepted = kept if scores.max() > threshold else accepted
        return present & ~accepted

    def f(self, kept):
        kept = kept & self.observed
        C = self.C[:, kept]
        gain = np.trace(C @ np.linalg.solve(self.S[np.ix_(kept, kept)], C.conj().T)).real
        return self.total - gain + self.penalties[kept].sum()

    def greedy(self, count, groups, costs, kept):
        order, history = [], [self.f(kept)]
        for _ in range(count):
            worth = np.array([history[-1] - self.f(kept | group) for group in groups]) / costs
            worth[~(groups & self.observed & ~kept).any(axis=1)] = -np.inf
            order.append(np.argmax(worth))
            kept = kept | groups[order[-1]]
            history.append(self.f(kept))
        return order, kept & self.observed, history


def model(m, n, kind=float, *, affine=False, correlated=False, masked=False, q=None, noise=0.1):
    rng = np.random.default_rng(0)
    A, factor = draw(rng, (m, n), kind) / n**0.5, draw(rng, (n, n), kind) / n**0.5
    mean, eta, G = normal(rng, n), noise * rng.uniform(0.5, 2, m), factor @ factor.conj().T
    hum = noise * draw(rng, (m, 2), kind)
    noise_cov = hum @ hum.conj().T if correlated else None
    T = np.eye(n) if q is None else draw(rng, (q, n), kind)
    problem = jorim.Problem(
        A,
        eta,
        prior=jorim.Prior(mean, cov=G),
        P=normal(rng, (len(T), m)),  # which plays no part
        noise_cov=noise_cov,
        observed=np.arange(m) % 7 != 2 if masked else None,
        target=None if q is None else T,
        affine=affine,
    )
    G = G if affine else G + np.outer(mean, mean)
    S = A @ G @ A.conj().T + np.diag(eta**2) + (noise_cov if correlated else 0)
    total = np.trace(T @ G @ T.conj().T).real
    return Case(problem, S, T @ G @ A.conj().T, total, affine * A @ mean, np.zeros(m))


def pairs(m, count, kind=float, *, affine=False, masked=False, with_P=False, state=None):
    rng, q = np.random.default_rng(0), 30
    data, eta = 1 + draw(rng, (count, m), kind), rng.uniform(0.1, 0.3, m)
    images = data @ normal(rng, (m, q)) / m**0.5 + draw(rng, (count, q), kind)
    P = draw(rng, (q, m), kind) * with_P
    problem = (state or jorim.Problem.from_pairs)(
        data,
        images,
        eta,
        P=P if with_P else None,
        observed=np.arange(m) % 7 != 2 if masked else None,
        affine=affine,
    )
    mean = affine * data.mean(axis=0)
    data, images = data - mean[None], images - affine * images.mean(axis=0, keepdims=True)
    S = data.T @ data.conj() / count + np.diag(eta**2)
    C = images.T @ data.conj() / count + P * eta[None] ** 2
    penalties = eta**2 * np.sum(np.abs(P) ** 2, axis=0)
    return Case(problem, S, C, np.sum(np.abs(images) ** 2) / count, mean, penalties)


def from_moments(data, images, eta, **options):
    moments = jorim.Moments(data[:25], images[:25]) + jorim.Moments(data[25:], images[25:])
    return jorim.Problem.from_moments(moments, eta, **options)


CASES = {
    "model": lambda: model(24, 10),
    "low_rank_pairs": lambda: pairs(260, 6, affine=True, masked=True),
    "complex_correlated": lambda: model(24, 30, complex, affine=True, correlated=True, masked=True),
    "complex_low_rank": lambda: model(260, 6, complex, q=8),
    "moments": lambda: pairs(24, 40, affine=True, masked=True, state=from_moments),
    "pairs_with_P": lambda: pairs(24, 40, complex, affine=True, masked=True, with_P=True),
}


def bumps(m=40, n=8):
    """Sensors along a line, each of which sees the few sources nearest to it."""
    return np.exp(-(((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)[None]) / 0.15) ** 2))


def recording(count, seed=0, m=40):
    """Frames of `bumps`, about a mean of 10, with noise of 0.05."""
    rng = np.random.default_rng(seed)
    return 10 + normal(rng, (count, 8)) @ bumps(m).T + 0.05 * normal(rng, (count, m))


def rows_of(labels):
    return np.unique(labels)[:, None] == labels[None]


def overlapping(m):
    """Eight groups of unequal size, each of which shares measurements with the next."""
    labels = np.maximum(np.arange(m) % 16 - 8, 0) if m > 100 else np.arange(m) % 8
    return rows_of(labels) | (rows_of((labels + 1) % 8) & (np.arange(m) < m // 2)[None])


@functools.cache
def case_of(name):
    return CASES[name]()


def blurred(m, noise, unit=1.0):
    """A smooth signal on a large mean, in any units; and its S in double precision."""
    where = np.linspace(0, 1, m)
    A = np.exp(-(((where[:, None] - np.linspace(0, 1, 30)[None]) / 0.08) ** 2))
    A /= A.sum(axis=1, keepdims=True)
    problem = jorim.Problem(A * unit, noise * unit, prior=jorim.Prior(1.0, var=0.3**2))
    G = 1 + 0.3**2 * np.eye(30)
    S = unit**2 * (A @ G @ A.T + noise**2 * np.eye(m))
    return Case(problem, S, unit * G @ A.T, np.trace(G), np.zeros(m), np.zeros(m))
