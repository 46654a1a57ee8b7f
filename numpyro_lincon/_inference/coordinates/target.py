"""A model's posterior as a function of one flat vector, in coordinates that are fitted to it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.arrays import choose, einsum, matvec, vecmat
from ..._base.tracing import MANY_ROWS, Evaluation, Staged, with_cheap_indexing
from ..._base.types import Numeric, PyTree, Values
from .block import Block, BlockPrior, Curvature
from .diagonals import derivatives, diagonals, projector
from .information import Information, InformationBySite
from .integrated import ReducedResponse, Responses
from .roles import BLOCK_WORK, Roles, assign_roles, gain_of
from .stacking import Stacking
from .terms import NormalMap, SubspaceMap, TermInformation, Terms
from .traced_model import SubspacePrior, TracedModel, deviation_key

BLOCK, SPARE = "(block)", "(spare)"
"""Two parts of the vector that are no site. The spare entry is a standard normal, which gives the
sampler something to move when all else has been integrated out."""

HELPER_SPREAD = 0.25
"""A coefficient is a product of a prior's latents, so these start closer together than the rest."""

PROBED_ENTRIES = 2**15
"""The Hessian takes as many vectors at once as keep the model's arrays within this size."""

LIGHT_ENTRIES = 3000
"""With more latents and observations than this, optimizing the programs beside NUTS pays."""


class Coordinates(NamedTuple):
    """What has been measured of the likelihood.

    `block` is a `Curvature`, a `ReducedResponse` if it is integrated out, or None without a block.
    """

    block: PyTree
    terms: TermInformation


class Latents(NamedTuple):
    """A point, in terms that do not depend on the coordinates.

    Attributes:
        x: the vector, which is read for the scales.
        values: those of the Gaussian sites.
        deviations: their distances from their priors' means, which keep digits that values lose.
        own_potential: what the sampler's potential has beyond that of `Target.model_at`. That is
            the coordinates' Jacobian and the constrained sites' priors, less the law of the noise.
    """

    x: Numeric
    values: Values
    deviations: Values
    own_potential: Numeric


class Refit(NamedTuple):
    """New coordinates, and the chains' positions in them.

    Attributes:
        is_finite: whether they can be used. All coordinates are exact, so a failure costs time.
        plain: a second guess at a first position.
        spread: how far to look around a first position.
        information: the diagonal of the likelihood, for each Gaussian site.
    """

    coordinates: Coordinates
    positions: Numeric
    is_finite: Numeric
    plain: Numeric
    spread: Numeric
    information: InformationBySite


