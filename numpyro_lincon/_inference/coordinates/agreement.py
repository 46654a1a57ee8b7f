"""Check that what a sampler saw is the model that the user wrote.

At a few draws, the sampler's potential less the Jacobian of its coordinates must differ from
NumPyro's own by one constant, and the sites must be those that the model computes.

How much may be put down to rounding is measured, since it depends on what cancels in the model.
Each draw begins a short line of four points. A misread model gives a gap that is smooth along the
line, so the gap's third difference is nearly all rounding.
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from ..._base.arrays import array_module
from ..._base.types import Numeric, Values
from .target import Coordinates, Latents, Target

NUM_DRAWS, LEAST_FAULTS = 8, 2
"""Of this many draws, two must be off. One alone may lie on a jump, or deep in a funnel."""

LINE = np.array([0.0, 0.1, 0.2, 0.3])
"""The points of a line lie these shares of the way from one draw to another."""

HARMLESS = 0.02
"""An error of this size in the log density moves no mean by more than this many sds. A site may
be off by as many of its own."""

ROUNDING_MARGIN = 5.0
"""A gap may be this many third differences, which is about 15 sds of the rounding."""

LAST_DIGITS = 16
"""It may also be this many units in the last place, since a large sum can round alike along a
whole line."""


class Evaluated(NamedTuple):
    """The potential and the sites at the points of the lines, along a first axis."""

    potential: Numeric
    sites: Values


def lines_through(target: Target, positions: Numeric) -> tuple[Numeric, np.ndarray]:
    """The points to compare at, and for each the normals that draw what was integrated out."""
    positions = positions.reshape(-1, target.size)
    draws = positions[np.linspace(0, len(positions) - 1, NUM_DRAWS).astype(int)]
    noise = np.random.default_rng(0).standard_normal((NUM_DRAWS, target.noise_size), target.dtype)

    def lines(x: Numeric) -> Numeric:
        way = array_module(x).roll(x, 1, 0) - x
        points = x[:, None] + LINE.astype(x.dtype)[:, None] * way[:, None]
        return points.reshape(NUM_DRAWS * len(LINE), x.shape[1])

    return lines(draws), lines(noise)


def with_other_last_digits(latents: Latents) -> Latents:
    """The latents, with those of all but the draws themselves rounded up and down in turn.

    The sampler may know a latent more closely than a float can tell it to the model. This makes
    that loss show as rounding, even where a whole line falls on one float.
    """
    rng, turns = np.random.default_rng(0), np.tile([0, 1, -1, 1], NUM_DRAWS)

    def nudged(x: Numeric) -> Numeric:
        signs = np.multiply.outer(turns, rng.choice([-1, 1], x.shape[1:]))
        return x + x * np.finfo(x.dtype).eps * signs.astype(x.dtype)

    return jax.tree.map(nudged, latents)


def disagreements(sampled: Evaluated, latents: Latents, model: Evaluated) -> dict[str, Numeric]:
    """For each site, and under "" for the density, whether the sampler's is not the model's."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        found = {"": _density_differs(sampled.potential, latents.own_potential, model.potential)}
        for name, ours in sampled.sites.items():
            if ours.size:
                found[name] = _site_differs(ours, model.sites[name])
    return found


def evaluated_both_ways(
    target: Target, coordinates: Coordinates, positions: Array
) -> tuple[Evaluated, Latents, Evaluated]:
    """What `disagreements` takes, at a few of `positions`. It is a pure JAX function."""
    staged = target.staged_potential()

    def at(row: tuple[Array, Array]) -> tuple[Evaluated, Latents]:
        sites, latents = target.postprocess(coordinates, *row)
        return Evaluated(staged(staged.constants, coordinates, row[0]), sites), latents

    sampled, latents = lax.map(at, lines_through(target, positions))
    model = Evaluated(*lax.map(target.model_at, with_other_last_digits(latents)))
    return sampled, latents, model


def _by_line(x: Numeric) -> Numeric:
    """Floats with the axes (draws, points of a line, entries)."""
    is_float = x.dtype in (np.float32, np.float64)
    return (x if is_float else x.astype(np.float32)).reshape(NUM_DRAWS, len(LINE), -1)


def _density_differs(potential: Numeric, own: Numeric, model: Numeric) -> Numeric:
    potential, own, model = (_by_line(x)[..., 0] for x in (potential, own, model))
    gap = potential - own - model
    gap = np.where(np.isfinite(gap), gap, np.nan)
    rounding = abs(np.diff(gap, 3)[:, 0])
    size = (abs(potential) + abs(own) + abs(model))[:, 0]
    allowed = HARMLESS + ROUNDING_MARGIN * np.maximum(rounding, np.nanmedian(rounding))
    allowed += LAST_DIGITS * np.finfo(gap.dtype).eps * size
    # Noise can have a small third difference by chance, but seldom keeps to one side as well.
    departure = gap - np.nanmedian(gap[:, 0])
    is_off = (departure.min(1) > allowed) | (departure.max(1) < -allowed)
    is_impossible = (np.isfinite(potential) & ~np.isfinite(model)).all(1)
    return (is_off | is_impossible).sum() >= LEAST_FAULTS


def _site_differs(ours: Numeric, model: Numeric) -> Numeric:
    """What is not finite is left to the verdict, which reports it."""
    ours, model = _by_line(ours), _by_line(model)
    is_finite = np.isfinite(ours) & np.isfinite(model)
    ours, model = np.where(is_finite, ours, 0), np.where(is_finite, model, 0)
    gap = ours - model
    allowed = HARMLESS * model[:, 0].std(0) + ROUNDING_MARGIN * abs(np.diff(gap, 3, 1)).max()
    allowed += LAST_DIGITS * np.finfo(gap.dtype).eps * abs(model).max()
    return (abs(gap[:, 0]) > allowed).any(1).sum() >= LEAST_FAULTS
