"""Find the form of each argument in which a model runs, changing as few of them as can be."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, TypeAlias, TypeVar

import jax

from ..._base.tracing import forget_conversions
from .arguments import Form, check_alignment, data_in, fault_of, forms_of

T = TypeVar("T")
Choice: TypeAlias = dict[str, Form]

MOST_TRIALS = 40
"""Each trial traces the model as far as its failure, and a faulty model fails them all."""

REMEDIES = {
    "missing values": "Drop those rows, or fill them in.",
    "strings": "Pass codes, such as lc.Factor(labels).codes.",
    "dates or times": (
        "A datetime has no unit: pass numbers, such as (t - t.min()) / np.timedelta64(1, 'D')."
    ),
    "objects that are not numbers": "Pass a rectangular array of numbers.",
}


def choose_forms(arguments: dict[str, Any], run: Callable[[Choice], T]) -> tuple[Choice, T]:
    """A choice with which `run` raises nothing, and what it then returns.

    An argument stays as it is if the model can take it so, since a Series and its array differ in
    their labels and in what `std` and `mean` do.
    """
    as_given = dict.fromkeys(arguments, Form.AS_GIVEN)
    with suppress(Exception):
        return as_given, run(as_given)
    # The fault may not be the model's, but left over from a fit at the other precision.
    forget_conversions()
    results: dict[tuple[Form, ...], T] = {}
    options = {name: forms_of(name, value) for name, value in arguments.items()}
    errors: dict[tuple[Form, ...], Exception | None] = {}

    def works(choice: Choice) -> bool:
        key = tuple(choice.values())
        if key not in errors:
            try:
                results[key] = run(choice)
                errors[key] = None
            except OverflowError:
                raise
            except Exception as error:
                errors[key] = error
        return errors[key] is None

    for choice in _candidates(options):
        needs_jax = any(map(_is_numpy_on_tracer, errors.values()))
        if (needs_jax or Form.JAX not in choice.values()) and works(choice):
            break
        if len(errors) >= MOST_TRIALS:
            raise _explained(errors)
    else:
        raise _explained(errors)
    for name, forms in options.items():
        earlier = ({**choice, name: form} for form in forms[: forms.index(choice[name])])
        choice = next(filter(works, earlier), choice)
    for name in (name for name, form in choice.items() if form is Form.STAND_IN):
        raise _refusal(name, arguments[name]) from next(iter(errors.values()))
    check_alignment({n: x for n, x in arguments.items() if choice[n] is not Form.AS_GIVEN})
    return choice, results[tuple(choice.values())]


def _candidates(options: dict[str, list[Form]]) -> Iterator[Choice]:
    """First each form for all the arguments that have it, and then mixtures."""
    for form in Form:
        yield {
            name: next(x for x in (form, Form.ARRAYS, Form.AS_GIVEN) if x in forms)
            if form is not Form.AS_GIVEN
            else form
            for name, forms in options.items()
        }
    usual = [[form for form in forms if form is not Form.JAX] for forms in options.values()]
    for lists in (usual, options.values()):
        for forms in itertools.islice(itertools.product(*lists), 10 * MOST_TRIALS):
            yield dict(zip(options, forms, strict=True))


def _is_numpy_on_tracer(error: Exception | None) -> bool:
    return isinstance(error, jax.errors.TracerArrayConversionError)


def _explained(errors: dict[tuple[Form, ...], Any]) -> Exception:
    """The model's own error, or advice where that would only speak of tracers."""
    first, *others = errors.values()
    is_about_columns = isinstance(first, TypeError) and any(
        word in str(first) for word in ("pandas", "polars", "Series", "DataFrame")
    )
    if not _is_numpy_on_tracer(first) and not is_about_columns:
        return first
    message = (
        "The model hands a latent value to NumPy, pandas or polars, or a column of theirs to JAX. "
        "Use jnp functions in place of np ones on latents, and wrap in jnp.asarray(...) any column "
        "or array that the model closes over or derives from a frame, including what it observes."
    )
    if others and not _is_numpy_on_tracer(others[0]):
        message += f" With arrays for its arguments, it fails with {others[0]!r:.300}."
    explained = TypeError(message)
    explained.__cause__ = first
    return explained


def _refusal(name: str, value: Any) -> Exception:
    faults = {label: fault for label, x in data_in(name, value) if (fault := fault_of(x))}
    held = "; ".join(f"`{label}` has {fault}" for label, fault in list(faults.items())[:8])
    remedies = " ".join(REMEDIES[fault] for fault in dict.fromkeys(faults.values()))
    return UnusableData(f"The model needs numbers, but {held}. {remedies}")


class UnusableData(TypeError, ValueError):
    """An argument holds strings, dates or missing values where the model needs numbers."""
