"""Each layer of the package rests only on those before it."""

import ast
import importlib.util
import re
from collections import Counter
from pathlib import Path

import pytest

import numpyro_lincon as lc

pytestmark = pytest.mark.quick

WINGS = {
    "_base": ". input tracing",
    "_priors": "linalg fields constraints designs distributions handlers polyhedra .",
    "_inference": ". diagnostics checks coordinates sums for_numpyro sampling",
    "_regression": "formula families design terms .",
    "_fit": ". results single batch",
}
"""In order, the folders of each wing. A dot stands for the files that are in no folder."""

LAYERS = [Path(wing, folder) for wing, folders in WINGS.items() for folder in folders.split()]
PACKAGE = Path(lc.__file__).parent


def texts_of(layer):
    return [path.read_text(encoding="utf-8") for path in (PACKAGE / layer).glob("*.py")]


def nodes_of(layer):
    return [node for text in texts_of(layer) for node in ast.walk(ast.parse(text))]


def test_every_folder_is_a_layer():
    assert {path.parent.relative_to(PACKAGE) for path in PACKAGE.glob("*/**/*.py")} <= set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS, ids=str)
def test_a_layer_imports_only_the_interfaces_of_those_before_it(layer):
    allowed = {*LAYERS[: LAYERS.index(layer) + 1]}
    for node in nodes_of(layer):
        if isinstance(node, ast.ImportFrom) and node.level:
            name = "." * node.level + (node.module or "")
            whole = importlib.util.resolve_name(name, ".".join(["package", *layer.parts]))
            target = Path(*whole.split(".")[1:])
            is_file = (PACKAGE / target).with_suffix(".py").exists()
            assert target.parent in (layer, Path("_base")) if is_file else target in allowed, whole
            assert not any(alias.name.startswith("_") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS, ids=str)
def test_a_layer_uses_no_private_attribute_of_another(layer):
    own = set(re.findall(r"(?:def |self\.|\n    )(_\w+)", "".join(texts_of(layer))))
    own |= {"_replace", "_asdict", "_fields", "_make"}
    used = {node.attr for node in nodes_of(layer) if isinstance(node, ast.Attribute)}
    if layer != Path("_base"):
        assert {name for name in used if re.match("_[a-z]", name)} <= own


def test_no_two_classes_share_a_name():
    """A reader could not tell them apart, and nor could an old pickle."""
    names = Counter(x.name for layer in LAYERS for x in nodes_of(layer) if type(x) is ast.ClassDef)
    assert [name for name, count in names.items() if count > 1] == []
