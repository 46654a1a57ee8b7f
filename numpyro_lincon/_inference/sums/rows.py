"""A likelihood of many rows, as a function of its linear predictor and a few other latents."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from ..._base.tracing import (
    Evaluation,
    HostRun,
    Node,
    Slot,
    affine_form,
    ancestors,
    compiled,
    long_addends,
    long_linear_nodes,
    sum_less,
)
from ..._base.types import Numeric, PyTree
from ..coordinates import Stacking, TracedModel
from .design import RowDesign

MOST_OTHERS = 16
"""Beside the linear predictor, a likelihood may have this many latents, such as a dispersion."""


class RowDerivatives(NamedTuple):
    """The potential at a point, its first two derivatives, and each row's third derivative."""

    value: float
    gradient: np.ndarray
    curvature: sp.csr_array
    third: np.ndarray


def find_predictor(traced: TracedModel, potential: Slot) -> tuple[Slot, list[str]] | None:
    """The first linear array that leaves the fewest latents to the potential, and those latents."""
    names = {node: name for name, node in traced.graph.inputs.items()}

    def others(node: Node) -> list[str]:
        return [names[x] for x in ancestors([potential.variable], {node}) if x in names]

    def count(node: Node) -> int:
        return sum(math.prod(traced.shapes[name]) for name in others(node))

    long = long_linear_nodes(potential.variable)
    best = min(long, key=lambda x: (count(x), x.call and x.call.number), default=None)
    if best is None or count(best) > MOST_OTHERS:
        return None
    steps = (x.primitive for x in ancestors([potential.variable], {best}) if x.sources)
    do_rows_meet = any(x.factorizes or (x.mixes_rows and x.sums_entries) for x in steps)
    return None if do_rows_meet else (Slot(best), others(best))


class RowLikelihood:
    """The potential at a point, which is the design's coefficients and then the other latents.

    Attributes:
        others: those latents, unconstrained.
        start: a first point, at which the others have their priors' centres.
    """

    def __init__(
        self, traced: TracedModel, potential: Slot, predictor: Slot, others: list[str]
    ) -> None:
        self.graph, self._potential, self._predictor = traced.graph, potential, predictor
        self.design = RowDesign(affine_form(predictor.variable, HostRun({})), predictor.shape)
        self.others = [Slot(self.graph.inputs[name]) for name in others]
        self._stacking = Stacking({name: traced.shapes[name] for name in others})
        self._dtype = predictor.variable.aval.dtype
        self._sums = [*map(Slot, long_addends(potential.variable))]
        self._origins = {name: traced.parts.origins.get(name) for name in others}

    def compile(self, pool: ThreadPoolExecutor) -> None:
        """Start on the programs, and find the `start`."""
        zeros = HostRun({x: np.zeros(x.shape, self._dtype) for x in self.graph.inputs.values()})
        centres = [np.zeros(self.design.size)]
        for name, origin in self._origins.items():
            centre = origin.centre if origin else 0.0
            centre = zeros(centre.variable) if isinstance(centre, Slot) else centre
            centres.append(np.broadcast_to(centre, self._stacking.shapes[name]).ravel())
        self.start = np.concatenate(centres)
        # The long sums are taken less their latest values, which keeps their digits.
        self._totals = np.zeros(len(self._sums), self._dtype)
        examples = *self._arguments(self.start), self._totals
        self._derivatives = compiled(pool, self._row_derivatives, *examples)
        self._value = compiled(pool, self._row_potential, *examples)

    def _arguments(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta, others = np.split(point, [self.design.size])
        linear = self.design.times(theta) + self.design.known
        # At exactly zero, a density that is written with `abs` has the wrong derivatives.
        linear[linear == 0] = 1e-20
        return linear.astype(self._dtype), others.astype(self._dtype)

    def _less_totals(self, run: Evaluation, totals: Numeric) -> tuple[Array, list[Array]]:
        addends = [run(Slot(x.variable.inputs[0])) for x in self._sums]
        sums = [sum_less(x, total) for x, total in zip(addends, totals, strict=True)]
        return run.given(dict(zip(self._sums, sums, strict=True)))(self._potential), sums

    def _row_potential(self, linear: Array, others: Array, totals: Array) -> PyTree:
        given = {self._predictor: linear.reshape(self._predictor.shape)}
        run = Evaluation(self.graph, given | self._stacking.split(others))
        return self._less_totals(run, totals)

    def _row_derivatives(self, linear: Array, others: Array, totals: Array) -> PyTree:
        """The rows do not meet, so a derivative along all of them at once gives each its own."""
        slopes = jax.grad(lambda x, others: self._row_potential(x, others, totals)[0], (0, 1))
        ones, zeros = jnp.ones_like(linear), jnp.zeros_like(linear)

        def first_two(x: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: slopes(x, others)[0], (x,), (ones,))

        (first, second), (_, third) = jax.jvp(first_two, (linear,), (ones,))
        if not others.size:
            return first, second, third, others, (zeros[None][:0], jnp.zeros((0, 0)))
        (_, of_others), along = jax.linearize(lambda x: slopes(linear, x), others)
        return first, second, third, of_others, jax.lax.map(along, jnp.eye(others.size))

    def __call__(self, point: np.ndarray) -> float:
        """The potential, less a constant that changes with each call of `derivatives`."""
        return float(self._value(*self._arguments(point), self._totals)[0])

    def derivatives(self, point: np.ndarray) -> RowDerivatives:
        """The potential and its derivatives. The long sums are measured from here on."""
        arguments, design = self._arguments(point), self.design
        sums = self._value(*arguments, np.zeros_like(self._totals))[1]
        self._totals = np.array(sums, self._dtype)
        found = jax.device_get(self._derivatives(*arguments, self._totals))
        first, second, third, of_others, (crossed, among_others) = found
        crossed = np.reshape([design.totals(row) for row in crossed], (-1, design.size))
        blocks = [[design.products(second), crossed.T], [crossed, among_others]]
        return RowDerivatives(
            value=float(self._value(*arguments, self._totals)[0]),
            gradient=np.append(design.totals(first), of_others),
            curvature=sp.block_array([[*map(sp.coo_array, row)] for row in blocks], format="csr"),
            third=third,
        )

    def level_sums(self, third: np.ndarray) -> np.ndarray:
        """The third derivative along each coefficient, and zero for the other latents."""
        return np.append(self.design.totals(third, power=3), np.zeros(self._stacking.size))

    def curvature_trends(self, point: np.ndarray, sds: np.ndarray) -> np.ndarray:
        """For each other latent, the slope in it of the log of each coefficient's curvature.

        It is a difference over that latent's entry of `sds`. The others' own curvature gets zeros.
        """
        linear, others = self._arguments(point)

        def log_squares(at: np.ndarray) -> np.ndarray:
            second = self._derivatives(linear, at.astype(self._dtype), self._totals)[1]
            return np.log(abs(self.design.totals(np.asarray(second), power=2)))

        trends = np.zeros((len(others), len(point)))
        for row, step in zip(trends, np.diag(sds), strict=True):
            change = log_squares(others + step) - log_squares(others - step)
            row[: self.design.size] = np.nan_to_num(change / (2 * step.sum()), posinf=0, neginf=0)
        return trends

    def near(self) -> Slot:
        """Add to the graph the potential with its long sums measured from their latest values."""

        def potential(linear: Array, others: list[Array]) -> Array:
            given = {self._predictor: linear} | dict(zip(self.others, others, strict=True))
            return self._less_totals(Evaluation(self.graph, given), jnp.asarray(self._totals))[0]

        return self.graph.derive(potential, self._predictor, self.others)
