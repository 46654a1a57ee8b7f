"""Find slips in a model's sites: shapes that broadcast, and values that no fit would move."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from ..._base.input import listing
from ..._base.types import Shape
from .survey import RANDOM, SiteRecord, Survey

FEW_ROWS = 10
"""Two different things, such as rows and classes, may well both number up to this many."""


def check_recordable(survey: Survey) -> None:
    for site in survey.sites:
        if not site.is_sample and site.shape is None:
            raise TypeError(
                f"The deterministic site {site.name!r} must hold one array of numbers, and not a "
                "dict or any other object. Record each array with its own numpyro.deterministic."
            )


def crossed_rows(survey: Survey, shapes: Mapping[str, Shape], is_fit: bool) -> Iterator[str]:
    """A message for each site in which every row meets every other, as (N, 1) and (N,) make them.

    In a fit that is an error if an argument is such a column. Otherwise it may be meant.
    """
    columns = {name: shape for name, shape in shapes.items() if shape[-1:] == (1,)}
    for site in survey.sites:
        if not site.is_sample or site.shape is None:
            continue
        full = np.broadcast_shapes(site.shape, site.law_shape)
        is_factor = full[-1:] == (0,)
        if site.is_observed and not is_factor:
            rows = _repeated_rows(site, full)
        elif is_factor or not is_fit:
            full = full[:-1] if is_factor else full
            is_square = len(full) == 2 and full[0] == full[1] > 2 and len(site.plate_axes) < 2
            rows = full[0] if is_square and (full[0], 1) in columns.values() else None
        else:
            continue
        if rows is None:
            continue
        suspects = [f"`{name}`" for name, shape in columns.items() if shape[-2:] == (rows, 1)]
        is_certain = is_fit and not is_factor and bool(suspects) and rows > FEW_ROWS
        message = f"Site {site.name!r} broadcasts to shape {full}"
        if site.is_observed and not is_factor:
            message += f" from observations of shape {site.shape}, so each counts {rows} times. "
        else:
            message += ", which pairs every row with every other. "
        if suspects:
            message += f"The shape of {' and '.join(suspects)} ends in ({rows}, 1). "
        message += (
            f"Flatten any column of shape ({rows}, 1) with .ravel(). If you mean all the pairs, "
            "broadcast the observations to that shape yourself."
        )
        if is_certain:
            raise ValueError(message)
        yield message


def _repeated_rows(site: SiteRecord, full: Shape) -> int | None:
    """The length of an axis that repeats the observations, if they have an axis of that length."""
    given = (1,) * (len(full) - len(site.shape or ())) + (site.shape or ())
    axes = range(-len(full), 0)
    for repeated in (axis for axis in axes if given[axis] == 1 < full[axis]):
        for own in (axis for axis in axes if given[axis] == full[repeated]):
            is_declared = repeated in site.plate_axes and own in site.plate_axes
            is_weighted = any(_spans(shape, (repeated, own)) for shape in site.weight_shapes)
            if not is_declared and not is_weighted:
                return full[repeated]
    return None


def _spans(shape: Shape, axes: tuple[int, int]) -> bool:
    return all(len(shape) >= -axis and shape[axis] > 1 for axis in axes)


def frozen_values(survey: Survey) -> Iterator[str]:
    """A message for what stays the same in every draw, although its author would not expect so."""
    if survey.unfitted:
        yield (
            f"The numpyro.param sites {listing(list(dict.fromkeys(survey.unfitted)))} are not "
            "fitted: they stay at their initial values. Give each a prior with numpyro.sample, or "
            "fix it on purpose with handlers.substitute."
        )
        return  # A param's initial value may itself be random.
    noisy = [site.name for site in survey.sites if any(x.sources & RANDOM for x in site.parts)]
    if noisy:
        yield (
            f"The sites {listing(noisy)} use numpyro.prng_key(), which gives every draw the same "
            "random numbers. Draw them with numpyro.sample, or after the fit with `predict`. If "
            "they are to stay fixed, pass jax.random.key(0)."
        )
