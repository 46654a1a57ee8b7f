"""Gaussian sites that each have a map of their own, which costs time in proportion to their size.

The likelihood of each is taken to be diagonal. A term whose levels lie within those of a smaller
one explains the same variation, so the smaller is placed as if the larger were integrated out,
and the larger is then placed given it. All are placed given the block.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.arrays import gram, matvec, segment_sum, take, vecmat
from ..._base.tracing import Evaluation
from ..._base.types import Numeric, Shape, Values
from ..._priors.distributions import FittedPrior, FittedTransform
from ..._priors.linalg import narrow
from .information import Information, InformationBySite
from .roles import Roles, gain_of, independent_normals
from .traced_model import LocationScalePrior, NormalPrior, Prior, SubspacePrior, TracedModel

WHOLE_NUMBER = 1e-3
"""How closely a level's coupling must match that of lying in just one parent."""


class Nest(NamedTuple):
    """How one term lies within a smaller one.

    The likelihood sees each level plus `share` times the level `parent` of the smaller term.
    """

    parent: Numeric
    share: Numeric

    def outer(self, of_parent: Array) -> Array:
        return self.share * take(of_parent, self.parent)


class TermInformation(NamedTuple):
    """What the data say of the terms.

    A parent's information leaves out what reaches it through the term nested in it.
    `couplings` say how a term's score falls as the block moves, with a row for each direction.
    `stretches` widen the normal that stands in for a heavy-tailed prior, so that an outlier which
    the data pin down stays where they put it.
    """

    by_site: InformationBySite
    nests: dict[str, Nest]
    couplings: dict[str, Numeric]
    stretches: dict[str, Numeric]

    def given(self, name: str, shift: Array | None) -> tuple[Array, Array]:
        """A term's precision and score, once the block has moved by `shift`."""
        precision, score = self.by_site[name].precision, self.by_site[name].score
        if name in self.couplings:
            score -= vecmat(shift, self.couplings[name]).reshape(score.shape)
        return precision, score


class NormalMap(NamedTuple):
    """The coordinates of independent values, whose deviation is `width` * (u + `centre`)."""

    prior: NormalPrior | LocationScalePrior
    width: Array
    centre: Array

    def place(self, u: Array) -> tuple[Array, Array, Array]:
        """The value, its deviation from the prior's mean, and the negative log density of u."""
        deviation = self.width * (u + self.centre)
        potential = self.prior.potential(deviation) - jnp.log(self.width)
        return self.prior.loc + deviation, deviation, potential.sum()

    def coordinates(self, deviation: Array, u: Array) -> Array:
        return deviation / self.width - self.centre


class SubspaceMap(NamedTuple):
    """The coordinates of a site on a constraint. Directions that move nothing are kept from `u`."""

    prior: FittedPrior

    def place(self, u: Array) -> tuple[Array, Array, Array]:
        transform = self.prior.transform
        return transform(u), transform.place(u).deviation, -self.prior.log_prob(u).sum()

    def coordinates(self, deviation: Array, u: Array) -> Array:
        fitted = self.prior.transform.map
        return fitted.coordinates(deviation) + fitted.spare(u)


