"""Read an expression, such as `I(x > 0 & smoker)`, into steps, with the precedence that R has."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from .frame import nearest, unknown_column
from .learning import SUMMARIES, TRANSFORMS
from .operations import FUNCTIONS
from .steps import Step
from .tokens import Token, error_at, written

# The operators, from the loosest to the tightest. Python's `%`, `//` and `~` keep their places.
_CHOICE, _OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SPECIAL, _RANGE, _SIGN, _POWER = range(11)
_BINARY = {
    **dict.fromkeys(("|", "||", "or"), (_OR, "|")),
    **dict.fromkeys(("&", "&&", "and"), (_AND, "&")),
    **{symbol: (_COMPARISON, symbol) for symbol in ("==", "!=", "<", "<=", ">", ">=")},
    "in": (_COMPARISON, "%in%"),
    "not": (_COMPARISON, "%in%"),
    **{symbol: (_SUM, symbol) for symbol in "+-"},
    **{symbol: (_PRODUCT, symbol) for symbol in "*/@"},
    "%": (_PRODUCT, "%%"),
    "//": (_PRODUCT, "%/%"),
    **{symbol: (_SPECIAL, symbol) for symbol in ("%%", "%/%", "%in%")},
    ":": (_RANGE, "seq"),
    **dict.fromkeys(("^", "**"), (_POWER, "^")),
}
_UNARY = {
    "!": (_NOT, "!"),
    "not": (_NOT, "!"),
    "~": (_SIGN, "!"),
    "-": (_SIGN, "negative"),
    "+": (_SIGN, "as.numeric"),
}
_CONSTANTS = {
    **dict.fromkeys(("TRUE", "True", "T"), Step("literal", detail="True")),
    **dict.fromkeys(("FALSE", "False", "F"), Step("literal", detail="False")),
    **dict.fromkeys(("NULL", "None"), Step("literal", detail="None")),
    "pi": Step("numpy constant", detail="pi"),
    "Inf": Step("numpy constant", detail="inf"),
    "int": Step("numpy constant", detail="int64"),
    "float": Step("numpy constant", detail="float64"),
}
_CALLS = {*FUNCTIONS, *SUMMARIES, *TRANSFORMS}
_OVER_SEVERAL = {"max": "pmax", "min": "pmin", "sum": "+"}


def read_steps(tokens: Sequence[Token], names: Mapping[str, str]) -> list[Step]:
    """The steps that compute an expression, of which the last gives its value.

    `names` gives the column that each name means.
    """
    reader = _ExpressionReader(tokens, names)
    try:
        reader.expression()
    except RecursionError:
        raise error_at(tokens[0], "this is nested too deeply. Compute it as a column.") from None
    if reader.position < len(tokens):
        raise reader.unexpected()
    return list(reader.steps)


class _ExpressionReader:
    """Climbs through the operators by their precedence. Each method gives a step's position."""

    def __init__(self, tokens: Sequence[Token], names: Mapping[str, str]) -> None:
        self._tokens, self._names = tokens, names
        self.position = 0
        self.steps: dict[Step, int] = {}

    def unexpected(self) -> ValueError:
        token = self._tokens[min(self.position, len(self._tokens) - 1)]
        hint = "To compare, write ==." if token.is_symbol("=") else "Correct it."
        return error_at(token, f"{written(self._tokens):.200} is not an expression. {hint}")

    def expression(self, least: int = _CHOICE, in_subscript: bool = False) -> int:
        """Read on while the operators bind at least as tightly as `least`."""
        left, previous = self._operand(in_subscript), None
        while (symbol := self._peek()) in _BINARY and not (in_subscript and symbol == ":"):
            level, function = _BINARY[symbol]
            if level < least:
                break
            if level == previous == _COMPARISON:
                problem = "comparisons cannot be chained. Write 0 < x & x < 5."
                raise error_at(self._tokens[self.position], problem)
            self.position += 1
            if symbol == "not":
                self._expect("in")
            right = self.expression(_SIGN if level == _POWER else level + 1, in_subscript)
            left, previous = self._add(function, left, right), level
            if symbol == "not":
                left = self._add("!", left)
        if least == _CHOICE and self._accept("if"):
            test = self.expression(_OR)
            self._expect("else")
            return self._add("ifelse", test, left, self.expression())
        return left

    def _peek(self, ahead: int = 0) -> str:
        """The coming symbol or word, or nothing if something else comes."""
        tokens = self._tokens[self.position + ahead : self.position + ahead + 1]
        return tokens[0].text if tokens and tokens[0].kind in ("symbol", "word") else ""

    def _accept(self, text: str) -> bool:
        is_next = self._peek() == text
        self.position += is_next
        return is_next

    def _expect(self, text: str) -> None:
        if not self._accept(text):
            raise self.unexpected()

    def _add(
        self, function: str, *inputs: int, keywords: tuple[str, ...] = (), detail: str = ""
    ) -> int:
        """A step that is written twice is computed once."""
        step = Step(function=function, inputs=inputs, keywords=keywords, detail=detail)
        return self.steps.setdefault(step, len(self.steps))

    def _operand(self, in_subscript: bool) -> int:
        if (symbol := self._peek()) in _UNARY and symbol not in self._names:
            self.position += 1
            level, function = _UNARY[symbol]
            return self._add(function, self.expression(level, in_subscript))
        is_from_r = self._peek() in ("c", "quantile", "range", "seq") and self._peek(1) == "("
        value = self._primary()
        while True:
            if self._peek().startswith(".") and self._peek(1) == "(":
                self.position += 1
                value = self._call("method", self._tokens[self.position - 1].text[1:], value)
            elif self._accept("["):
                if is_from_r:
                    problem = "R counts from 1 here, and Python from 0. Ask for the one value."
                    raise error_at(self._tokens[self.position - 1], problem)
                value = self._add("subscript", value, *self._subscripts())
            else:
                return value

    def _primary(self) -> int:
        if self.position == len(self._tokens):
            raise self.unexpected()
        token = self._tokens[self.position]
        if token.kind == "symbol" and not token.is_symbol("(", "["):
            raise self.unexpected()
        self.position += 1
        if token.is_symbol("["):
            return self._add("list", *self._items("]"))
        if token.is_symbol("("):
            items = self._items(")")
            is_one = len(items) == 1 and not self._tokens[self.position - 2].is_symbol(",")
            return items[0] if is_one else self._add("tuple", *items)
        if token.kind == "string":
            return self._add("literal", detail=repr(token.text[1:-1]))
        if token.kind == "number":
            text = str(int(token.text)) if token.text.isdigit() else token.text
            return self._add("literal", detail=text)
        if token.kind == "word" and self._peek() == "(":
            return self._function(token)
        if token.kind == "word" and token.text not in self._names:
            if token.text in _CONSTANTS:
                return self.steps.setdefault(_CONSTANTS[token.text], len(self.steps))
            if token.text.startswith("np."):
                return self._add("numpy constant", detail=token.text[3:])
            if re.fullmatch("[0-9]+L", token.text):
                return self._add("literal", detail=str(int(token.text[:-1])))
        return self._column(token.text)

    def _column(self, name: str) -> int:
        if name not in self._names:
            raise unknown_column(name, list(dict.fromkeys(self._names.values())))
        return self._add("column", detail=self._names[name])

    def _items(self, closer: str) -> list[int]:
        items = []
        while not self._accept(closer):
            items.append(self.expression())
            if self._peek() != closer:
                self._expect(",")
        return items

    def _subscripts(self) -> list[int]:
        """Python's indices and slices, up to the closing bracket."""
        items: list[int] = []
        while not (items and self._accept("]")):
            if items:
                self._expect(",")
            if self._peek() in (",", "]"):
                raise self.unexpected()
            ends = [self._slice_end()]
            while self._accept(":"):
                ends.append(self._slice_end())
            items.append(self._add("slice", *ends) if len(ends) > 1 else ends[0])
        return items

    def _slice_end(self) -> int:
        if self._peek() in (":", ",", "]"):
            return self._add("literal", detail="None")
        return self.expression(in_subscript=True)

    def _function(self, token: Token) -> int:
        owner, _, method = token.text.rpartition(".")
        if token.text in _CALLS:
            return self._call(token.text)
        if token.text.startswith("np."):
            return self._call("numpy", token.text[3:])
        if owner in self._names:
            return self._call("method", method, self._column(owner))
        guess = nearest(token.text, sorted(_CALLS))
        raise error_at(
            token,
            f"there is no function {token.text!r} to call here.{guess} "
            "Use one from NumPy, as in np.arcsinh(x), or compute it first as a column of `data`.",
        )

    def _call(self, function: str, detail: str = "", *owner: int) -> int:
        self._expect("(")
        has_list = self._peek() in ("[", "c") and self._peek(1) != ","
        inputs, named = list(owner), dict[str, int]()
        while not self._accept(")"):
            if (name := self._peek()) and self._peek(1) == "=" and name not in named:
                self.position += 2
                named[name] = self.expression()
            else:
                inputs.append(self.expression())
            if self._peek() != ")":
                self._expect(",")
        # The rows are complete, so R's na.rm has nothing to remove.
        if function in (*SUMMARIES, "pmax", "pmin"):
            named.pop("na.rm", None)
        if function in _OVER_SEVERAL and len(inputs) > 1 and not named and not has_list:
            total, *others = (self._add(function, each) for each in inputs)
            for other in others:
                total = self._add(_OVER_SEVERAL[function], total, other)
            return total
        return self._add(function, *inputs, *named.values(), keywords=tuple(named), detail=detail)