class Target:
    """What NUTS samples. Its methods are pure JAX functions, for one fit or for a batch.

    Args:
        block_work: about how many operations the dense block may add to a gradient.
        for_guide: whether to place the block as if the other terms were integrated out. What the
            coordinates miss costs NUTS only a little time, but biases a guide.

    Attributes:
        stacking: where each latent lies in the vector.
        size: the length of the vector.
        is_fitted: which of its entries are fitted coordinates.
        noise_size: how many standard normals `postprocess` needs, to draw what was integrated out.
        is_adaptive: whether there are any coordinates to fit.
        has_stand_in: whether draws must be accepted by the `remainder`.
        is_light: whether `postprocess` and `refit` take less time to run than to optimize.
        blank: the coordinates before anything is measured.
        is_plain: whether the model is to be run just as it was written, with nothing made quicker.
        first_state: where the chains carry values beside the vector, those that they begin with.
    """

    is_plain = False
    first_state: np.ndarray | None = None

    def __init__(
        self, traced: TracedModel, block_work: float = BLOCK_WORK, for_guide: bool = False
    ) -> None:
        self.traced, self.names = traced, traced.names
        self.roles = roles = self._assign_roles(block_work)
        self.dtype = jnp.result_type(float)
        self._terms = Terms(traced, roles, nests_all=for_guide)
        self._block = block = Block(traced, roles) if roles.block else None
        self._responses = Responses(traced, roles, block) if block and roles.responses else None
        self._sees_past_terms = for_guide and self._can_see_past_terms(block_work)
        self.noise_size = block.size if block and self._responses else 0
        shapes = {name: traced.shapes[name] for name in roles.scales}
        shapes |= {BLOCK: (block.size,)} if block and not self._responses else {}
        shapes |= self._terms.coordinate_shapes
        self.stacking = Stacking(shapes if Stacking(shapes).size else shapes | {SPARE: (1,)})
        self.size = self.stacking.size
        self.is_fitted = self._by_entry({n: n not in roles.scales for n in self.stacking.shapes})
        self.point = jax.ShapeDtypeStruct((self.size,), self.dtype)
        self.is_adaptive, self.has_numbers = bool(roles.gains), traced.has_numbers
        self.has_stand_in = traced.parts.remainder is not None
        self.is_light = self.size + traced.num_observations <= LIGHT_ENTRIES
        first = self._responses or block
        terms = self._terms.blank(block.size if block and not self._responses else 0)
        self.blank = Coordinates(block=first and first.blank(), terms=terms)

    def _assign_roles(self, block_work: float) -> Roles:
        return assign_roles(self.traced, block_work)

    def _can_see_past_terms(self, work: float) -> bool:
        block, plain = self._block, self._terms.plain
        if block is None or self._responses or not plain:
            return False
        follows = self.traced.graph.sources([self._terms.priors[name] for name in plain])
        rows = 2 * sum(self._terms.flat_shapes[name][0] for name in plain)
        return follows.isdisjoint(block.priors) and rows * block.size**2 <= work

    def _curvature(self, run: Evaluation, coordinates: Coordinates) -> Curvature:
        """What the block sees of the likelihood, perhaps with the plain terms integrated out."""
        own, block = coordinates.block, self._block
        if block is None or not self._sees_past_terms:
            return own
        misfits = partial(self._terms.misfits, run, coordinates.terms)
        at_centre, push = jax.linearize(misfits, jnp.zeros(block.size))
        rows = einsum("ij,ik->jk", jax.vmap(push)(jnp.eye(block.size)), block.basis)
        return own._replace(
            factor=jnp.concatenate([own.factor, rows]),
            target=jnp.concatenate([own.target, -at_centre]),
        )

    def _by_entry(self, by_part: dict[str, Numeric]) -> np.ndarray:
        sizes = [math.prod(self.stacking.shapes[name]) for name in by_part]
        return np.repeat(list(by_part.values()), sizes)

    def _runs(self, x: Array) -> tuple[Evaluation, Evaluation]:
        """Two runs of the model at the scales in `x`. The second bypasses the gains."""
        parts, graph = self.stacking.split(x), self.traced.graph
        scales = {name: parts[name] for name in self.roles.scales}
        return Evaluation(graph, scales), Evaluation(graph, scales, self.roles.bypassed)

    def _term_maps(
        self, run: Evaluation, coordinates: Coordinates
    ) -> Iterator[tuple[str, NormalMap | SubspaceMap]]:
        """Each term's map, in a `run` that has the block's values."""
        block, shift = self._block, None
        if block and coordinates.terms.couplings:
            values = block.stacking.join({name: run.input(name) for name in block.priors})
            shift = matvec(block.basis, block.gains(run) * values - coordinates.block.centre)
        return self._terms.maps(run, coordinates.terms, shift)

    def _spare_potential(self, x: Array) -> Array:
        return 0.5 * (self.stacking.split(x).get(SPARE, x[:0]) ** 2).sum()

    def _place_terms(
        self, run: Evaluation, coordinates: Coordinates, x: Array
    ) -> tuple[Values, Numeric]:
        """Give the run each term's value. This returns their deviations and their potential."""
        parts, deviations = self.stacking.split(x), {}
        potential: Numeric = self._spare_potential(x) if SPARE in parts else 0.0
        for name, found in self._term_maps(run, coordinates):
            value, deviations[name], own = found.place(parts[name])
            run.give({name: value})
            potential += own
        return deviations, potential

    def _place_block(
        self, run: Evaluation, prior: BlockPrior, curvature: Curvature, z: Array
    ) -> tuple[Array, Array]:
        deviation, potential = prior.place(curvature, z)
        run.give(prior.values_at(deviation))
        return deviation, potential

    def potential(self, coordinates: Coordinates, x: Array) -> Array:
        """The negative log density of `x`, but for any `remainder`."""
        run, likelihood, potential = self._placed(coordinates, x)
        return sum(run(likelihood).values(), potential).astype(self.dtype)

    def remainder(self, coordinates: Coordinates, x: Array) -> Array:
        """What `potential` lacks, where a stand-in has taken the place of a likelihood."""
        return self._placed(coordinates, x)[0](self.traced.parts.remainder)

    def _placed(self, coordinates: Coordinates, x: Array) -> tuple[Evaluation, PyTree, Array]:
        """A run with the values at `x`, the potentials that it is still to give, and the rest."""
        run, bypassing = self._runs(x)
        likelihood, potential = self.roles.likelihood, jnp.zeros((), self.dtype)
        if self._block and self._responses:
            curvature, potential = self._responses.given_scales(bypassing, coordinates.block)
            potential += self._block.given_scales(run).integrated_potential(curvature)
            likelihood = {n: e for n, e in likelihood.items() if n not in self.roles.responses}
        elif self._block:
            prior, z = self._block.given_scales(run), self.stacking.split(x)[BLOCK]
            potential = self._place_block(run, prior, self._curvature(run, coordinates), z)[1]
        return run, likelihood, potential + self._place_terms(run, coordinates, x)[1]

    def staged_potential(self) -> Staged:
        """`potential`, with the data set apart, and any float argument counted as data."""
        is_long = self.traced.num_observations > MANY_ROWS
        potential = with_cheap_indexing(self.potential) if is_long else self.potential
        return Staged(potential, self.blank, self.point, lifts_numbers=self.has_numbers)

    def postprocess(
        self, coordinates: Coordinates, x: Array, noise: Array
    ) -> tuple[Values, Latents]:
        """The model's own sites at `x`, and its latents."""
        run, bypassing = self._runs(x)
        deviations, own = {}, -0.5 * jnp.sum(noise**2)
        if self._block:
            curvature = self._curvature(run, coordinates)
            if self._responses:
                curvature = self._responses.given_scales(bypassing, coordinates.block)[0]
            prior, z = self._block.given_scales(run), self.stacking.split(x).get(BLOCK, noise)
            deviation, of_block = self._place_block(run, prior, curvature, z)
            deviations, own = self._block.stacking.split(deviation), own + of_block
        of_terms, potential = self._place_terms(run, coordinates, x)
        return self._sites_at(run, x, deviations | of_terms, own + potential)

    def _sites_at(
        self, run: Evaluation, x: Array, deviations: Values, own: Numeric = 0.0
    ) -> tuple[Values, Latents]:
        """The sites and latents, from a run that has every value. `own` has all Gaussian priors."""
        for name, deviation in deviations.items():
            if not isinstance(law := self.traced.parts.priors[name], SubspacePrior):
                own -= run(law).potential(deviation).sum()
        run.give(self._deviation_inputs(deviations))
        values = {name: run.input(name) for name in deviations}
        latents = Latents(x=x, values=values, deviations=deviations, own_potential=own)
        return run(self.traced.parts.sites, with_effects=True), latents

    def _deviation_inputs(self, deviations: Values) -> dict[tuple[str, str], Array]:
        keys = map(deviation_key, self.traced.methods)
        return {key: deviations[key[0]].reshape(self.traced.shapes[key]) for key in keys}

    def model_at(self, latents: Latents) -> tuple[Array, Values]:
        """NumPyro's own potential less any `remainder`, and its sites, from a fresh run."""
        parts = self.stacking.split(latents.x)
        scales: dict[Any, Array] = {name: parts[name] for name in self.roles.scales}
        inputs = scales | latents.values | self._deviation_inputs(latents.deviations)
        potential, sites = self.traced.run_model(inputs)
        if self.has_stand_in:
            potential -= Evaluation(self.traced.graph, inputs)(self.traced.parts.remainder)
        return potential, sites

    def _origin(self, like: Latents) -> tuple[Latents, Array, Array]:
        """The priors' centres, taken in the model's order; a second guess; and their spread."""
        parts, graph = self.traced.parts, self.traced.graph
        run = Evaluation(graph, {})
        zeros = self.stacking.split(jnp.zeros(self.size))
        centres, plain, deviations = dict(zeros), dict(zeros), {}
        spread = {name: zero + HELPER_SPREAD for name, zero in zeros.items()}
        for i, name in enumerate(self.traced.order):
            if name in self.roles.scales:
                # Inside `scan` a prior follows its own site and later ones, which count as zero.
                later = graph.sources(parts.origins[name]) & set(self.traced.order[i:])
                own = run.given({n: np.zeros(self.traced.shapes[n], self.dtype) for n in later})
                centres[name], plain[name], width = own(parts.origins[name])
                spread[name] = width * (HELPER_SPREAD if name in self.names.helpers else 1)
                run.give({name: centres[name]})
                continue
            prior, template = parts.priors[name], like.deviations[name]
            mean = run(prior.mean if isinstance(prior, SubspacePrior) else prior.loc)
            mean = jnp.zeros_like(like.values[name]) + (0 if mean is None else mean)
            value, deviations[name] = mean, jnp.zeros_like(template)
            if name in self.names.starts:
                value = run(
                    parts.starts[name] if name in parts.starts else parts.origins[name].centre
                )
                # A site with two parts, as BYM2 has, begins with it all in the last.
                gap = (
                    (value - mean).reshape(*template.shape[:-1], -1)
                    if template.ndim
                    else value - mean
                )
                deviations[name] = _at_the_end(gap, template)
            run.give({name: value})
        values = {name: run.input(name) for name in deviations}
        latents = like._replace(x=self.stacking.join(centres), values=values, deviations=deviations)
        return latents, self.stacking.join(plain), self.stacking.join(spread)

    def refit(self, centre: Latents, chains: Latents, is_first: Numeric) -> Refit:
        """Measure the likelihood at `centre`, and put `chains` in the new coordinates.

        The first time, both are the origin instead. The coordinates then take no step downhill,
        which from so far away would overshoot.
        """
        origin, plain, spread = self._origin(centre)
        centre, chains = choose(is_first, (origin, origin), (centre, chains))
        coordinates, information = self._measure(centre, is_first)
        is_measured = _is_finite(coordinates)
        if not self._responses:
            coordinates = choose(is_measured, coordinates, self.blank)
        positions = jax.vmap(lambda latents: self._position(coordinates, latents))(chains)
        return Refit(
            coordinates=coordinates,
            positions=jnp.where(is_first, jnp.nan_to_num(positions), positions),
            is_finite=is_measured & _is_finite(positions),
            plain=jnp.where(self.is_fitted, jnp.nan_to_num(positions[0]), plain),
            spread=spread,
            information=information,
        )

    def blank_refit(self, positions: Array) -> Refit:
        """A refit that has the right shapes, and says nothing."""
        row = positions[0]
        return Refit(
            self.blank, positions, is_finite=False, plain=row, spread=row + 1, information={}
        )

    def _position(self, coordinates: Coordinates, latents: Latents) -> Array:
        run, parts = self._runs(latents.x)[0], self.stacking.split(latents.x)
        if self._block and not self._responses:
            deviation = self._block.stacking.join(latents.deviations)
            curvature = self._curvature(run, coordinates)
            parts[BLOCK] = self._block.given_scales(run).coordinates(curvature, deviation)
        run.give(latents.values)
        for name, found in self._term_maps(run, coordinates):
            parts[name] = found.coordinates(latents.deviations[name], parts[name])
        return self.stacking.join(parts)

    def _measure(self, centre: Latents, is_first: Numeric) -> tuple[Coordinates, InformationBySite]:
        run, bypassing = self._runs(centre.x)
        run.give(centre.values)
        point = {n: x * gain_of(run, self.roles.gains[n]) for n, x in centre.values.items()}
        block, terms = self._block, self._terms
        found: Curvature | ReducedResponse | None = None
        information: InformationBySite = {}
        if block and self._responses:
            found = self._responses.reduce(bypassing, block.stacking.join(point))
            seen = self._responses.given_scales(bypassing, found)[0]
            slope = -vecmat(seen.target, seen.factor)
            information = block.information(seen.centre, slope, (seen.factor**2).sum(0))
        directions = block.directions() if block and not self._responses else []
        if not directions and not terms.priors:
            return Coordinates(block=found, terms=self.blank.terms), information

        def potential(values: Values) -> Array:
            return sum(bypassing.given(values)(self.roles.likelihood).values(), jnp.zeros(()))

        slopes, hessian = derivatives(potential, point)
        slopes = choose(is_first, jax.tree.map(jnp.zeros_like, slopes), slopes)
        projectors = {
            name: projector(run(prior.fn.constraint) if isinstance(prior, SubspacePrior) else None)
            for name, prior in terms.priors.items()
        }
        precisions, images = diagonals(
            hessian,
            point,
            projectors,
            [*terms.nest_probes(), *directions],
            at_once=max(1, PROBED_ENTRIES // self.traced.graph.largest_size(self.roles.likelihood)),
        )
        for name, precision in precisions.items():
            score = precision * point[name] - projectors[name](slopes[name])
            flat = terms.flat_shapes[name]
            information[name] = Information(precision.reshape(flat), score.reshape(flat))
        own = {name: information[name] for name in precisions}
        stretches = terms.stretches(run, centre.deviations, own)
        if block is None or not directions:
            of_terms = terms.with_nests(own, point, images, None, stretches)[0]
            return Coordinates(block=found, terms=of_terms), information
        rows = jax.vmap(block.stacking.join)(images)[-block.size :]
        curvature = einsum("ik,jk->ij", rows, block.basis)
        middle, slope = block.stacking.join(point), block.stacking.join(slopes)
        diagonal = (einsum("ij,jk->ik", curvature, block.basis) * block.basis).sum(0)
        information |= block.information(middle, slope, abs(diagonal))
        of_terms, steps = terms.with_nests(own, point, images, curvature.diagonal(), stretches)
        if self._sees_past_terms:
            absorbed, pull = terms.absorbed(of_terms, steps)
            slope, curvature = slope - vecmat(pull, block.basis), curvature - absorbed
        return Coordinates(
            block=block.measure(middle, slope, curvature), terms=of_terms
        ), information


def _at_the_end(gap: Array, template: Array) -> Array:
    if gap.shape == template.shape:
        return gap
    return jnp.zeros_like(template).at[..., -gap.shape[-1] :].set(gap)


def _is_finite(tree: Numeric) -> Array:
    flat = [jnp.ravel(x).astype(float) for x in jax.tree.leaves(tree)]
    return jnp.isfinite(jnp.concatenate([jnp.zeros(1), *flat])).all()
