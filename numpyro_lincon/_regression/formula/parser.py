"""Read a formula into its response, terms, group terms and offsets.

Every variable, offset and group term is lifted out and given a number. The operators between those
numbers are then expanded.
"""

from __future__ import annotations

import fnmatch
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from ..._base.input import listing, normalized
from . import lacking, released
from .additions import split_additions
from .expression import Expression, read_expression, read_literal
from .frame import without_padding
from .operators import OPERATORS, Piece, expand
from .parts import Atom, Formula, GroupTerm, Product
from .tokens import Token, call_in, closing, error_at, split, syntax_error, tokenize, written

_FACTOR_CALLS = ("C", "factor", "as.factor")


def read_formula(
    text: str,
    names: Sequence[str],
    weights: str | None = None,
    calls: Collection[str] = ("composition",),
    as_released: bool = False,
) -> Formula:
    """A formula's parts, which are not fitted yet.

    Args:
        text: the formula.
        names: those of the data's columns.
        weights: the column of weights, which a `.` leaves out.
        calls: the names of the calls that make a kind of term, such as "composition".
        as_released: whether to read it as a pickle of format 1 means it.
    """
    reader = _FormulaReader(names, weights, calls, as_released)
    left, tilde, right = reader.sides(text, "y ~ x")
    if not left:
        raise error_at(tilde, "there is nothing to the left of '~'. Write \"y ~ x\".")
    return reader.formula(reader.response(left), right)


def read_right_side(
    text: str,
    names: Sequence[str],
    weights: str | None = None,
    calls: Collection[str] = ("composition",),
    response: Atom | None = None,
) -> Formula:
    """A formula with no response of its own, whose `response.label` is what stands on the left.

    Beside a model's `response` that is a parameter's name, as in "sigma ~ x". Without one it is
    nothing, as in "~ x". The other arguments are those of `read_formula`.
    """
    reader = _FormulaReader(names, weights, calls, as_released=False)
    left, tilde, right = reader.sides(text, "sigma ~ x" if response else "~ x")
    if response is None and left:
        raise error_at(left[0], "a right side alone has nothing before '~'. Write \"~ x\".")
    if response and (len(left) != 1 or left[0].kind not in ("word", "quoted")):
        raise error_at(
            tilde, 'each formula after the first names one parameter. Write "sigma ~ x".'
        )
    reader.observed = response
    return reader.formula(Atom("name", (), label=left[0].text if left else ""), right)


_Lifted: TypeAlias = Atom | list[GroupTerm]


