"""Programs that were written against a release keep working.

released.json holds the released signatures, members and sites. Add to it with each release, and
never change or remove an entry.
"""

import inspect
import json
from operator import attrgetter
from pathlib import Path

import pytest

import numpyro_lincon as lc
from tests.helpers import shapes

RELEASED = json.loads((Path(__file__).parent / "released.json").read_text(encoding="utf-8"))
pytestmark = pytest.mark.quick


def parameters(function):
    """Each parameter's name, kind and default, where "required" stands for no default."""

    def default(p):
        if p.default is p.empty:
            return "required"
        return getattr(p.default, "__name__", repr(p.default))

    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p)] for p in found]


def sites(prior):
    graph = lc.Graph.from_edges([(0, 1), (1, 2), (2, 3)], 4)
    structure = {"icar": graph, "bym2": graph, "random_walk": 4}.get(prior, lc.sum_to_zero(4))
    found = shapes(lambda: getattr(lc, prior)("x", structure))
    return {name: list(shape) for name, shape in found.items()}


def members():
    factor = lc.Factor(["a", "b"])
    objects = {
        "Factor": factor,
        "crossed": factor.cross(factor),
        "nested": factor.within(factor),
        "Graph": lc.Graph.from_edges([(0, 1)], 2),
        "LinearConstraint": lc.sum_to_zero(2),
    }
    return {name: [m for m in dir(x) if m[0] != "_"] for name, x in objects.items()}


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_every_released_call_still_binds(name):
    old, new = RELEASED["signatures"][name], parameters(attrgetter(name)(lc))
    by_name = {entry[0]: entry for entry in new}
    for position, (parameter, kind, default) in enumerate(old):
        assert by_name[parameter][1] == kind
        assert default in ("required", by_name[parameter][2])
        assert kind != "POSITIONAL_OR_KEYWORD" or new[position][0] == parameter
    added = by_name.keys() - {entry[0] for entry in old}
    assert all(by_name[p][2] != "required" or "VAR" in by_name[p][1] for p in added)


@pytest.mark.parametrize("prior", RELEASED["sites"])
def test_every_prior_keeps_its_sites(prior):
    assert sites(prior) == RELEASED["sites"][prior]


def test_every_released_member_remains():
    now = members()
    for name, released in RELEASED["members"].items():
        assert set(released) <= set(now[name])