class Terms:
    """The sites in `roles.terms`.

    Args:
        nests_all: whether to look for a parent even where the gain is too small to repay NUTS.

    Attributes:
        flat_shapes: their shapes, with a constraint's axes as one.
        plain: those that are one set of independent normals, and reach the likelihood.
        coordinate_shapes: the shapes of their coordinates.
        parents: for each term that may be nested, the next smaller one.
    """

    def __init__(self, traced: TracedModel, roles: Roles, nests_all: bool) -> None:
        self._traced, self._gains = traced, roles.gains
        self.priors = {name: traced.parts.priors[name] for name in roles.terms}
        self.flat_shapes = {name: self._flat_shape(name) for name in roles.terms}
        self._stretched = {
            n: x for n, x in self.priors.items() if isinstance(x, LocationScalePrior)
        }
        used = traced.graph.sources(roles.likelihood)
        self.plain = {
            name: normals
            for name, prior in self.priors.items()
            if (normals := independent_normals(prior, traced.shapes[name])) and name in used
            if traced.graph.sources(prior).isdisjoint(roles.terms)
            if len(self.flat_shapes[name]) == 1
        }
        chain = sorted(self.plain, key=self.flat_shapes.__getitem__)
        self.parents = {
            child: parent
            for parent, child in itertools.pairwise(chain)
            if nests_all or self._can_stand_in(child)
        }
        self._order = list(dict.fromkeys([*chain, *roles.terms]))
        self.coordinate_shapes = self._coordinate_shapes()

    def _can_stand_in(self, name: str) -> bool:
        """Whether a term can take over from its parent, which sums within groups prevent."""
        prior = self.priors[name]
        return not isinstance(prior, SubspacePrior) or prior.fn.constraint.rank <= 1

    def _flat_shape(self, name: str) -> Shape:
        prior, shape = self.priors[name], self._traced.shapes[name]
        if not isinstance(prior, SubspacePrior):
            return shape
        return (*shape[: -prior.fn.constraint.event_dim], prior.fn.constraint.size)

    def blank(self, block_size: int) -> TermInformation:
        """The information of no data, which gives plain non-centring."""
        zeros = {n: np.zeros(s, jnp.result_type(float)) for n, s in self.flat_shapes.items()}
        return TermInformation(
            by_site={name: Information(zero, zero) for name, zero in zeros.items()},
            nests={name: Nest(zeros[name].astype(np.int32), zeros[name]) for name in self.parents},
            couplings={
                n: np.stack([x.ravel()] * block_size) for n, x in zeros.items() if block_size
            },
            stretches={name: zeros[name] + 1 for name in self._stretched},
        )

    def maps(
        self, run: Evaluation, information: TermInformation, shift: Array | None
    ) -> Iterator[tuple[str, NormalMap | SubspaceMap]]:
        """Each term's map. Give `run` a term's value before asking for the next.

        `shift` is the block's distance from where the information was measured.
        """
        totals = {name: information.given(name, shift) for name in information.by_site}
        for child, parent in reversed(self.parents.items()):
            passed = self._passed_up(run, child, *totals[child], information.nests[child])
            totals[parent] = jax.tree.map(jnp.add, totals[parent], passed)
        seen: Values = {}
        for name in self._order:
            precision, score = totals[name]
            outer: Numeric = 0.0
            if name in self.parents:
                outer = information.nests[name].outer(seen[self.parents[name]])
                score = score - precision * outer
            gain = gain_of(run, self._gains[name])
            prior, stretch = run(self.priors[name]), information.stretches.get(name)
            yield name, self._map(name, prior, precision * gain**2, score * gain, stretch)
            if name in self.parents.values():
                seen[name] = (gain * run.input(name)).ravel() + outer

    def misfits(self, run: Evaluation, information: TermInformation, shift: Array) -> Array:
        """Residuals, half of whose squares sum to the `plain` terms' least potential at `shift`."""
        run, rows = run.given({}), []
        seen: Values = {}
        for name, found in itertools.islice(self.maps(run, information, shift), len(self.plain)):
            value, deviation, _ = found.place(jnp.zeros(self.coordinate_shapes[name]))
            run.give({name: value})
            seen[name] = (gain_of(run, self._gains[name]) * value).ravel()
            if name in self.parents:
                seen[name] += information.nests[name].outer(seen[self.parents[name]])
            precision, score = information.given(name, shift)
            scale = jnp.broadcast_to(run(self.plain[name].scale), value.shape).ravel()
            rows += [(precision * seen[name] - score) * _inverse(precision) ** 0.5]
            rows += [deviation.ravel() / scale]
        return jnp.concatenate(rows)

    def _passed_up(
        self, run: Evaluation, child: str, precision: Array, score: Array, nest: Nest
    ) -> tuple[Array, Array]:
        """What a term's likelihood says of its parent, once the term is integrated out."""
        gain, shape = gain_of(run, self._gains[child]), self._traced.shapes[child]
        loc, scale = (jnp.broadcast_to(gain * x, shape).ravel() for x in run(self.plain[child]))
        weight = nest.share / (1 + self._can_stand_in(child) * precision * scale**2)
        both = weight * jnp.stack([nest.share * precision, score - precision * loc])
        precision, score = segment_sum(both, nest.parent, *self.flat_shapes[self.parents[child]])
        return precision, score

    def _map(
        self, name: str, prior: Prior, precision: Array, score: Array, stretch: Array | None
    ) -> NormalMap | SubspaceMap:
        if not isinstance(prior, SubspacePrior):
            scale = prior.scale if stretch is None else prior.scale * stretch
            width = narrow(jnp.asarray(scale), precision)
            return NormalMap(prior, width, width * (score - precision * prior.loc))
        method = self._traced.methods[name]
        kind = "kriging" if method == "kriging" else None
        transform = FittedTransform(prior.fn, precision, score, None, prior.weight, kind)
        return SubspaceMap(FittedPrior(prior.fn, transform, prior.weight, method == "centered"))

    def _coordinate_shapes(self) -> dict[str, Shape]:
        shapes = dict(self.flat_shapes)

        def survey(inputs: list[Array]) -> None:
            run = Evaluation(self._traced.graph, {})
            run.give(dict(zip(self._traced.shapes, inputs, strict=True)))
            for name, found in self.maps(run, jax.tree.map(jnp.asarray, self.blank(0)), None):
                if isinstance(found, SubspaceMap):
                    shapes[name] = found.prior.shape()

        if any(isinstance(prior, SubspacePrior) for prior in self.priors.values()):
            dtype = jnp.result_type(float)
            inputs = [jax.ShapeDtypeStruct(s, dtype) for s in self._traced.shapes.values()]
            jax.eval_shape(survey, inputs)
        return shapes

    def stretches(self, run: Evaluation, deviations: Values, found: InformationBySite) -> Values:
        """The stretches that suit some draws' mean `deviations`. Entries without data get none."""
        return {
            name: jnp.where(found[name].precision > 0, run(prior).stretch(deviations[name]), 1)
            for name, prior in self._stretched.items()
        }

    def nest_probes(self) -> list[dict[str, np.ndarray]]:
        """For each parent, three directions whose images under the Hessian reveal the nesting."""
        return [
            {parent: probe.reshape(self._traced.shapes[parent])}
            for parent in self.parents.values()
            for index in [np.arange(*self.flat_shapes[parent], dtype=float)]
            for probe in (np.ones_like(index), index, np.cos(index))
        ]

    def with_nests(
        self,
        found: InformationBySite,
        centre: Values,
        images: Values,
        of_block: Array | None,
        stretches: Values,
    ) -> tuple[TermInformation, Values]:
        """The information, and how far its maximum lies from `centre`, for each term.

        `found` is diagonal about `centre`, and so is `of_block`, the block's own curvature.

        `images` are those of `nest_probes`, and then of the block's directions, in rows.
        """
        couplings = {
            name: _within(images[name][-len(of_block) :], own.precision, of_block)
            for name, own in found.items()
            if of_block is not None
        }
        nests, precision = {}, {name: x.precision for name, x in found.items()}
        seen = {name: centre[name].reshape(shape) for name, shape in self.flat_shapes.items()}
        pull = {name: x.score - x.precision * seen[name] for name, x in found.items()}
        for i, (child, parent) in enumerate(self.parents.items()):
            coupling, moment, check = images[child][3 * i : 3 * i + 3].reshape(3, -1)
            own, (count,) = found[child], self.flat_shapes[parent]
            index = jnp.nan_to_num(jnp.round(moment / coupling)).clip(0, count - 1)
            is_nested = abs(check - coupling * jnp.cos(index)) < WHOLE_NUMBER * abs(coupling)
            is_nested &= own.precision > 0
            # In a crossed design a few levels meet only one parent, and those are left alone.
            is_nested &= 2 * is_nested.sum() >= (own.precision > 0).sum()
            share = jnp.where(is_nested, coupling / own.precision, 0)
            nests[child] = nest = Nest(parent=index.astype(np.int32), share=share)
            passed = jnp.stack([share * own.precision, own.score - own.precision * seen[child]])
            passed = segment_sum(share * passed, nest.parent, count)
            has_own = precision[parent] - passed[0] > WHOLE_NUMBER * precision[parent]
            precision[parent] = has_own * (precision[parent] - passed[0])
            pull[parent] = has_own * (pull[parent] - passed[1])
            seen[child] += nest.outer(seen[parent])
            if couplings:
                couplings[parent] -= segment_sum(share * couplings[child], nest.parent, count)
                couplings[parent] *= has_own
        by_site = {
            name: Information(h, h * seen[name] + pull[name]) for name, h in precision.items()
        }
        steps = {name: pull[name] * _inverse(h) for name, h in precision.items()}
        return TermInformation(
            by_site=by_site, nests=nests, couplings=couplings, stretches=stretches
        ), steps

    def absorbed(self, information: TermInformation, steps: Values) -> tuple[Array, Array]:
        """The part of the block's curvature and slope that `misfits` accounts for."""
        couplings = jnp.concatenate([information.couplings[name] for name in self.plain], 1)
        precision = jnp.concatenate([information.by_site[name].precision for name in self.plain])
        step = jnp.concatenate([steps[name] for name in self.plain])
        return gram(couplings * _inverse(precision) ** 0.5), -matvec(couplings, step)


def _inverse(precision: Array) -> Array:
    return jnp.where(precision > 0, jnp.reciprocal(precision), 0)


def _within(couplings: Array, precision: Array, of_block: Array) -> Array:
    """Shrink the couplings of a term whose columns overlap, and so answer a move many times."""
    couplings, precision = couplings.reshape(len(of_block), -1), precision.ravel()
    answered = (couplings**2 * _inverse(precision)).sum(1)
    return couplings * jnp.where(answered > abs(of_block), abs(of_block) / answered, 1)[:, None]