class _FormulaReader:
    """Keeps what was lifted out of one formula, in the order of its numbers.

    Attributes:
        names: each way to name a column, with the name by which it is read.
        observed: the model's response, which is no predictor.
    """

    def __init__(
        self, names: Sequence[str], weights: str | None, calls: Collection[str], as_released: bool
    ) -> None:
        self._calls, self._as_released = calls, as_released
        # A name loses the spaces around it, unless it would then be another's.
        counts = Counter(map(without_padding, set(names)))
        self.names = {name: name for name in names}
        for name in () if as_released else names:
            if (bare := without_padding(name)) and counts[bare] == 1:
                self.names[name] = self.names[bare] = bare
        self._weights = self.names.get(weights or "")
        self.observed: Atom | None = None
        self._lifted: list[_Lifted] = []
        self._places: list[Token] = []
        self._index: dict[Atom, int] = {}

    @property
    def _taken(self) -> set[str | None]:
        """The columns that a `.` or a pattern leaves out."""
        return {self._weights, *(self.observed.columns if self.observed else ())}

    def sides(self, text: str, example: str) -> tuple[list[Token], Token, list[Token]]:
        """What stands before the tilde, the tilde, and what stands after it."""
        if not isinstance(text, str):
            raise TypeError(
                f'`formula` must be text, but got a {type(text).__name__}. Write "{example}".'
            )
        text = normalized(text)
        sides, tildes = split(tokenize(text, self.names), "~")
        if len(tildes) != 1:
            position = tildes[1].start if tildes else 0
            raise syntax_error(
                text, position, f"a formula has exactly one '~'. Write \"{example}\"."
            )
        if not sides[1]:
            problem = f"there is nothing to the right of '~'. Write \"{example}\", or 1 for x."
            raise error_at(tildes[0], problem)
        return sides[0], tildes[0], sides[1]

    def formula(self, left: Atom, right: list[Token]) -> Formula:
        formula = Formula(left, [], [], [])
        for product in self.expand(right, intercept=True):
            special = [x for x in product if not isinstance(x, Atom) or x.kind == "offset"]
            if special and len(product) > 1:
                raise error_at(
                    self._places[self._lifted.index(special[0])],
                    "an offset or a group term cannot be part of an interaction. Add it with '+'.",
                )
            if not special:
                formula.terms.append(tuple(x for x in product if isinstance(x, Atom)))
            elif isinstance(special[0], Atom):
                formula.offsets.append(special[0])
            else:
                formula.groups.extend(special[0])
        if self.observed and any(x.bare.parts == self.observed.bare.parts for x in formula.atoms):
            raise ValueError(
                f"{self.observed.label!r} is the response, and also a predictor. Remove it after "
                "'~'."
            )
        return formula

    def response(self, left: list[Token]) -> Atom:
        """The response, with its additions as named parts and options."""
        tokens, added = split_additions(left)
        atom = self._atom(tokens)
        if atom.kind in ("offset", *self._calls):
            raise error_at(
                tokens[0], f"{atom.kind}() cannot be the response. Move it to the right."
            )
        if trials := added.pop("trials", None):
            atom = self._with_trials(atom, tokens, trials)
        if sigma := added.pop("sigma", None):
            value = self._literal("sigma", sigma)
            if not isinstance(value, bool):
                raise error_at(sigma[0], "sigma is True or False. Write se(s, sigma=True).")
            atom = replace(atom, options=(*atom.options, ("sigma", value)))
        parts = (*atom.parts, *map(self._expression, added.values()))
        self.observed = replace(atom, parts=parts, keywords=tuple(added))
        return self.observed

    def _with_trials(self, atom: Atom, tokens: list[Token], trials: list[Token]) -> Atom:
        """`k | trials(n)` is `cbind(k, n - k)` under the label k."""
        if atom.kind != "plain":
            raise error_at(trials[0], f"{atom.label} gives its own trials. Remove trials().")
        first, second, minus = written(trials), written(tokens), tokenize("()-()")
        failures = self._expression([minus[0], *trials, *minus[1:4], *tokens, minus[4]])
        parts = (*atom.parts, replace(failures, label=f"{first} - {second}"))
        return Atom("cbind", parts, options=(("trials", first),), label=atom.label)

    def expand(self, tokens: list[Token], intercept: bool) -> list[tuple[_Lifted, ...]]:
        """The terms of one side. `intercept` says whether one is implied."""
        pieces = self._pieces(tokens)
        try:
            terms = (released.expand if self._as_released else expand)(pieces, intercept)
        except ValueError as error:
            raise error_at(tokens[0], str(error)) from None
        return sorted((tuple(self._lifted[each] for each in term) for term in terms), key=len)

    def _pieces(self, tokens: list[Token]) -> list[Piece]:
        """The operators and brackets, around the numbers of what was lifted out."""
        if bars := split(tokens, "|", "||")[1]:
            raise error_at(bars[0], "a group term needs brackets of its own. Write (1 | g).")
        pieces: list[Piece] = []
        position = 0
        while position < len(tokens):
            token, operator = tokens[position], str(pieces[-1]) if pieces else "+"
            if token.is_symbol(*OPERATORS):
                is_sign = token.is_symbol("+", "-") and operator in ("+", "-")
                if (operator in OPERATORS and not is_sign) or position == len(tokens) - 1:
                    raise error_at(
                        token, f"{token.text!r} needs a term on each side. Add or remove one."
                    )
                pieces.append(token.text)
                position += 1
                continue
            end = self._end_of_operand(tokens, position, operator)
            following = tokens[end : end + 1]
            if operator in ("^", "**"):
                pieces.append(self._power(token))
            else:
                is_alone = operator in ("+", "-") and all(t.is_symbol("+", "-") for t in following)
                pieces += self._operand(tokens[position:end], is_alone, tokens)
            # R reads `x^2` as `x`, which is never what was meant.
            is_variable = pieces[-1] != ")" and not token.is_symbol("(") and not self._as_released
            if is_variable and any(t.is_symbol("^", "**") for t in following):
                label = written(tokens[position:end])
                raise error_at(
                    following[0], f"a power of one term is that term. Write I({label}^2)."
                )
            position = end
        return pieces

    def _end_of_operand(self, tokens: list[Token], position: int, previous: str) -> int:
        token = tokens[position]
        if token.kind == "string" or (token.kind == "symbol" and not token.is_symbol("(", "{")):
            raise error_at(
                token,
                f"{token.text} cannot stand here. Join terms with + * : or /, put arithmetic in "
                "I(...), and put a column name with symbols in `backticks`.",
            )
        if previous not in OPERATORS:
            raise error_at(
                token, "an operator is missing before this. Add '+', or check the column's name."
            )
        following = tokens[position + 1 : position + 2]
        is_call = token.kind == "word" and any(t.is_symbol("(") for t in following)
        return closing(tokens, position + is_call) + 1

    def _power(self, token: Token) -> str:
        # Beyond ten factors, even two levels of each would make a table of a thousand cells.
        if token.kind != "number" or token.text not in map(str, range(1, 11)):
            raise error_at(
                token, "a power of terms is a whole number up to 10. For arithmetic use I()."
            )
        return token.text

    def _operand(self, tokens: list[Token], is_alone: bool, side: list[Token]) -> list[Piece]:
        first, inner = tokens[0], tokens[1:-1]
        if first.kind == "number":
            if first.text not in ("0", "1") or not is_alone:
                raise error_at(
                    first,
                    "the only numbers among the terms are a lone 0 or 1. Put arithmetic in I(...), "
                    "and a column named by a number in `backticks`.",
                )
            return [first.text]
        if first.kind == "word" and first.text == ".":
            return self._all_others(first, side)
        if first.kind == "symbol" and not inner:
            raise error_at(first, "these brackets are empty. Remove them.")
        if first.is_symbol("("):
            sides, bars = split(inner, "|", "||")
            if bars:
                return [self._lift(self._groups(sides, bars), first)]
            return ["(", *self._pieces(inner), ")"]
        atom = self._atom(inner if first.is_symbol("{") else tokens)
        if atom.kind == "cbind":
            raise error_at(first, "cbind() is only for the response. Add its columns with '+'.")
        return [self._lift(atom, first)]

    def _all_others(self, dot: Token, side: list[Token]) -> list[Piece]:
        taken = self._taken
        for position, token in enumerate(side[:-1]):
            if token.text in self._calls and side[position + 1].is_symbol("("):
                taken.update(self._atom(side[position : closing(side, position + 1) + 1]).columns)
        others = self._columns_but(taken)
        if not others:
            raise error_at(dot, "'.' stands for the other columns, and there are none. Remove it.")
        pieces: list[Piece] = []
        for name in others:
            atom = Atom("plain", (Expression.of_column(name, self._as_released),), label=name)
            pieces += ["+", self._lift(atom, dot)]
        return ["(", *pieces[1:], ")"]

    def _columns_but(self, taken: Collection[str | None]) -> list[str]:
        return [name for name in dict.fromkeys(self.names.values()) if name not in taken]

    def _expression(self, tokens: list[Token]) -> Expression:
        return read_expression(tokens, self.names, self._as_released)

    def _lift(self, lifted: _Lifted, place: Token) -> int:
        index = len(self._lifted)
        if isinstance(lifted, Atom):
            index = self._index.setdefault(lifted, index)
        if index == len(self._lifted):
            self._lifted.append(lifted)
            self._places.append(place)
        return index

    def _groups(self, sides: list[list[Token]], bars: list[Token]) -> list[GroupTerm]:
        if len(bars) > 1 or not all(sides):
            raise error_at(
                bars[-1], "a group term is (effects | grouping). Write (1 | g) or (x | g)."
            )
        effects, groupings = self._inside(sides[0], True), self._inside(sides[1], False)
        if not effects or not groupings or not all(groupings):
            raise error_at(bars[0], "a group term needs an effect and a column. Write (1 | g).")
        return [GroupTerm(effects, grouping, bars[0].text == "|") for grouping in groupings]

    def _inside(self, tokens: list[Token], intercept: bool) -> list[Product]:
        products = []
        for product in self.expand(tokens, intercept):
            atoms = tuple(
                x for x in product if isinstance(x, Atom) and x.kind in ("plain", "factor")
            )
            if len(atoms) < len(product):
                raise error_at(
                    tokens[0],
                    f"a group term cannot hold an offset, {', '.join(self._calls)} or group. "
                    "Move it out.",
                )
            products.append(atoms)
        return products

    def _atom(self, tokens: list[Token]) -> Atom:
        first, label = tokens[0], written(tokens)
        name, _, arguments = call_in(tokens) or ("", first, [])
        if name in lacking.TERMS and not self._as_released:
            raise error_at(first, f"we lack {name}(). {lacking.TERMS[name]}")
        if name not in (*_FACTOR_CALLS, "offset", "cbind", *self._calls):
            return Atom("plain", (self._expression(tokens),), label=label)
        if not all(arguments):
            raise error_at(first, f"{name}() has an empty argument. Name a column there.")
        if name in self._calls:
            return self._call(first, arguments, label)
        if (len(arguments) > 1) != (name == "cbind"):
            hint = "No level is a reference." if name in _FACTOR_CALLS else "Correct the call."
            needs = "two columns or more" if name == "cbind" else "one argument"
            raise error_at(first, f"{name}() takes {needs}, but has {len(arguments)}. {hint}")
        parts = tuple(map(self._expression, arguments))
        return Atom("factor" if name in _FACTOR_CALLS else name, parts, label=label)

    def _call(self, call: Token, arguments: list[list[Token]], label: str) -> Atom:
        """A call that makes a kind of term, which checks its own parts and options."""
        parts: list[Expression] = []
        options: dict[str, Any] = {}
        named: dict[str, Expression] = {}
        for argument in arguments:
            if any(token.is_symbol("=") for token in argument[1:2]):
                name, value = argument[0].text, argument[2:]
                if name in options or (name == "by" and named) or not value:
                    raise error_at(argument[0], f"{name} needs one value. Correct the call.")
                if (call.text, name) == ("s", "by"):
                    named |= self._by(value)
                else:
                    options[name] = self._literal(name, value)
            elif len(argument) == 1 and argument[0].kind == "string":
                parts += (
                    Expression.of_column(name, self._as_released)
                    for name in self._matches(argument[0])
                )
            else:
                parts.append(self._expression(argument))
        return Atom(
            kind=call.text,
            parts=(*dict.fromkeys(parts), *named.values()),
            options=tuple(sorted(options.items())),
            label=label,
            keywords=tuple(named),
        )

    def _by(self, tokens: list[Token]) -> dict[str, Expression]:
        """The part after `by=`. Its keyword is "by", or "by factor" if it stands in C()."""
        is_quoted = len(tokens) == 1 and tokens[0].kind == "string"
        name = tokens[0]._replace(kind="quoted", text=tokens[0].text[1:-1])
        atom = self._atom([name] if is_quoted else tokens)
        if atom.kind not in ("plain", "factor"):
            raise error_at(tokens[0], "by takes a column. Write by=a.")
        return {"by" if atom.kind == "plain" else "by factor": atom.parts[0]}

    def _literal(self, name: str, tokens: list[Token]) -> Any:
        try:
            return read_literal(tokens)
        except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError):
            problem = f"{name} takes a number or text, written out. Correct it."
            raise error_at(tokens[0], problem) from None

    def _matches(self, token: Token) -> list[str]:
        pattern = token.text[1:-1]
        if pattern in self.names:
            return [self.names[pattern]]
        found = [n for n in self._columns_but(self._taken) if fnmatch.fnmatchcase(n, pattern)]
        if not found:
            raise error_at(
                token,
                f"no column matches {pattern!r}, in which case counts. The columns are "
                f"{listing(self._columns_but(()), 12)}.",
            )
        return found
