"""Every way to give a map leads to one graph, and labels keep it in step with the data."""

import gzip
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp

import numpyro_lincon as lc
from numpyro_lincon._priors.handlers.naming import SiteNames
from tests.helpers import shapes

NAMES = ["west", "east", "isle", "north"]
EDGES = [("east", "west"), ("north", "east")]
LISTS = {"west": ["east"], "east": ["north", "west"], "isle": [], "north": ["east"]}
W = np.array([[0, 1, 0, 0], [1, 0, 0, 1], [0, 0, 0, 0], [0, 1, 0, 0]])
TABLE = pd.DataFrame(W, NAMES, NAMES)
GRAPH = lc.Graph.from_edges(EDGES, levels=NAMES)
TEXT = "4\n1 1 2\n2 2 1 4\n3 0\n4 1 2\n"


def from_networkx():
    nx = pytest.importorskip("networkx")
    return lc.Graph.from_neighbors(nx.Graph(LISTS))


def like_libpysal(weight=lambda ends: 1.0):
    """libpysal's W, whose `id_order` need not be that of its mappings."""
    lists = dict(sorted(LISTS.items()))
    weights = {name: [weight(ends)] * len(ends) for name, ends in lists.items()}
    return SimpleNamespace(neighbors=lists, weights=weights, id_order=NAMES)


