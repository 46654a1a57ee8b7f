"""Formulas as they were read when pickles had format 1, faults included.

Those pickles hold a formula's text, and draws that belong to what the text meant then. So nothing
here may be corrected: a sum of booleans is their `or`, `&` binds before `>`, `%in%` adds a main
effect, `ns` is `cr`, and no transform knows of weights. formulaic expands the terms and runs the
expressions as Python code, in which each column stands under a name of our own making.
"""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from .frame import CompleteRows
from .operators import Piece
from .splines import Spline, greville_abscissae, warn_if_outside
from .tokens import Token

_WORDS = {word: word for word in ("True", "False", "None", "in", "not", "and", "or", "if", "else")}
_WORDS |= {"TRUE": "True", "FALSE": "False", "pi": "np.pi"}


def _formulaic() -> Any:
    try:
        import formulaic
    except ImportError as error:
        raise ImportError(
            "A model that an earlier release stored needs formulaic: "
            'pip install "numpyro-lincon[formula]".'
        ) from error
    return formulaic


@cache
def _functions() -> dict[str, Any]:
    """What a formula could call, besides anything in `np`."""
    transforms = _formulaic().transforms
    known = {name: transforms.TRANSFORMS[name] for name in ("center", "scale", "poly", "I")}
    plain = "log log2 log10 log1p exp expm1 sqrt abs sin cos tan tanh floor ceil round sign"
    known |= {name: getattr(np, name) for name in f"{plain} mean median min max sum".split()}
    known |= {"np": np, "sd": partial(np.std, ddof=1), "ifelse": np.where, "c": lambda *x: list(x)}
    known |= {"pmin": np.minimum, "pmax": np.maximum}

    def bs(x: np.ndarray, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
        if _state and "extrapolation" not in options:
            warn_if_outside(x, _state["lower_bound"], _state["upper_bound"])
        options = {"extrapolation": "extend", **options}
        return transforms.basis_spline(x, *args, _state=_state, **options)

    def centred(spline: Any) -> Any:
        def call(x: np.ndarray, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
            return spline(x, *args, _state=_state, **{"constraints": "center", **options})

        return transforms.stateful_transform(call)

    natural, cyclic = centred(transforms.TRANSFORMS["cr"]), centred(transforms.TRANSFORMS["cc"])
    splines = {"bs": transforms.stateful_transform(bs), "cr": natural, "ns": natural, "cc": cyclic}
    return known | splines


def expand(pieces: Sequence[Piece], has_intercept: bool) -> list[tuple[int, ...]]:
    """The variables of each term."""
    text = " ".join(f"v{piece}" if isinstance(piece, int) else piece for piece in pieces)
    parser = _formulaic().parser.DefaultFormulaParser(include_intercept=has_intercept)
    terms = parser.get_terms(text).root
    return [tuple(int(f.expr[1:]) for f in term.factors if f.expr != "1") for term in terms]


def read_code(tokens: Sequence[Token], names: Collection[str]) -> tuple[str, tuple[str, ...]]:
    """An expression as Python, and the columns for which `c0`, `c1`, ... stand in it."""
    columns: dict[str, str] = {}

    def stand_in(name: str) -> str:
        return columns.setdefault(name, f"c{len(columns)}")

    def translate(token: Token, following: Token) -> str:
        if token.kind == "quoted":
            return stand_in(token.text)
        if token.kind != "word":
            return "**" if token.is_symbol("^") else token.text
        if following.is_symbol("="):
            return token.text
        if token.text in _WORDS and token.text not in names:
            return _WORDS[token.text]
        if following.is_symbol("("):
            if token.text in _functions() or token.text.startswith(("np.", ".")):
                return token.text
            owner, _, method = token.text.rpartition(".")
            return f"{stand_in(owner)}.{method}"
        is_numpy = token.text.startswith("np.") and token.text not in names
        return token.text if is_numpy else stand_in(token.text)

    pieces = map(translate, tokens, [*tokens[1:], tokens[-1]])
    return ast.unparse(ast.parse(" ".join(pieces), mode="eval")), tuple(columns)


def run(code: str, columns: Sequence[str], state: dict[str, Any], rows: CompleteRows) -> Any:
    """The value of the code. A transform that `state` does not know yet learns from these rows."""
    names = {f"c{i}": rows.columns[name].decoded() for i, name in enumerate(columns)}
    scope = {**_functions(), **state["constants"], **names}
    evaluate = _formulaic().utils.stateful_transforms.stateful_eval
    value = evaluate(code, scope, None, state["transforms"], None)
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, Mapping):
        return np.column_stack([x for key, x in value.items() if not str(key).startswith("__")])
    return value


def learn(code: str, columns: Sequence[str], rows: CompleteRows) -> tuple[str, dict[str, Any]]:
    """The code with a constant in the place of each summary, and what it has learned."""
    constants: dict[str, Any] = {}

    class Freezer(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            self.generic_visit(node)
            trial = {"constants": constants, "transforms": {}}
            value = run(ast.unparse(node), columns, trial, rows)
            is_numeric = isinstance(value, np.ndarray | np.generic | int | float)
            if not is_numeric or np.shape(value)[:1] == (len(rows),):
                return node
            name = f"k{len(constants)}"
            constants[name] = value
            return ast.Name(name, ast.Load())

    code = ast.unparse(Freezer().visit(ast.parse(code, mode="eval")))
    state: dict[str, Any] = {"constants": constants, "transforms": {}}
    width = np.shape(run(code, columns, state, rows))[1:]
    return code, state | {"width": width}


def spline_of(code: str, state: dict[str, Any]) -> Spline | None:
    """What basis the code makes, if it is one call of a spline."""
    call = ast.parse(code, mode="eval").body
    name = getattr(getattr(call, "func", None), "id", "")
    if name != "bs":
        return Spline(function=name) if name in ("ns", "cr", "cc") else None
    # The state is kept under the text of each call, of which the outermost is the longest.
    learned = state["transforms"][max(state["transforms"], key=len)]
    knots = np.array(learned["knots"])
    degree = min(np.sum(knots == knots[0]), np.sum(knots == knots[-1])) - 1
    abscissae = greville_abscissae(knots, int(degree))
    return Spline(function=name, abscissae=abscissae, drops_first=state["width"] < abscissae.shape)
