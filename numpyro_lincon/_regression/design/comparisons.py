"""Read a linear equation or inequality between labelled numbers, such as `tv >= radio >= 0`."""

from __future__ import annotations

import ast
import re
import warnings
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._base.input import listing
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

SIGNS = {"=": 0, "==": 0, ">": 1, ">=": 1, "<": -1, "<=": -1}
"""For each comparison, the sign that it gives its left side less its right."""


class LinearComparison(NamedTuple):
    """One side less the next. A pattern makes a row for each label that it matches.

    Attributes:
        weights: of shape (rows, labels).
        constants: one for each row.
        sign: 0 for an equation, and otherwise the sign that each row has.
        text: the two sides as they were written, with the comparison between them.
    """

    weights: np.ndarray
    constants: np.ndarray
    sign: int
    text: str


class ComparisonReader:
    """Reads each side as linear forms: rows with a weight for each label, and then a constant.

    Args:
        aliases: further names, each with the position of its label.
        unmatched: labels that can be named, but that no pattern stands for.
    """

    def __init__(
        self, labels: Sequence[str], aliases: Mapping[str, int], unmatched: Collection[str] = ()
    ) -> None:
        self._labels, self._unmatched = list(labels), set(unmatched)
        self._exact = {**aliases, **{label: i for i, label in enumerate(labels)}}

    @cached_property
    def _loose(self) -> dict[str, int]:
        """A label may be spaced or ordered in another way, unless it then looks like another."""
        alike = Counter(map(_unordered, self._exact))
        loose = {_unordered(label): i for label, i in self._exact.items()}
        return {key: i for key, i in loose.items() if alike[key] == 1}

    def read(self, text: str) -> list[LinearComparison]:
        """The comparisons in a chain of them."""
        text = normalized(text)
        sides, signs = split(tokenize(text, self._labels), *SIGNS, "!=", ",")
        wrong = [sign for sign in signs if sign.text not in SIGNS]
        if wrong or not signs or not all(sides):
            raise syntax_error(
                text,
                (wrong or signs)[0].start if signs else len(text),
                'this must compare sums by =, <= or >=, as in "x + z = 1" or "x >= z >= 0". List '
                "each such chain on its own.",
            )
        forms, found = list(map(self._side, sides)), []
        for i, sign in enumerate(signs):
            form = _sum(forms[i], -forms[i + 1])
            if not np.isfinite(form).all():
                raise error_at(sign, "there is a pattern on each side of this. Put one in sum().")
            # A label that a pattern compares with itself says nothing.
            form = form[form.any(1)] if len(form) > 1 else form
            if not form[:, :-1].any(1).all():
                raise error_at(sign, "no coefficient is left in this. Correct or remove it.")
            found.append(
                LinearComparison(
                    weights=form[:, :-1],
                    constants=form[:, -1],
                    sign=SIGNS[sign.text],
                    text=written([*sides[i], *sides[i + 1]]),
                )
            )
        return found

    def _side(self, tokens: list[Token]) -> np.ndarray:
        pieces: list[str] = []
        operands: list[list[int]] = []
        position = 0
        while position < len(tokens):
            token, end = tokens[position], position + 1
            is_operand_due = not pieces or pieces[-1] in "+-*/("
            is_group = any(x.is_symbol("|") for x in tokens[end : end + 1])
            if token.text == "sum" and self._is_sum(tokens, position):
                pieces.append("sum")
            elif (
                token.kind in ("word", "quoted")
                or is_group
                or (token.is_symbol("*") and is_operand_due)
            ):
                end, positions = self._operand(tokens, position)
                pieces.append(f"s{len(operands)}")
                operands.append(positions)
            elif token.kind == "number" or token.is_symbol("+", "-", "*", "/", "(", ")"):
                pieces.append(token.text)
            else:
                raise error_at(token, f"{token.text} cannot stand in a linear sum. Use + - * /.")
            position = end
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                form = self._linear(ast.parse(" ".join(pieces), mode="eval").body, operands)
        except (SyntaxError, OverflowError):
            form = None
        if form is None or not np.isfinite(form).all():
            raise error_at(
                tokens[0],
                f"{written(tokens)} is not linear in the coefficients, or holds two patterns "
                "outside sum(). Write a sum such as 2*x - z.",
            )
        return form

    def _is_sum(self, tokens: list[Token], position: int) -> bool:
        label = written(tokens[position : _end_of_label(tokens, position)])
        return label.startswith("sum(") and label not in self._exact

    def _operand(self, tokens: list[Token], position: int) -> tuple[int, list[int]]:
        """Where a label or a pattern ends, and the positions of the labels that it stands for."""
        end = _end_of_label(tokens, position)
        label = written(tokens[position:end])
        known = self._exact[label] if label in self._exact else self._loose.get(_unordered(label))
        star, after = tokens[end : end + 1], tokens[end + 1 : end + 2]
        is_open = any(x.is_symbol("*") for x in star) and not any(
            x.kind != "symbol" or x.is_symbol("(") or (x.start == star[0].end and x.text in "+-")
            for x in after
        )
        if known is not None and not is_open:
            return end, [known]
        while end < len(tokens) and tokens[end].start == tokens[end - 1].end:
            if tokens[end].kind == "symbol" and not tokens[end].is_symbol("*", ":", "[", "("):
                break
            end = closing(tokens, end) + 1
        pattern = written(tokens[position:end])
        if "*" not in pattern:
            raise error_at(
                tokens[position],
                f"{label!r} is no coefficient.{nearest(label, self._labels)} Use the labels that "
                f"the summary prints: {listing(self._labels, 12) or 'none'}.",
            )
        rule = re.compile(".*".join(map(re.escape, pattern.split("*"))))
        # A pattern takes in the levels of factors only if it has brackets.
        names = (name for name in self._exact if ("[" in name) == ("[" in pattern))
        matched = set(filter(rule.fullmatch, names)) - self._unmatched
        matches = sorted({self._exact[name] for name in matched})
        if not matches:
            raise error_at(
                tokens[position],
                f"no coefficient matches {pattern!r}, in which case counts. Their labels are "
                f"{listing(self._labels, 12) or 'none'}.",
            )
        return end, matches

    def _linear(self, node: ast.expr, operands: list[list[int]]) -> np.ndarray:
        """The linear forms of some arithmetic, with NaN if it is not linear."""
        total = np.zeros((1, len(self._labels) + 1))
        # A long sum leans left, and is walked in a loop so that its length does not matter.
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            sign = 1 if isinstance(node.op, ast.Add) else -1
            total, node = _sum(total, sign * self._linear(node.right, operands)), node.left
        form = np.full_like(total[:1], np.nan)
        if isinstance(node, ast.Name) and node.id != "sum":
            form = 1.0 * np.equal.outer(operands[int(node.id[1:])], np.arange(total.shape[1]))
        elif isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            form = np.append(np.zeros(len(self._labels)), node.value)[None]
        elif isinstance(node, ast.UnaryOp):
            form = self._linear(node.operand, operands) * (
                -1 if isinstance(node.op, ast.USub) else 1
            )
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "sum" and len(node.args) == 1:
            form = self._linear(node.args[0], operands).sum(0, keepdims=True)
        elif isinstance(node, ast.BinOp):
            left, right = self._linear(node.left, operands), self._linear(node.right, operands)
            if not right[:, :-1].any() and isinstance(node.op, ast.Mult | ast.Div):
                form = left * right[0, -1] if isinstance(node.op, ast.Mult) else left / right[0, -1]
            elif not left[:, :-1].any() and isinstance(node.op, ast.Mult):
                form = right * left[0, -1]
        return _sum(total, form)


def _sum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The sum of two forms. It is NaN if both have several rows, which nothing pairs up."""
    return first + second if 1 in (len(first), len(second)) else np.nan * first


def _end_of_label(tokens: list[Token], position: int) -> int:
    """Where a label such as `x:a[p]`, `1|g[10]` or `s(x)_tau` ends."""
    end = position + 1
    while end < len(tokens):
        is_suffix = tokens[end].kind == "word" and tokens[end].start == tokens[end - 1].end
        if not is_suffix and not tokens[end].is_symbol("(", "[", ":", "|"):
            break
        end = closing(tokens, end) + 1 + tokens[end].is_symbol(":", "|")
    return min(end, len(tokens))


def _unordered(label: str) -> str:
    return ":".join(sorted(spelling(label).split(":")))
