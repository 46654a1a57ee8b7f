"""What a formula is read into: its response, terms, group terms and offsets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .disguises import warn_of_missing_marks
from .expression import Expression
from .frame import CompleteRows


@dataclass(frozen=True)
class Atom:
    """What the operators of a formula join.

    Attributes:
        kind: "plain", "factor", "offset", "cbind", or the name of a call that makes a term. The
            left side of a formula that has no response is a "name", with no parts.
        parts: the expressions in it.
        options: the keywords of such a call, with their values.
        label: as it was written.
        keywords: the names of the last parts, such as a smooth's "by" or a response's "se".
    """

    kind: str
    parts: tuple[Expression, ...]
    options: tuple[tuple[str, Any], ...] = ()
    label: str = field(default="", compare=False)
    keywords: tuple[str, ...] = ()

    @property
    def named(self) -> dict[str, Expression]:
        """The parts that have a keyword."""
        return dict(zip(self.keywords, self.parts[len(self.bare.parts) :], strict=True))

    @property
    def bare(self) -> Atom:
        """The atom without those."""
        return replace(self, parts=self.parts[: len(self.parts) - len(self.keywords)], keywords=())

    @property
    def columns(self) -> list[str]:
        return [name for part in self.parts for name in part.columns]

    @property
    def minds_margin(self) -> bool:
        return self.kind == "plain" and self.parts[0].minds_margin


Product: TypeAlias = tuple[Atom, ...]
"""The variables of one term. The intercept has none."""


class GroupTerm(NamedTuple):
    """`(effects | grouping)`, for one grouping."""

    effects: list[Product]
    grouping: Product
    is_correlated: bool


class Formula(NamedTuple):
    """A formula's parts. `terms` are in R's order: by number of variables, and then as written."""

    response: Atom
    terms: list[Product]
    groups: list[GroupTerm]
    offsets: list[Atom]

    @property
    def atoms(self) -> list[Atom]:
        """Those on the right side, each once."""
        products = [*self.terms, *(p for g in self.groups for p in (*g.effects, g.grouping))]
        return list(dict.fromkeys([*(atom for p in products for atom in p), *self.offsets]))

    @property
    def is_released(self) -> bool:
        """Whether it was read as a pickle of format 1 means it."""
        return any(part.is_released for part in self.response.parts)

    def fitted(self, rows: CompleteRows, weights: np.ndarray | None = None) -> Formula:
        """A copy whose expressions have learned from these rows, each counted `weights` times."""
        atoms = [self.response, *self.atoms]
        done: dict[Atom, Atom] = {}
        # Those that ask what else is in the model come last, when that is known.
        for atom in sorted(atoms, key=lambda atom: atom.minds_margin):
            lacks_margin = atom.minds_margin and self._lacks_margin(atom, done, rows)
            parts = (
                x.fitted(rows, atom != self.response, weights, lacks_margin) for x in atom.parts
            )
            done[atom] = replace(atom, parts=tuple(parts))
        if not self.is_released:
            _check_marks(atoms, rows)
        return self._map(done.__getitem__)

    def _lacks_margin(self, atom: Atom, fitted: dict[Atom, Atom], rows: CompleteRows) -> bool:
        """Whether in some term, no other term spans what the atom multiplies.

        In `0 + cr(x)` nothing spans the intercept, but in `0 + a + cr(x)` the factor does.
        """

        def spans_constant(other: Atom) -> bool:
            if other.kind != "plain" or other not in fitted:
                return other.kind == "factor"
            column = fitted[other].parts[0].evaluate(rows)
            sums = column.values.reshape(len(rows), -1).astype(float).sum(1)
            return column.levels is not None or (column.values.ndim == 2 and np.allclose(sums, 1))

        def is_spanned(margin: set[Atom], terms: list[Product]) -> bool:
            wider = (set(term) - margin for term in terms if margin <= set(term))
            return any(atom not in more and all(map(spans_constant, more)) for more in wider)

        sides = [self.terms, *(group.effects for group in self.groups)]
        terms = next((side for side in sides if any(atom in term for term in side)), [])
        return not all(is_spanned(set(term) - {atom}, terms) for term in terms if atom in term)

    def stored(self) -> dict[str, Any]:
        """The formula as plain containers and arrays, in which positions stand for the atoms."""
        atoms = [self.response, *self.atoms]
        numbered = self._map({atom: i for i, atom in enumerate(atoms)}.__getitem__)
        return numbered._asdict() | {
            "groups": [group._asdict() for group in numbered.groups],
            "atoms": [vars(a) | {"parts": [dict(vars(x)) for x in a.parts]} for a in atoms],
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Formula:
        """The formula that `stored` made this from. No text is read again."""
        atoms = [
            Atom(**atom | {"parts": tuple(Expression(**part) for part in atom["parts"])})
            for atom in stored["atoms"]
        ]
        numbered = cls(
            response=stored["response"],
            terms=stored["terms"],
            groups=[GroupTerm(**group) for group in stored["groups"]],
            offsets=stored["offsets"],
        )
        return numbered._map(atoms.__getitem__)

    def _map(self, function: Callable[[Any], Any]) -> Formula:
        """The same formula, with `function` of each atom in its place."""

        def each(product: Product) -> Product:
            return tuple(map(function, product))

        return Formula(
            response=function(self.response),
            terms=list(map(each, self.terms)),
            groups=[
                group._replace(
                    effects=list(map(each, group.effects)), grouping=each(group.grouping)
                )
                for group in self.groups
            ],
            offsets=list(map(function, self.offsets)),
        )


def _check_marks(atoms: list[Atom], rows: CompleteRows) -> None:
    """Look for marks of missing values, except in C() and those that an expression names."""
    asked = {name for atom in atoms if atom.kind == "factor" for name in atom.columns}
    labels: dict[str, list[str]] = {}
    for atom in atoms:
        for name in atom.columns:
            labels.setdefault(name, []).append(atom.label)
    for name in (name for name in labels if name not in asked):
        warn_of_missing_marks(name, rows.columns[name], " ".join(labels[name]))
