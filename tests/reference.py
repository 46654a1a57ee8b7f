"""The paper's formulas in NumPy, and the constraints that the tests run over."""

from fractions import Fraction
from functools import cache
from math import log

import numpy as np
from scipy import linalg, stats

import numpyro_lincon as lc


def moments(A, b, loc, covariance):
    """m* and Sigma*. A vector stands for the scales of a diagonal covariance."""
    D = np.diag(np.ravel(covariance) ** 2) if np.ndim(covariance) == 1 else covariance
    gain = D @ A.T @ np.linalg.inv(A @ D @ A.T)
    return loc + gain @ (b - A @ loc), D - gain @ A @ D


def log_density(A, b, loc, covariance, x):
    mean, cov = moments(A, b, loc, covariance)
    M = linalg.null_space(A) if len(A) else np.eye(len(loc))
    if not M.shape[1]:
        return np.zeros(np.shape(x)[:-1])
    return stats.multivariate_normal(cov=M.T @ cov @ M).logpdf((x - mean) @ M)


def exact_log_normalizer(A, scale):
    """log p(0) at loc = b = 0, in rational arithmetic, so that no scale is too large."""

    def log_det(weights):
        rows = [[Fraction(float(a)) for a in row] for row in A]
        m = [
            [sum(a * w * c for a, w, c in zip(r, weights, s, strict=True)) for s in rows]
            for r in rows
        ]
        total = 0.0
        for i in range(len(m)):
            total += log(m[i][i].numerator) - log(m[i][i].denominator)
            for j in range(i + 1, len(m)):
                ratio = m[j][i] / m[i][i]
                m[j] = [a - ratio * c for a, c in zip(m[j], m[i], strict=True)]
        return total

    J, K = A.shape
    volume = log_det([Fraction(float(s)) ** 2 for s in scale]) - log_det([1] * K)
    return 0.5 * volume - np.log(np.float64(scale)).sum() - 0.5 * (K - J) * np.log(2 * np.pi)


def two_way(rows, columns):
    """Row and column sums of a table, less the one that is redundant."""
    by_row = np.kron(np.eye(rows), np.ones(columns))
    return np.vstack([by_row, np.kron(np.ones(rows), np.eye(columns))])[:-1]


_rng = np.random.default_rng(0)
_DENSE = _rng.normal(size=(3, 7))
_WEIGHTS = np.array([2.0, -1.0, 0.0, 0.5, 3.0])
_GROUPS = np.array([1, 0, 1, 2, 0, 1])
_MIXED = linalg.block_diag(_DENSE[:2, :4], [[-1.0]], _DENSE[1:, 3:], [[1.0, 2.0]], np.zeros((0, 2)))
_MIXED = _MIXED[:, _rng.permutation(13)]

_BUILDERS = {
    "plain": lambda: (lc.sum_to_zero(6), np.ones((1, 6)), [0]),
    "total": lambda: (lc.sum_to(2.0, 6), np.ones((1, 6)), [2]),
    "weighted": lambda: (lc.sum_to_zero(5, weights=_WEIGHTS), _WEIGHTS[None], [0]),
    "grouped": lambda: (lc.sum_to([1, 0, 2], 6, groups=_GROUPS), np.eye(3)[_GROUPS].T, [1, 0, 2]),
    "two-way": lambda: (lc.sum_to_zero((3, 4)), two_way(3, 4), [0] * 6),
    "one axis": lambda: (lc.sum_to([1, 2], (3, 2), axis=0), np.tile(np.eye(2), 3), [1, 2]),
    "dense": lambda: (lc.linear(_DENSE, [1, -2, 0.5]), _DENSE, [1, -2, 0.5]),
    "mixed": lambda: (lc.linear(_MIXED, np.arange(6)), _MIXED, np.arange(6)),
    "and": lambda: (
        lc.sum_to_zero(5) & lc.linear(_WEIGHTS, 1),
        np.stack([np.ones(5), _WEIGHTS]),
        [0, 1],
    ),
    "K = 1": lambda: (lc.sum_to_zero(1), np.ones((1, 1)), [0]),
    "J = K": lambda: (lc.linear(_DENSE[:, :3], [1, 2, 3]), _DENSE[:, :3], [1, 2, 3]),
    "J = 0": lambda: (lc.linear(np.zeros((0, 3))), np.zeros((0, 3)), []),
}
CASES = list(_BUILDERS)


@cache
def case(name):
    """A constraint, with independent rows A and b that were written out separately."""
    constraint, A, b = _BUILDERS[name]()
    return constraint, A, np.asarray(b, float)


def parameters(constraint, seed=0):
    """A flat loc and scale."""
    rng, size = np.random.default_rng(seed), int(np.prod(constraint.shape))
    return rng.normal(size=size), np.exp(rng.normal(size=size))