BUILDERS = {
    "edges in an array": lambda: lc.Graph.from_edges(np.array(EDGES), levels=np.array(NAMES)),
    "edges in pandas": lambda: lc.Graph.from_edges(pd.DataFrame(EDGES), levels=NAMES),
    "edges in polars": lambda: lc.Graph.from_edges(pl.DataFrame(EDGES, orient="row"), levels=NAMES),
    "edges in sets": lambda: lc.Graph.from_edges(set(map(frozenset, EDGES)), 4, levels=NAMES),
    "table": lambda: lc.Graph.from_adjacency(TABLE[sorted(NAMES)]),
    "table, reordered": lambda: lc.Graph.from_adjacency(TABLE.sort_index(), levels=NAMES),
    "table with a header": lambda: lc.Graph.from_adjacency(TABLE.reset_index(drop=True)),
    "polars table": lambda: lc.Graph.from_adjacency(pl.DataFrame(W, NAMES, orient="row")),
    "sparse": lambda: lc.Graph.from_adjacency(sp.coo_array(W), levels=NAMES),
    "mapping": lambda: lc.Graph.from_neighbors(LISTS),
    "series": lambda: lc.Graph.from_neighbors(pd.Series(LISTS)),
    "networkx": from_networkx,
    "libpysal": lambda: lc.Graph.from_neighbors(like_libpysal()),
    "winbugs": lambda: lc.Graph.from_winbugs([2, 1, 4, 2], [1, 2, 0, 1], levels=NAMES),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_every_form_gives_the_same_labelled_graph(name):
    graph = BUILDERS[name]()
    assert (graph.levels.tolist(), graph.edges.tolist()) == (NAMES, [[0, 1], [1, 3]])
    assert graph.encode(["north", "west", "north"]).tolist() == [3, 0, 3]
    assert graph == GRAPH
    assert hash(graph) == hash(GRAPH)


def test_labels_tell_graphs_apart_and_reach_the_sites():
    plain = lc.Graph.from_adjacency(W)
    assert plain != GRAPH
    assert plain.encode([3, 0]).tolist() == [3, 0]
    assert lc.Graph.from_edges([(1, 2)], 2, first_id=1).encode([2, 1]).tolist() == [1, 0]
    assert lc.arviz_labels(phi=GRAPH)["coords"] == {"phi_level": NAMES}
    for prior in (lc.icar, lc.bym2):
        named = SiteNames(partial(prior, "phi", GRAPH))
        shapes(named)
        assert [list(axis.levels) for axis in named.axes["phi"]] == [NAMES]


def test_weights_and_the_ways_to_symmetrize():
    def weights(lists, how=None):
        graph = lc.Graph.from_neighbors(lists, symmetrize=how)
        return dict(zip(map(tuple, graph.edges.tolist()), graph.weights.tolist(), strict=True))

    nearest = {"a": {"b": 4.0}, "b": {"a": 2.0}, "c": {"b": 1.0}}
    assert weights(nearest, "union") == {(0, 1): 1, (1, 2): 1}
    assert weights(nearest, "mutual") == {(0, 1): 1}
    assert weights(nearest, "mean") == {(0, 1): 3, (1, 2): 0.5}
    assert weights({(0, 0): {(0, 1): {"weight": 2}}, (0, 1): {(0, 0): 2}}) == {(0, 1): 2}
    standardized = like_libpysal(lambda ends: 1 / max(len(ends), 1))
    assert lc.Graph.from_neighbors(standardized, symmetrize="union") == GRAPH
    assert lc.Graph.from_winbugs([2, 1], [1, 1], weights=[3, 3]).weights.tolist() == [3]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: GRAPH.encode(["West"]), "graph has not seen: 'West'"),
        (lambda: lc.Graph.from_edges(EDGES), "Pass `levels`"),
        (lambda: lc.Graph.from_edges(EDGES, 4), "between labels, pass `levels`"),
        (lambda: lc.Graph.from_edges(EDGES, levels=NAMES[:3]), "not seen: 'north'"),
        (lambda: lc.Graph.from_edges(EDGES, levels=NAMES * 2), "repeats the labels"),
        (lambda: lc.Graph.from_edges(EDGES, 5, levels=NAMES), "4 labels, for a graph of 5"),
        (lambda: lc.Graph.from_edges(EDGES, levels=NAMES, first_id=1), "labels, not ids"),
        (lambda: lc.Graph.from_edges(["we"], levels=["w", "e"]), r"must be \(E, 2\)"),
        (lambda: lc.Graph.from_edges([("isle", "isle")], levels=NAMES), "at the nodes 'isle'"),
        (lambda: lc.Graph.from_adjacency(TABLE, levels=list("abcd")), "Give the same labels"),
        (lambda: lc.Graph.from_adjacency(TABLE.reset_index()), "column of labels"),
        (lambda: lc.Graph.from_adjacency(W / np.maximum(W.sum(1), 1)[:, None]), "row-standardized"),
        (lambda: lc.Graph.from_adjacency([[0, 3], [2, 0]]), 'symmetrize="mean"'),
        (lambda: lc.Graph.from_adjacency(W, symmetrize=True), "`symmetrize` must be one of"),
        (lambda: lc.Graph.from_neighbors({"a": ["b"], "b": []}), r"one-way links at \['a', 'b'\]"),
        (lambda: lc.Graph.from_neighbors({"a": ["b"]}), "an entry of its own"),
        (lambda: lc.Graph.from_neighbors({"a": "b", "b": "a"}), "Give a list"),
        (lambda: lc.Graph.from_neighbors([[1], [0]]), "Pass a mapping"),
        (lambda: lc.Graph.from_neighbors({}), "0 labels"),
        (lambda: lc.Graph.from_winbugs([1, 0], [1, 1]), "counts areas from 1"),
        (lambda: lc.Graph.from_winbugs([2, 1], [1, 2]), "adds up to 3"),
        (lambda: lc.Graph.from_winbugs([2, 1], [1, 1], weights=[1]), "one weight"),
        (lambda: lc.Graph.from_winbugs([2, 2, 1], [2, 1], weights=[1, 2, 1]), "twice"),
        (lambda: lc.Graph.read(TEXT.encode()), "Pass the name"),
    ],
)
def test_bad_maps_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "map.graph"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return lc.Graph.read(path, **options)

    return read


