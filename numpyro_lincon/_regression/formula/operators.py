"""Expand the operators between terms, such as `a * (b + c)`, as R's `terms` does."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import TypeAlias

MOST_TERMS = 10_000
"""A formula that expands to more is a slip, such as a high power of `.`, and would never end."""

Piece: TypeAlias = str | int
"""An operator, a bracket, a number as text, or the position of a variable."""

_Terms: TypeAlias = dict[frozenset[int], tuple[int, ...]]
_LEVELS = {"+": 0, "-": 0, "*": 1, "/": 1, "%in%": 2, ":": 3, "^": 4, "**": 4}

OPERATORS = tuple(_LEVELS)


def expand(pieces: Sequence[Piece], has_intercept: bool) -> list[tuple[int, ...]]:
    """The variables of each term, in the order in which the terms arise.

    `has_intercept` says whether one is implied. A `ValueError` says what is wrong, but not where.
    """
    expansion = _Expansion(pieces, has_intercept)
    terms = expansion.terms(0, is_removed=False)
    return [*[()] * expansion.has_intercept, *terms.values()]


class _Expansion:
    """Reads the pieces from left to right. As in R, the last 0 or 1 counts, however deep it is."""

    def __init__(self, pieces: Sequence[Piece], has_intercept: bool) -> None:
        self._ahead = list(reversed(pieces))
        self.has_intercept = has_intercept

    def terms(self, least: int, is_removed: bool) -> _Terms:
        """Read on while the operators bind at least as tightly as `least`."""
        left = self._operand(is_removed)
        while self._ahead and (level := _LEVELS.get(str(self._ahead[-1]), -1)) >= least:
            symbol = self._ahead.pop()
            if symbol in ("^", "**"):
                base = left
                for _ in range(int(self._ahead.pop()) - 1):
                    left = _joined({}, _crossed(left.values(), base.values()))
            else:
                right = self.terms(level + 1, is_removed != (symbol == "-"))
                left = _combined(str(symbol), left, right)
        return left

    def _operand(self, is_removed: bool) -> _Terms:
        piece, is_negative = self._ahead.pop(), False
        while piece in ("+", "-"):
            is_negative, is_removed = is_negative or piece == "-", is_removed != (piece == "-")
            piece = self._ahead.pop()
        terms: _Terms = {}
        if piece == "(":
            terms = self.terms(0, is_removed)
            self._ahead.pop()
        elif isinstance(piece, int):
            terms = _joined({}, [(piece,)])
        else:
            self.has_intercept = (piece == "1") != is_removed
        return {} if is_negative else terms


def _combined(symbol: str, left: _Terms, right: _Terms) -> _Terms:
    """The terms of `left symbol right`. `left` is changed in place, so a long sum is quick."""
    ours, theirs = left.values(), right.values()
    if symbol == "+":
        return _joined(left, theirs)
    if symbol == "-":
        return {key: term for key, term in left.items() if key not in right}
    if symbol == ":":
        return _joined({}, _crossed(ours, theirs))
    if symbol in ("*", "/") and not left:
        # R would drop the terms on the right too, without a word.
        raise ValueError(f"no term is left before a {symbol!r}. Remove that part.")
    if symbol == "*":
        return _joined({}, itertools.chain(ours, theirs, _crossed(ours, theirs)))
    if symbol == "/":
        return _joined(left, _crossed([tuple(itertools.chain(*ours))], theirs))
    return _joined({}, _crossed([tuple(itertools.chain(*theirs))], ours))


def _crossed(
    left: Iterable[tuple[int, ...]], right: Iterable[tuple[int, ...]]
) -> Iterable[tuple[int, ...]]:
    return (first + second for first, second in itertools.product(left, right))


def _joined(terms: _Terms, others: Iterable[tuple[int, ...]]) -> _Terms:
    """Add the terms that are new, and stop as soon as there are too many, or too many repeats."""
    for count, term in enumerate(others):
        if (key := frozenset(term)) not in terms:
            terms[key] = tuple(dict.fromkeys(term))
        if len(terms) > MOST_TERMS or count > 100 * MOST_TERMS:
            raise ValueError(f"this makes over {MOST_TERMS:,} terms. Write fewer interactions.")
    return terms
