"""Show a model's terms, constraints and priors, with their numbers."""

from __future__ import annotations

import html
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpyro.distributions import Distribution, Exponential

from .._base.types import Arguments
from .._priors.handlers import unwrap
from .arithmetic import categories_shape
from .groups import GroupEffects
from .predictor import Predictor
from .priors import LatentOption, OwnSite, structure_of, unwrapped
from .terms import Term

Line = tuple[str, str, str, str]
HEADER = ("term", "shape", "constraint", "prior")


def _shown(value: Any) -> str:
    if isinstance(value, LatentOption):
        own = f"{value.name} ~ {_shown(value.prior)}"
        return own if value.prior else f"{_shown(value.factor)} * {value.name}".removeprefix("1 * ")
    if isinstance(value, Distribution):
        law = unwrap(value)
        if isinstance(law, Exponential):
            return f"Exponential(mean {_shown(1 / np.asarray(law.rate))})"
        known = [name for name in law.arg_constraints if hasattr(law, name)]
        parts = [getattr(law, name) for name in known] or [getattr(law, "base_dist", "")]
        return f"{type(law).__name__}({', '.join(map(_shown, parts))})"
    if isinstance(value, bool | str) or np.asarray(value).dtype.kind not in "iuf":
        return f"{value!s:.60}"
    numbers = np.asarray(value, float)
    ends = [
        f"{x:,.0f}" if 1e3 <= abs(x) < 1e9 else f"{x + 0:.3g}"
        for x in (numbers.min(), numbers.max())
    ]
    return " to ".join(dict.fromkeys(ends))


def _constraint(term: Term, predictor: Predictor) -> str:
    sums = []
    for margin in reversed(term.margins):
        sums.append(":".join(f.label for f in term.cells.factors if f not in margin))
    sums += ["its parts"] * term.is_composition
    if predictor.structure.categories:
        sums.append(predictor.structure.categories.name)
    tied = [e.text for e in predictor.assignment.equations if term in e.weights]
    return "; ".join([f"sums to zero over {' and over '.join(sums)}"] * bool(sums) + tied)


def _own_prior(site: OwnSite) -> str:
    if isinstance(site.prior, Distribution):
        return _shown(site.prior)
    function, given = unwrapped(site.prior)
    options = ", ".join(f"{key}={_shown(x)}" for key, x in (given | site.options).items())
    text = f"{getattr(function, '__name__', type(function).__name__)}({options})"
    if site.trend:
        text += f" + a trend ~ Normal(0, {_shown(site.trend[1])})"
    if site.name == "slopes":
        text += " on all slopes" + ", per sd of each column" * (site.units is not None)
    return text


def _group_lines(group: GroupEffects) -> Iterator[Line]:
    where = " at the columns' means" * group.is_centred
    for term in group.terms:
        is_first = any(lower is term for t in group.terms for lower, _ in group.centrings[t].shifts)
        yield f"{term.label}_tau", "", "", _shown(group.sd_priors[term]) + where * is_first
    if group.corr_site:
        yield group.corr_site, "", "", f"LKJ({_shown(group.concentration)}){where}"


def _lines(predictor: Predictor) -> Iterator[Line]:
    structure, ridges = predictor.structure, predictor.assignment.ridges
    sites = {term: site for site in predictor.sites for term in site.terms}
    groups = {term: group for group in predictor.groups for term in group.terms}
    shifted = {lower for centring in predictor.centrings.values() for lower, _ in centring.shifts}
    for term in structure.terms:
        constraint, label = _constraint(term, predictor), term.label
        shape = term.shape + categories_shape(structure.categories)
        if term in ridges:
            prior = f"Normal({_shown(ridges[term][0])}, {_shown(ridges[term][1])})"
            prior += " at the columns' means" * (term in shifted)
        elif term in sites:
            prior = _own_prior(sites[term])
            if structure_of(sites[term].prior) != "constraint":
                constraint = "the zero sums of its prior"
        else:
            prior = f"Normal(0, {label}_tau)"
        if predictor.is_ordinal and term is structure.fixed[0]:
            label, shape, constraint = (
                "cutpoints",
                (len(structure.response.levels or ()) - 1,),
                "increasing",
            )
            prior = f"gaps ~ {_shown(predictor.gaps_prior())}, minus their mean ~ {prior}"
        yield label, " x ".join(f"{size:,}" for size in shape), constraint, prior
        if term in groups and term is groups[term].terms[-1]:
            yield from _group_lines(groups[term])
    for name, law in predictor.parameters.items():
        yield name, "", "", _shown(law)


def _headlines(predictor: Predictor, options: Arguments) -> list[str]:
    structure = predictor.structure
    levels, rows = structure.response.levels, f"{len(structure.rows):,} rows"
    if options["weights"]:
        rows += f" that occurred {structure.weights.sum():,g} times"
    if structure.num_dropped:
        rows += f", after {structure.num_dropped:,} with missing values were dropped"
    family = f"{options['family']} family with the {structure.family.link} link"
    if levels and structure.response.kind == "successes":
        family += f", where a success is {levels[1]!r}"
    return [" ".join(options["formula"].split()), f"{family}; {rows}"]


def as_text(predictor: Predictor, options: Arguments) -> str:
    lines = [HEADER, *_lines(predictor)]
    widths = [max(len(line[i]) for line in lines) for i in range(len(HEADER))]
    table = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
    return "\n".join([*_headlines(predictor, options), "", *table])


def as_html(predictor: Predictor, options: Arguments) -> str:
    def row(tag: str, line: Line) -> str:
        cells = (f'<{tag} style="text-align: left">{html.escape(x)}</{tag}>' for x in line)
        return f"<tr>{''.join(cells)}</tr>"

    formula, family = map(html.escape, _headlines(predictor, options))
    body = "".join(row("td", line) for line in _lines(predictor))
    # Without these classes, a notebook reads what lies between two dollar signs as TeX.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><code>{formula}</code><br>{family}</p>'
        f"<table>{row('th', HEADER)}{body}</table></div>"
    )
