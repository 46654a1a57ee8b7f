"""Read INLA's graph files: the number of nodes, then each node's id, degree and neighbours.

Line breaks mean nothing in the text format. The binary one has -1, and then the same numbers, in 32
bits each. Nothing is allocated for the declared size until the file has been seen to hold that many
nodes.
"""

from __future__ import annotations

import codecs
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._base.types import Labels
from .edge_list import counting_from, read_nodes
from .links import Links, links_matrix

_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",  # It begins with the mark of UTF-16, so it is tried first.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

_BINARY_MARK, _GZIP_MARK = b"\xff" * 4, b"\x1f\x8b"

_NUMBER = re.compile(r"[0-9]{1,18}(\.[0-9]{0,18})?([eE]\+?[0-9]{1,2})?")
"""R writes the id 100000 as 1e+05, and a table of floats writes 3 as 3.0."""

_LAYOUT = "After the number of nodes, give each node's id, its number of neighbours, and their ids."


class _Number(NamedTuple):
    value: int
    line: int


class _Record(NamedTuple):
    node: _Number
    neighbours: list[_Number]


class _Fault(Exception):
    """What is wrong with a line, for `links_of_file` to put the file's name to."""

    def __init__(self, line: int, text: str) -> None:
        self.line, self.text = line, text


def links_of_file(path: str | os.PathLike[str], levels: Labels) -> Links:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` is {path!r:.80}. Pass the name of an INLA graph file.")
    source = f"The graph file {os.fspath(path)!r}"
    content = Path(path).read_bytes()
    if content.startswith(_GZIP_MARK):
        raise ValueError(f"{source} is compressed with gzip. Unpack it first.")
    is_binary = content.startswith(_BINARY_MARK)
    source += " (in INLA's binary format, where each node counts as a line)" if is_binary else ""
    try:
        records = _parse(
            list(_binary_numbers(content) if is_binary else _numbers(_decode(content)))
        )
    except _Fault as fault:
        raise ValueError(f"{source}, line {fault.line}, {fault.text}") from None
    size, first = len(records), records[0].node.value
    axis = counting_from(first, size) if levels is None else read_nodes("levels", levels, size)
    starts = np.repeat(np.arange(size), [len(record.neighbours) for record in records])
    ends = [end.value - first for record in records for end in record.neighbours]
    lines = [record.node.line for record in records]
    return Links(source, links_matrix(source, starts, ends, None, axis), axis, lines)


def _decode(content: bytes) -> str:
    marked = (name for mark, name in _ENCODINGS.items() if content.startswith(mark))
    # Digits are the same in every code page, so a byte that is not UTF-8 cannot be data.
    return content.decode(next(marked, "utf-8-sig"), errors="replace")


def _numbers(text: str) -> Iterator[_Number]:
    # DOS editors end a file with Ctrl-Z.
    for line, content in enumerate(re.split(r"\r\n?|\n", text.rstrip("\x1a")), 1):
        for word in content.partition("#")[0].split():
            if not _NUMBER.fullmatch(word) or not float(word).is_integer():
                raise _Fault(
                    line,
                    f"has {word!r:.40}, which is not a whole number from 0 up. Save it as text "
                    "with spaces or tabs between numbers, and start any comment with #.",
                )
            yield _Number(int(word) if word.isdigit() else int(float(word)), line)


def _binary_numbers(content: bytes) -> Iterator[_Number]:
    """The numbers, each on the line that it would have in the text format."""
    remedy = 'Write it again with inla.write.graph(..., mode = "ascii").'
    line, left = 0, 0
    # R writes in the byte order of its machine, which is little-endian wherever INLA runs.
    values = np.frombuffer(content, "<i4", len(content) // 4)[1:].tolist()
    for i, value in enumerate(values):
        if not left:
            line, left = line + 1, 2 + sum(values[i + 1 : i + 2]) if i else 1
        if value < 0:
            raise _Fault(line, f"has the negative number {value}. {remedy}")
        yield _Number(value, line)
        left -= 1
    if len(content) % 4:
        raise _Fault(max(line, 1), f"ends in the middle of a number. {remedy}")


def _parse(numbers: list[_Number]) -> list[_Record]:
    """The records in the order of their ids."""
    if not numbers or not numbers[0].value:
        raise _Fault(numbers[0].line if numbers else 1, f"declares no nodes. {_LAYOUT}")
    size, body = numbers[0], numbers[1:]
    if len(body) < 2 * size.value:
        raise _Fault(
            size.line,
            f"declares {size.value:,} nodes, but only {len(body):,} numbers follow, and each node "
            f"needs at least two. {_LAYOUT}",
        )
    try:
        return _in_order(_split(size, body))
    except _Fault:
        # A wrong count shifts all that follows, so the fault shows later than where it is.
        _check_lines(size, body)
        raise


def _split(size: _Number, body: list[_Number]) -> list[_Record]:
    records: list[_Record] = []
    start = 0
    while len(records) < size.value:
        if start == len(body):
            raise _Fault(
                size.line,
                f"declares {size.value:,} nodes, but the file ends after {len(records):,}. List "
                "every node; an island is its id and 0.",
            )
        node, stop = body[start], start + 2
        stop += body[start + 1].value if stop <= len(body) else 0
        if stop > len(body):
            raise _Fault(
                node.line, f"starts node {node.value}, but the file ends within its list. {_LAYOUT}"
            )
        records.append(_Record(node, body[start + 2 : stop]))
        start = stop
    if start < len(body):
        raise _Fault(
            body[start].line,
            f"goes on after the {size.value:,} nodes that line {size.line} declares. Correct that "
            "number, or remove the rest.",
        )
    return records


def _in_order(records: list[_Record]) -> list[_Record]:
    first = min(1, *(record.node.value for record in records))
    last = first + len(records) - 1
    found: dict[int, _Record] = {}
    for record in records:
        for value, line in (record.node, *record.neighbours):
            if not first <= value <= last:
                raise _Fault(
                    line,
                    f"has the id {value}, outside {first} to {last}. Number the nodes without "
                    "gaps, from 0 or from 1.",
                )
        node = record.node
        if node.value in found:
            earlier = found[node.value].node.line
            raise _Fault(
                node.line,
                f"lists node {node.value} again, after line {earlier}. List each node once.",
            )
        found[node.value] = record
    return [found[value] for value in range(first, last + 1)]


def _check_lines(size: _Number, body: list[_Number]) -> None:
    """If the file has one line for each node, blame the first whose count is wrong."""
    lines = [list(found) for _, found in itertools.groupby(body, key=lambda number: number.line)]
    for node, *rest in lines if len(lines) == size.value else ():
        if not rest or rest[0].value != len(rest) - 1:
            promised = rest[0].value if rest else "no number of"
            raise _Fault(
                node.line,
                f"gives node {node.value} {promised} neighbours, but lists {len(rest[1:])}. "
                f"{_LAYOUT}",
            )
