"""Cut a formula into words and symbols, so that the names of columns can be taken out of it."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

_LETTER = r"""[^\s~+\-*/:^|()\[\]{},=<>!&%`'"@;#$\\?]"""
_TOKEN = re.compile(
    rf"""(?P<quoted>`[^`]*`)
    |(?P<string>"[^"\\]*"|'[^'\\]*')
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?!{_LETTER}))
    |(?P<word>{_LETTER}+)
    |(?P<symbol>%in%|%/%|%%|&&|\|\||\*\*|//|[=<>!]=|\S)""",
    re.VERBOSE,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}

DEEPEST = 50
"""No real formula nests its brackets deeper, and Python's parser gives up soon after."""


class Token(NamedTuple):
    """`kind` is "quoted", "string", "number", "word" or "symbol". `text` has no backticks."""

    kind: str
    text: str
    start: int
    end: int
    source: str

    def is_symbol(self, *symbols: str) -> bool:
        return self.kind == "symbol" and self.text in symbols


def syntax_error(source: str, position: int, problem: str) -> ValueError:
    """An error that points at a place in the text."""
    first = max(position - 60, 0)
    shown = re.sub(r"\s", " ", source[first : position + 40])
    return ValueError(
        f"Cannot read this at character {position + 1}: {problem}\n"
        f"    {shown}\n    {' ' * (position - first)}^"
    )


def error_at(token: Token, problem: str) -> ValueError:
    return syntax_error(token.source, token.start, problem)


def tokenize(source: str, names: Collection[str] = ()) -> list[Token]:
    """Tokens whose brackets balance. Any of `names` that has spaces in it is one token."""
    spaced = sorted((n for n in names if re.fullmatch(rf"{_LETTER}+(?: +{_LETTER}+)+", n)), key=len)
    phrase = re.compile(rf"(?:{'|'.join(map(re.escape, reversed(spaced)))})(?!{_LETTER})")
    tokens: list[Token] = []
    position = 0
    while found := _TOKEN.search(source, position):
        whole = phrase.match(source, found.start()) if spaced else None
        kind = "quoted" if whole else str(found.lastgroup)
        text = whole[0] if whole else found[0][1:-1] if kind == "quoted" else found[0]
        position = (whole or found).end()
        tokens.append(Token(kind, text, found.start(), position, source))
    _check_brackets(tokens)
    return tokens


def _check_brackets(tokens: list[Token]) -> None:
    opened: list[Token] = []
    for token in tokens:
        if token.is_symbol("`", "'", '"'):
            raise error_at(token, "this quote is never closed. Close it.")
        if token.is_symbol(*_CLOSERS):
            opened.append(token)
            if len(opened) > DEEPEST:
                raise error_at(token, f"the brackets are over {DEEPEST} deep. Remove some.")
        is_closer = token.is_symbol(*_CLOSERS.values())
        if is_closer and (not opened or _CLOSERS[opened.pop().text] != token.text):
            raise error_at(token, f"this {token.text!r} closes nothing. Match the brackets.")
    if opened:
        raise error_at(opened[-1], f"this {opened[-1].text!r} is never closed. Close it.")


def closing(tokens: Sequence[Token], opening: int) -> int:
    """The position of the bracket that closes the one at `opening`."""
    depth = 0
    for position in range(opening, len(tokens)):
        depth += tokens[position].is_symbol(*_CLOSERS)
        depth -= tokens[position].is_symbol(*_CLOSERS.values())
        if not depth:
            break
    return position


def split(tokens: Sequence[Token], *symbols: str) -> tuple[list[list[Token]], list[Token]]:
    """The pieces between those of the symbols that are outside all brackets, and those symbols."""
    pieces: list[list[Token]] = [[]]
    found, position = [], 0
    while position < len(tokens):
        end = closing(tokens, position) + 1
        if tokens[position].is_symbol(*symbols):
            found.append(tokens[position])
            pieces.append([])
        else:
            pieces[-1] += tokens[position:end]
        position = end
    return pieces, found


class WrittenCall(NamedTuple):
    """A call as it was written. `token` is its name's."""

    name: str
    token: Token
    arguments: list[list[Token]]


def call_in(tokens: Sequence[Token]) -> WrittenCall | None:
    """The call that these tokens are, if they are just one."""
    is_call = len(tokens) > 2 and tokens[0].kind == "word" and tokens[1].is_symbol("(")
    if not is_call or closing(tokens, 1) < len(tokens) - 1:
        return None
    return WrittenCall(name=tokens[0].text, token=tokens[0], arguments=split(tokens[2:-1], ",")[0])


def written(tokens: Sequence[Token]) -> str:
    """The text as the user wrote it, on one line. A lone name loses its backticks."""
    if len(tokens) == 1:
        return tokens[0].text
    return re.sub(r"\s*\n\s*", " ", tokens[0].source[tokens[0].start : tokens[-1].end])


def spelling(label: str) -> str:
    """What is the same in all ways of writing one label."""
    return re.sub(r"[\s`]", "", label).replace("**", "^")