def test_a_file_names_its_nodes_by_id_or_by_the_given_levels(read):
    assert read(TEXT).levels.tolist() == [1, 2, 3, 4]
    assert read("# Jaén\n".encode("cp1252") + TEXT.encode() + b"\x1a", levels=NAMES) == GRAPH
    assert read("2.0\n1e+00 1 2\n2 0", symmetrize="union").edges.tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1, declares no nodes"),
        ("\n999999999999999\n1 0\n", "line 2, declares 999,999,999,999,999 nodes"),
        (TEXT.replace("4\n", "5\n", 1), "line 1, declares 5 nodes, but the file ends after 4"),
        (TEXT.replace("4\n", "3\n", 1), "line 5, goes on after the 3 nodes"),
        (TEXT.replace("2 2 1 4", "2 3 1 4"), "line 3, gives node 2 3 neighbours, but lists 2"),
        (TEXT.replace("4 1 2", "4 99999999999\n2"), "line 5, starts node 4"),
        (TEXT.replace("3 0", "3 NA"), "line 4, has 'NA'"),
        (TEXT.replace("3 0", "3 0.5"), "line 4, has '0.5'"),
        (TEXT.replace("3 0", "1 0"), "line 4, lists node 1 again, after line 2"),
        (TEXT.replace("3 0", "3 1 7"), "line 4, has the id 7, outside 1 to 4"),
        (TEXT.replace("3 0", "3 1 3"), "line 4, has self-loops"),
        (TEXT.replace("3 0", "3 1 1"), r"line 4, has asymmetric, one-way links at \[3, 1\]"),
    ],
)
def test_a_bad_file_is_refused_at_its_line(read, text, message):
    with pytest.raises(ValueError, match=f"map.graph', {message}"):
        read(text)


def random_file(rng):
    """A graph's adjacency matrix, its first id, and its numbers with the nodes in any order."""
    size, first = rng.integers(1, 9), rng.integers(2)
    upper = np.triu(rng.random((size, size)) < 0.4, 1)
    matrix, numbers = upper | upper.T, [size]
    for node in rng.permutation(size):
        ends = rng.permutation(np.flatnonzero(matrix[node]))
        numbers += [node + first, len(ends), *(ends + first)]
    return matrix, first, list(map(str, numbers))


def test_files_are_read_however_they_were_saved(read):
    rng = np.random.default_rng(0)
    gaps = [" ", "\t", "  ", "\u00a0", "\n", "\r\n", "\r", " \n\n", " # note 7\n"]
    for _ in range(200):
        matrix, first, words = random_file(rng)
        text = "".join(word + rng.choice(gaps) for word in words)
        graph = read(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-32"])))
        assert graph.edges.tolist() == np.argwhere(np.triu(matrix)).tolist()
        assert graph.levels.tolist() == list(range(first, first + len(matrix)))


def test_a_file_with_one_word_damaged_is_refused_or_means_the_same(read):
    rng = np.random.default_rng(1)
    messages = []
    for _ in range(600):
        matrix, _, words = random_file(rng)
        place = rng.integers(len(words))
        damage = rng.choice(["", "0", "1", "2", "8", "1 1", "-1", "x", "1e99", "9" * 5000, "\0"])
        words[place] = damage
        try:
            graph = read(" ".join(words))
        except ValueError as error:
            messages.append(str(error))
        else:
            assert graph.edges.tolist() == np.argwhere(np.triu(matrix)).tolist()
    assert len(messages) > 500
    assert all(", line 1, " in message and len(message) < 500 for message in messages)


def binary(words):
    return np.array([-1, *map(int, words)], "<i4").tobytes()


def test_a_binary_file_gives_the_graph_of_its_text(read):
    rng = np.random.default_rng(2)
    for _ in range(100):
        words = random_file(rng)[2]
        assert read(binary(words)) == read(" ".join(words))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (binary([]), "binary format.* declares no nodes"),
        (binary([2**31 - 1, 1, 0]), "binary format.* declares 2,147,483,647 nodes"),
        (binary([2, 1, 1, 2, 2, 1, -1]), "binary format.* line 3, has the negative number -1"),
        (binary([2, 1, 1, 2, 2, 1, 1])[:-1], "binary format.* in the middle of a number"),
        (binary([2, 1, 1, 2, 2, 0]), "binary format.* one-way"),
        (gzip.compress(binary([1, 1, 0]), mtime=0), "gzip"),
    ],
    ids=["empty", "huge", "negative", "cut", "one-way", "gzip"],
)
def test_a_bad_binary_file_is_refused_by_name(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
