"""The usual regularised inverses. Each is an operator that can be the `P` of a `Problem`."""

from jorim.baselines._fbp import fbp
from jorim.baselines._golub_kahan import golub_kahan
from jorim.baselines._regularized import bayes, tikhonov
from jorim.baselines._truncated import truncated_tikhonov, tsvd

__all__ = ["bayes", "fbp", "golub_kahan", "tikhonov", "truncated_tikhonov", "tsvd"]
