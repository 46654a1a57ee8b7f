"""Find the maximum of a family's likelihood in NumPy, by Newton's method.

Each row's derivatives come from differences of the family's own `log_likelihood`, so a family
needs no formula for them, and nothing is compiled.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._base.types import Draws, Numeric
from .families import BaseFamily, Response

STEP = 2.0**-7
"""The step of the differences. A power of two is added to a large number without rounding."""

FLAT = 1e-12
"""The precision that stands for no prior. It keeps a direction that the data leave free finite."""

PARAMETER_PRECISION = 0.01
"""That of a parameter about its start, so that one such as `df` cannot run away."""

MOST_STEPS, MOST_HALVINGS, SETTLED = 100, 40, 1e-6
"""Newton's method ends when a step promises less than this gain in the log likelihood. Under
separation the standard error is then far larger than the estimate."""

SCALE_ROUNDS = 3
"""How often the scales of shrunk terms are estimated again, by MacKay's rule."""


class Maximum(NamedTuple):
    """An estimate, and the information about it.

    Attributes:
        point: the coefficients of one contrast after another, and then the linked parameters.
    """

    point: np.ndarray
    information: np.ndarray


@dataclass(frozen=True, kw_only=True)
class LikelihoodSurface:
    """A log likelihood whose linear predictor is `known` + z `columns`.

    Attributes:
        contrasts: orthonormal rows that sum to zero over any categories, and otherwise [[1]].
        starts: a usual value of each of the family's parameters.
        spread: the size of the linear predictor.
    """

    family: BaseFamily
    response: Response
    weights: np.ndarray
    known: np.ndarray
    columns: np.ndarray
    contrasts: np.ndarray
    starts: Mapping[str, Numeric]
    spread: float

    @property
    def num_coefficients(self) -> int:
        return len(self.contrasts) * len(self.columns)

    def parameters_at(self, linked: np.ndarray) -> Draws:
        """The family's parameters by name, from their values through their links."""
        pieces = np.split(linked, np.cumsum([np.size(x) for x in self.starts.values()]))
        return {
            name: self.family.parameters[name].link.inverse(piece.reshape(np.shape(start)))
            for (name, start), piece in zip(self.starts.items(), pieces, strict=False)
        }

    def maximum(self, shrunk: list[np.ndarray]) -> Maximum | None:
        """The maximum, or None if it was not found.

        Args:
            shrunk: the positions in `columns` of each term that gets a ridge with a learnt scale.
        """
        linked = (
            np.ravel(self.family.parameters[n].link.forward(x)) for n, x in self.starts.items()
        )
        start = np.hstack([np.zeros(self.num_coefficients), *linked])
        precision = np.where(
            np.arange(len(start)) < self.num_coefficients, FLAT, PARAMETER_PRECISION
        )
        offsets = len(self.columns) * np.arange(len(self.contrasts))
        blocks = [np.add.outer(offsets, block).ravel() for block in shrunk]
        for block in blocks:
            precision[block] = 1.0
        with np.errstate(all="ignore"):
            found = self._climb(start, start, precision)
            for _ in range(SCALE_ROUNDS if blocks else 0):
                if found is None:
                    break
                variances = np.diagonal(inverse_of(found.information))
                for block in blocks:
                    well_measured = (1 - precision * variances)[block].sum()
                    squares = np.square(found.point[block]).sum() + FLAT
                    precision[block] = np.clip(well_measured / squares, FLAT, 1e6)
                found = self._climb(found.point, start, precision)
        return found

    def _climb(
        self, point: np.ndarray, centre: np.ndarray, precision: np.ndarray
    ) -> Maximum | None:
        """Newton's method, under independent normal priors about `centre`."""

        def height(x: np.ndarray) -> float:
            return self.weights @ self._by_row(x)(0.0) - precision @ (x - centre) ** 2 / 2

        for _ in range(MOST_STEPS):
            slope, information = self._derivatives(point)
            slope, information = (
                slope - precision * (point - centre),
                information + np.diag(precision),
            )
            if not np.isfinite(information).all():
                return None
            # This keeps the step of a parameter below about 2, and vanishes at the maximum.
            damping = abs(slope) / 2 * (np.arange(len(point)) >= self.num_coefficients)
            step, before = inverse_of(information + np.diag(damping)) @ slope, height(point)
            trials = (
                point + step / 2**i for i in range(MOST_HALVINGS if slope @ step > SETTLED else 0)
            )
            higher = next((x for x in trials if height(x) > before), None)
            if higher is None:
                return Maximum(point, information)
            point = higher
        return None

    def _by_row(self, point: np.ndarray) -> Callable[[Numeric], np.ndarray]:
        """Each row's log likelihood, as a function of a shift in each contrast and parameter."""
        count, linked = len(self.contrasts), point[self.num_coefficients :]
        eta = (
            self.contrasts.T @ point[: self.num_coefficients].reshape(count, -1) @ self.columns
        ).T
        eta += self.known[:, None]

        def shifted(shift: Numeric) -> np.ndarray:
            shift = np.broadcast_to(shift, count + len(linked))
            moved = eta + shift[:count] @ self.contrasts
            parameters = self.family.parameters_of(self.parameters_at(linked + shift[count:]))
            return self.family.log_likelihood(
                moved if moved.shape[1] > 1 else moved[:, 0], parameters, self.response
            )

        return shifted

    def _derivatives(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of the log likelihood, and minus its Hessian."""
        by_row, linked = self._by_row(point), point[self.num_coefficients :]
        noise = self.parameters_at(linked)[self.family.noise] if self.family.noise else self.spread
        in_eta = [STEP * 2 ** np.round(np.log2(noise))] * len(self.contrasts)
        sizes = np.array(in_eta + [STEP] * len(linked))
        designs = [self.columns] * len(in_eta) + [np.ones((1, len(self.known)))] * len(linked)
        steps, middle = np.diag(sizes), by_row(0.0)
        ends = [(by_row(step) - middle, by_row(-step) - middle) for step in steps]
        slope = [
            x @ (self.weights * (up - down)) / (2 * h)
            for x, (up, down), h in zip(designs, ends, sizes, strict=True)
        ]
        blocks: list[list[Any]] = [[None] * len(sizes) for _ in sizes]
        for i, j in itertools.combinations_with_replacement(range(len(sizes)), 2):
            bend = sum(ends[i])
            if i != j:
                both = steps[i] + steps[j]
                bend = (by_row(both) + by_row(-both) - 2 * middle - bend - sum(ends[j])) / 2
            blocks[i][j] = (designs[i] * (self.weights * bend / -(sizes[i] * sizes[j]))) @ designs[
                j
            ].T
            blocks[j][i] = blocks[i][j].T
        return np.hstack(slope), np.block(blocks)


def inverse_of(information: np.ndarray) -> np.ndarray:
    """The inverse of a symmetric matrix, with any negative eigenvalue made positive."""
    scaling = np.outer(*[np.maximum(abs(np.diagonal(information)), FLAT) ** -0.5] * 2)
    # Cholesky's way is several times quicker, and serves unless the matrix is nearly singular.
    root, has_failed = lapack.dpotrf(information * scaling)
    if not has_failed and np.diagonal(root).min() > 1e-4:
        inverse_root = lapack.dtrtri(root)[0]
        return inverse_root @ inverse_root.T * scaling
    sizes, directions = np.linalg.eigh(information * scaling)
    return (directions / np.maximum(abs(sizes), 1e-14)) @ directions.T * scaling
