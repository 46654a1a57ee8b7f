"""Show a model's terms, constraints and priors, with their numbers."""

from __future__ import annotations

import html
import re
from collections.abc import Iterator
from typing import NamedTuple

from .design import Term
from .predictor import LinearPredictor
from .specification import Specification
from .terms import PrintedLine, shown

HEADER = PrintedLine(term="term", shape="shape", constraint="constraint", prior="prior")


class Printout(NamedTuple):
    """A model's formulas, a note on its family and rows, and a line for each site."""

    formulas: list[str]
    note: str
    lines: list[PrintedLine]

    def _formula_lines(self) -> list[str]:
        return [" ".join(text.split()) for text in self.formulas]

    def as_text(self) -> str:
        """A table in plain text."""
        lines = [HEADER, *self.lines]
        widths = [max(len(line[i]) for line in lines) for i in range(len(HEADER))]
        table = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
        return "\n".join([*self._formula_lines(), self.note, "", *table])

    def as_html(self) -> str:
        """A table in HTML, for a notebook."""

        def row(tag: str, line: PrintedLine) -> str:
            cells = (f'<{tag} style="text-align: left">{html.escape(x)}</{tag}>' for x in line)
            return f"<tr>{''.join(cells)}</tr>"

        formulas = "<br>".join(map(html.escape, self._formula_lines()))
        body = "".join(row("td", line) for line in self.lines)
        # Without these classes, a notebook reads what lies between two dollar signs as TeX.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><code>{formulas}</code><br>'
            f"{html.escape(self.note)}</p><table>{row('th', HEADER)}{body}</table></div>"
        )


def _constraint(term: Term, predictor: LinearPredictor) -> str:
    sums = []
    for margin in reversed(term.margins):
        sums.append(":".join(f.label for f in term.cells.factors if f not in margin))
    sums += ["its parts"] * term.sums_to_zero
    if predictor.categories:
        sums.append(predictor.categories.name)
    context = predictor.context
    # Format 1 printed an equation beside each term that it holds.
    firsts = {
        x.text: None if context.resolved.is_format_1 else min(x.weights, key=context.fixed.index)
        for x in reversed(context.restrictions)
    }
    texts = (x.text for x in context.restrictions if term in x.weights)
    tied = list(dict.fromkeys(text for text in texts if firsts[text] in (term, None) or term.kind))
    return "; ".join([f"sums to zero over {' and over '.join(sums)}"] * bool(sums) + tied)


def term_lines(predictor: LinearPredictor) -> Iterator[PrintedLine]:
    """The lines of a predictor's terms and of their scales."""
    for term in predictor.side.terms:
        shape = " x ".join(f"{n:,}" for n in term.shape + predictor.categories_shape)
        line = PrintedLine(term=term.label, shape=shape, constraint=_constraint(term, predictor))
        for described in predictor.prior_of[term].describe(term, line):
            yield _with_prefix(described, term, predictor.prefix)


def _with_prefix(line: PrintedLine, term: Term, prefix: str) -> PrintedLine:
    """The line with the model's names for its site, and for those that its prior mentions."""
    own_site = rf"(?<!\w){re.escape(term.label)}_\w+(?![\w=(])"
    prior = re.sub(own_site, lambda site: prefix + site[0], line.prior) if prefix else line.prior
    return line._replace(term=line.term and prefix + line.term, prior=prior)


def _lines(model: Specification) -> list[PrintedLine]:
    family, lines = model.family, list(term_lines(model.predictor))
    priors = {name: shown(prior) for name, prior in model.parameter_priors.items()}
    if family.replaces_intercept:
        shape, constraint, prior = family.describe_intercept(lines[0].prior, priors, model.response)
        prior = lines[0].prior if family.replaces_intercept in model.side.priors else prior
        lines[0] = PrintedLine(family.replaces_intercept, shape, constraint, prior)
    named = (name for name in priors if not family.parameters[name].is_helper)
    lines += [PrintedLine(term=name, prior=priors[name]) for name in named]
    return lines + [line for x in model.parameter_predictors.values() for line in term_lines(x)]


def printout_of(model: Specification) -> Printout:
    """What a regression shows when it is printed."""
    levels, rows = model.response.levels, f"{len(model.side.rows):,} rows"
    if model.options["weights"]:
        rows += f" that occurred {model.side.weights.sum():,g} times"
    if model.side.rows.num_dropped:
        rows += f", after {model.side.rows.num_dropped:,} with missing values were dropped"
    if model.num_unseen:
        rows += f", without {model.num_unseen:,} of weight zero whose levels never occurred"
    family = f"{model.family.name} family with the {model.family.link.name} link"
    if levels and model.response.kind == "successes":
        family += f", where a success is {levels[1]!r}"
    for name in model.parameter_predictors:
        family += f", and the {model.family.parameters[name].link.name} link for {name}"
    given = model.options["formula"]
    formulas = [given] if isinstance(given, str) else given
    return Printout(formulas=formulas, note=f"{family}; {rows}", lines=_lines(model))
