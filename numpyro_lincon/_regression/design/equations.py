"""Read equations in the slopes' labels as A x = b."""

from __future__ import annotations

import ast
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.input import level_name, listing
from ..formula import (
    Token,
    closing,
    error_at,
    nearest,
    normalized,
    spelling,
    split,
    syntax_error,
    tokenize,
    written,
)
from .resolved import Resolved
from .term import Term

CONTRADICTION = 1e-9
"""Equations have no solution if all slopes miss them by this, relative to their sides."""


class Equation(NamedTuple):
    """The sum over some terms of `weights` times their coefficients is `total`."""

    text: str
    weights: dict[Term, np.ndarray]
    total: float


def slope_labels(term: Term) -> list[str]:
    """The labels of a term of slopes, as a summary shows them."""
    index = np.ndindex(term.shape)
    cells = [
        ", ".join(level_name(a.levels[i]) for a, i in zip(term.axes, at, strict=True))
        for at in index
    ]
    return [f"{term.label}[{cell}]" if term.shape else term.label for cell in cells]


def read_equations(given: object, terms: Sequence[Term], resolved: Resolved) -> list[Equation]:
    """Read the user's `constraints`, which are about the slopes among the fixed `terms`."""
    texts = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise TypeError(
            f"`constraints` must be equations as text, but got {given!r:.80}. Write a list such as "
            '["log(labor) + log(capital) = 1"].'
        )
    if not texts:
        return []
    slopes = [term for term in terms if term.is_dense and term.covariates]
    by_label = {term.label: term for term in slopes}

    def read() -> list[dict[str, Any]]:
        equations = list(map(_EquationReader(slopes).equation, map(normalized, texts)))
        _check_solvable(equations, slopes)
        labelled = ({term.label: x for term, x in each.weights.items()} for each in equations)
        return [
            each._asdict() | {"weights": x} for each, x in zip(equations, labelled, strict=True)
        ]

    return [
        Equation(
            text=each["text"],
            weights={by_label[label]: x for label, x in each["weights"].items()},
            total=each["total"],
        )
        for each in resolved.get("equations", read)
    ]


def as_matrix(
    equations: Sequence[Equation], terms: Sequence[Term]
) -> tuple[np.ndarray, np.ndarray]:
    """A and b over the terms' coefficients, with the zero sums of any slopes."""
    rows = [np.hstack([e.weights.get(t, np.zeros(t.size)) for t in terms]) for e in equations]
    totals = [equation.total for equation in equations]
    for term in terms:
        for row in term.zero_sums().toarray() if term.sums_to_zero else ():
            rows.append(np.hstack([row if t is term else np.zeros(t.size) for t in terms]))
            totals.append(0.0)
    return np.reshape(rows, (len(rows), sum(t.size for t in terms))), np.array(totals)


def _check_solvable(equations: list[Equation], terms: list[Term]) -> None:
    A, b = as_matrix(equations, terms)
    sizes = abs(A).max(1)
    A, b = A / sizes[:, None], b / sizes
    columns = abs(A).max(0)
    A = A[:, columns > 0] / columns[columns > 0]
    missed = abs(A @ np.linalg.lstsq(A, b, rcond=1e-12)[0] - b) > CONTRADICTION * abs(b).max()
    if missed.any():
        texts = [
            equation.text
            for equation, is_missed in zip(equations, missed, strict=False)
            if is_missed
        ]
        also = ", with the zero sum of the composition," * bool(missed[len(equations) :].any())
        raise ValueError(
            f"The constraints {listing(texts)}{also} contradict each other: no slopes satisfy them "
            "all. Correct or remove one."
        )


