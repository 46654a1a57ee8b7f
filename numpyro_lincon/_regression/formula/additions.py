"""Read what is added to a response, as in `y | se(s) + cens(c)` and in `Surv(time, event)`."""

from __future__ import annotations

from . import lacking
from .frame import nearest
from .tokens import Token, WrittenCall, call_in, error_at, split, written

_FORMS = {
    "se": "Write se(s) or se(s, sigma=True), where s holds the standard errors.",
    "cens": 'Write cens(c), where c holds "left", "none" or "right". We lack censoring to an '
    "interval.",
    "trials": "Write trials(n), where n holds the number of trials.",
    "Surv": "Write Surv(time, event) for censoring on the right, or y | cens(c) for either side. "
    "We lack intervals and late entry.",
}


def split_additions(tokens: list[Token]) -> tuple[list[Token], dict[str, list[Token]]]:
    """The response itself, and by name what was added: "se", "sigma", "cens", "event", "trials"."""
    (response, *rest), bars = split(tokens, "|")
    if len(bars) > 1 or not all([response, *rest]):
        raise error_at(bars[-1], "a response takes one '|'. Write y | se(s) + cens(c).")
    added: dict[str, list[Token]] = {}
    if (call := call_in(response)) and call.name == "Surv":
        added = _arguments(call, ("time", "event"))
        response = added.pop("time")
    for piece in split(rest[0], "+")[0] if rest else ():
        call = _addition(piece, bars[0])
        if call.name in added or (call.name == "cens" and "event" in added):
            raise error_at(call.token, f"the response has its {call.name}() already. Keep one.")
        found = _arguments(call, ("x", "sigma") if call.name == "se" else ("x",))
        added |= {call.name: found.pop("x"), **found}
    return response, added


def _addition(tokens: list[Token], bar: Token) -> WrittenCall:
    call, known = call_in(tokens), ("se", "cens", "trials")
    if call and call.name in known:
        return call
    if call and call.name in lacking.ADDITIONS:
        raise error_at(call.token, f"we lack {call.name}(). {lacking.ADDITIONS[call.name]}")
    hint = nearest(call.name, known) if call else " Put a condition in I()."
    raise error_at(
        bar, f"after a response's '|' come se(), cens() or trials(), joined by '+'.{hint}"
    )


def _arguments(call: WrittenCall, names: tuple[str, ...]) -> dict[str, list[Token]]:
    """A call's arguments by name. As in R, those that have none take the names that are left."""
    named = {x[0].text: x[2:] for x in call.arguments if len(x) > 1 and x[1].is_symbol("=")}
    plain = [x for x in call.arguments if not (len(x) > 1 and x[1].is_symbol("="))]
    found = named | dict(zip((name for name in names if name not in named), plain, strict=False))
    is_complete = len(found) == len(call.arguments) and all(found.values())
    if not is_complete or not {names[0]} <= found.keys() <= {*names}:
        given = ", ".join(written(x) for x in call.arguments if x)
        raise error_at(call.token, f"{call.name}() cannot take ({given}). {_FORMS[call.name]}")
    return found
