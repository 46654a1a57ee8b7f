"""What a formula is read into: its response, terms, group terms and offsets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .expression import Expression
from .frame import CompleteRows


@dataclass(frozen=True)
class Atom:
    """What the operators of a formula join.

    Attributes:
        kind: "plain", "factor", "offset", "cbind", or the name of a call that makes a term.
        parts: the expressions in it.
        options: the keywords of such a call, with their values.
        label: as it was written.
    """

    kind: str
    parts: tuple[Expression, ...]
    options: tuple[tuple[str, Any], ...] = ()
    label: str = field(default="", compare=False)

    @property
    def columns(self) -> list[str]:
        return [name for part in self.parts for name in part.columns]

    @property
    def pseudocount(self) -> float:
        return float(dict(self.options).get("pseudocount", 0.0))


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

    def fitted(self, rows: CompleteRows, weights: np.ndarray | None = None) -> Formula:
        """A copy whose expressions have learned from these rows, each counted `weights` times."""

        def learn(atom: Atom) -> Atom:
            by_row = atom != self.response
            return replace(atom, parts=tuple(x.fitted(rows, by_row, weights) for x in atom.parts))

        return self._map({atom: learn(atom) for atom in [self.response, *self.atoms]}.__getitem__)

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