class _EquationReader:
    """Reads each side as a linear form: a weight for each slope, and then a constant."""

    def __init__(self, terms: list[Term]) -> None:
        self._terms = terms
        self._labels = [label for term in terms for label in slope_labels(term)]
        self._exact: dict[str, int] = {}
        start = 0
        for term in terms:
            if term.sums_to_zero and len(term.axes) == 1:
                parts = map(str, term.axes[0].levels)
                self._exact |= {part: i for i, part in enumerate(parts, start)}
            start += term.size
        self._exact |= {label: i for i, label in enumerate(self._labels)}
        # A label may be spaced or ordered in another way, unless that makes it look like another.
        alike = Counter(map(_unordered, self._exact))
        loose = {_unordered(label): i for label, i in self._exact.items()}
        self._positions = {key: i for key, i in loose.items() if alike[key] == 1}

    def equation(self, text: str) -> Equation:
        sides, signs = split(
            tokenize(text, self._labels), "=", "==", "<", ">", "<=", ">=", "!=", ","
        )
        wrong = [sign for sign in signs if not sign.is_symbol("=", "==")] + signs[1:]
        if wrong or not signs or not all(sides):
            raise syntax_error(
                text,
                (wrong or signs)[0].start if signs else len(text),
                'a constraint is one equation, such as "x + z = 1". List each on its own. For a '
                "bound, give the slope a prior such as dist.HalfNormal(1).",
            )
        form = self._side(sides[0]) - self._side(sides[1])
        if not form[:-1].any():
            raise syntax_error(
                text, 0, "no slope is left in this constraint. Correct or remove it."
            )
        ends = np.cumsum([term.size for term in self._terms])[:-1]
        weights = zip(self._terms, np.split(form[:-1], ends), strict=True)
        return Equation(text, {term: w for term, w in weights if w.any()}, float(-form[-1]))

    def _side(self, tokens: list[Token]) -> np.ndarray:
        pieces, position = [], 0
        while position < len(tokens):
            token, end = tokens[position], position + 1
            if token.kind in ("word", "quoted"):
                end = self._end_of_label(tokens, position)
                pieces.append(f"s{self._find(tokens[position:end])}")
            elif token.kind == "number" or token.is_symbol("+", "-", "*", "/", "(", ")"):
                pieces.append(token.text)
            else:
                raise error_at(
                    token, f"{token.text} cannot stand in a linear equation. Use + - * /."
                )
            position = end
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                form = self._linear(ast.parse(" ".join(pieces), mode="eval").body)
        except (SyntaxError, OverflowError):
            form = None
        if form is None or not np.isfinite(form).all():
            raise error_at(
                tokens[0],
                f"{written(tokens)} is not linear in the slopes. Write a sum such as 2*x - z.",
            )
        return form

    def _end_of_label(self, tokens: list[Token], position: int) -> int:
        end = position + 1
        while end < len(tokens) and tokens[end].is_symbol("(", "[", ":"):
            end = closing(tokens, end) + 1 + tokens[end].is_symbol(":")
        return end

    def _find(self, tokens: list[Token]) -> int:
        label = written(tokens)
        if label in self._exact:
            return self._exact[label]
        if _unordered(label) not in self._positions:
            raise error_at(
                tokens[0],
                f"{label!r} is not a slope of the formula.{nearest(label, self._labels)} Equations "
                f"are in the labels of numeric slopes: {listing(self._labels, 12) or 'none'}.",
            )
        return self._positions[_unordered(label)]

    def _linear(self, node: ast.expr) -> np.ndarray:
        """The linear form of some arithmetic, with NaN if it is not linear."""
        form = np.zeros(len(self._labels) + 1)
        # A long sum leans left, and is walked in a loop so that its length does not matter.
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            form += self._linear(node.right) * (1 if isinstance(node.op, ast.Add) else -1)
            node = node.left
        if isinstance(node, ast.Name):
            form[int(node.id[1:])] += 1
        elif isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            form[-1] += node.value
        elif isinstance(node, ast.UnaryOp):
            form += self._linear(node.operand) * (-1 if isinstance(node.op, ast.USub) else 1)
        elif isinstance(node, ast.BinOp):
            left, right = self._linear(node.left), self._linear(node.right)
            if not right[:-1].any():
                form += left * right[-1] if isinstance(node.op, ast.Mult) else left / right[-1]
            else:
                form += right * (
                    left[-1] if isinstance(node.op, ast.Mult) and not left[:-1].any() else np.nan
                )
        else:
            form += np.nan
        return form


def _unordered(label: str) -> str:
    return ":".join(sorted(spelling(label).split(":")))
