"""Read a CSV file the way that spreadsheets write them."""

import csv
import io
import math
import unicodedata
from collections import Counter
from pathlib import Path


def _decode(raw):
    if raw[:4] in (b"\xff\xfe\0\0", b"\0\0\xfe\xff"):
        return raw.decode("utf-32")
    if raw[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return raw.decode("utf-16")
    if b"\0" in raw[:200]:
        return raw.decode("utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        print("Note: the file is not UTF-8, so it is read as Windows-1252.")
        return raw.decode("cp1252")


def _split(text, delimiter):
    """The rows that hold anything, with their line numbers."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    return [(line, row) for line, row in rows if any(row)]


def folded(name):
    """What is the same in a name however its letters are cased or its accents are stored."""
    return unicodedata.normalize("NFKC", name).casefold().strip()


class Table:
    """The columns of a file, from the first row that has a cell named `key`, in any case."""

    def __init__(self, path, key):
        self.path = path
        text = _decode(Path(path).read_bytes())
        for self.delimiter in ",;\t|":
            rows = _split(text, self.delimiter)
            is_header = (len(row) > 1 and folded(key) in map(folded, row) for _, row in rows)
            start = next((i for i, found in enumerate(is_header) if found), None)
            if start is not None:
                break
        else:
            raise ValueError(f"{path} has no column {key!r}. It starts with {text[:80]!r}.")
        (_, header), *body = rows[start:]
        if not body:
            raise ValueError(f"{path} has a header and no rows.")
        repeated = [name for name, count in Counter(header).items() if name and count > 1]
        if repeated:
            raise ValueError(f"{path} repeats the columns {repeated}. Rename them.")
        named = [j for j, name in enumerate(header) if name]
        for line, row in body:
            if len(row) <= named[-1] or any(row[len(header) :]):
                raise ValueError(
                    f"{path}, line {line}: {len(row)} cells for {len(header)} columns."
                )
        self.lines = [line for line, _ in body]
        self.columns = {header[j]: [row[j] for _, row in body] for j in named}
        if any(
            row[j] for _, row in body for j in range(min(len(row), len(header))) if not header[j]
        ):
            print(f"Note: {path} has a column with no name, which is not used.")

    def find(self, name):
        """The column's name as the file spells it. An exact match comes first."""
        if name in self.columns:
            return name
        found = [column for column in self.columns if folded(column) == folded(name)]
        if len(found) > 1:
            raise ValueError(f"{self.path} has the columns {found}. Spell {name!r} as one of them.")
        if not found:
            raise ValueError(
                f"{self.path} has no column {name!r}; it has {list(self.columns)[:8]} ..."
            )
        return found[0]

    def text(self, name):
        return self.columns[self.find(name)]

    def _parse(self, cell):
        cell = cell.replace("\N{MINUS SIGN}", "-")
        try:
            return float(cell if self.delimiter == "," else cell.replace(",", "."))
        except ValueError:
            return math.nan

    def has_numbers(self, name):
        return any(math.isfinite(self._parse(cell)) for cell in self.text(name))

    def numbers(self, name, counts=False):
        values = [self._parse(cell) for cell in self.text(name)]
        for line, cell, value in zip(self.lines, self.text(name), values, strict=True):
            if not math.isfinite(value) or (counts and (value < 0 or value % 1 or "," in cell)):
                wanted = "a count" if counts else "a number"
                raise ValueError(
                    f"{self.path}, line {line}, column {name!r}: {cell!r} is not {wanted}. Correct "
                    "it, or name the column in --covariates or --ignore."
                )
        return values
