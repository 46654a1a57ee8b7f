"""Polyhedra for the tests, each with its rows written out by hand."""

from typing import NamedTuple

import numpy as np

import numpyro_lincon as lc


class Case(NamedTuple):
    """`build()` is the set A x = b, G x >= h."""

    build: object
    G: np.ndarray
    h: np.ndarray
    A: np.ndarray
    b: np.ndarray


def case(build, G, h, A=(), b=0.0):
    G = np.array(G, float)
    A = np.array(A, float).reshape(-1, G.shape[1])
    return Case(build, G, np.broadcast_to(h, len(G)), A, np.broadcast_to(b, len(A)))


def steps(size, order=1):
    return np.diff(np.eye(size), order, axis=0)


def random_case(seed, size, num_rows, num_equations):
    """The origin is inside for an even seed, and outside for an odd one."""
    rng = np.random.default_rng(seed)
    G, A = rng.normal(size=(num_rows, size)), rng.normal(size=(num_equations, size))
    h = -rng.uniform(0.5, 2, num_rows)
    h[0] = 0.2 if seed % 2 else h[0]
    return case(lambda: lc.inequality(G, lower=h) & lc.linear(A), G, h, A)


TABLE = np.vstack([np.kron(steps(3), np.eye(3)), np.kron(np.eye(3), steps(3))])
CASES = {
    "signs": case(lambda: lc.bounded(3, lower=0), np.eye(3), 0),
    "box": case(
        lambda: lc.bounded(3, [0.7, -1, -np.inf], [0.9, np.inf, 2]),
        [[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, 0, -1]],
        [0.7, -0.9, -1, -2],
    ),
    "order": case(lambda: lc.sum_to_zero(5) & lc.ordered(5), steps(5), 0, np.ones(5)),
    "falling from 1 to 0": case(
        lambda: lc.ordered(4, decreasing=True) & lc.bounded(4, 0, 1),
        np.vstack([-steps(4), np.eye(4), -np.eye(4)]),
        [0] * 7 + [-1] * 4,
    ),
    "convex": case(lambda: lc.inequality(steps(6, 2), lower=0), steps(6, 2), 0),
    "simplex": case(lambda: lc.simplex(6), np.eye(6), 0, np.ones(6), 1),
    "two simplexes": case(
        lambda: lc.sum_to(1, (2, 3), axis=1) & lc.bounded((2, 3), lower=0),
        np.eye(6),
        0,
        np.kron(np.eye(2), np.ones(3)),
        1,
    ),
    "table": case(lambda: lc.ordered((3, 3)) & lc.sum_to_zero(9), TABLE, 0, np.ones(9)),
    "random": random_case(0, 3, 7, 0),
    "random with equations": random_case(1, 5, 7, 2),
}
