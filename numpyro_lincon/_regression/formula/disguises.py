"""Find text that is no label: numbers, measurements, dates, and marks of missing values."""

from __future__ import annotations

import datetime
import re
import warnings
from collections import Counter

from ..._base.input import listing
from .frame import Column

PLAIN_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_DRESSED_NUMBER = re.compile(r"[-+\u2212(]?[$€£¥]?\s?-?(?:\d[\d.,'\s]*|[.,]\d+)\s?[%$€£¥]?[-)]?")
_SIGN_OR_COMMA = re.compile(r"[-,\u2212(]")
_GAP_MARKS = {"na", "n/a", "#n/a", "nan", "null", "none", "nd", "missing", ".", "-", "--", "?"}
_SPREADSHEET_ERRORS = {"#DIV/0!", "#NULL!", "#NUM!", "#REF!", "#VALUE!"}
_GAP_MARKS |= set(map(str.casefold, _SPREADSHEET_ERRORS))

MOST_NUMBERED_LEVELS = 12
"""Text such as "1", "2", "3" is taken for labels up to this many, the number of months."""


_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|[-+]\d\d:?\d\d))?"
_DAYS = (
    r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}",
    r"\d{1,2}[-/.]\d{1,2}[-/.](?:\d\d){1,2}",
    r"(?:19|20)\d\d[-/](?:0[1-9]|1[0-2])",
    r"(?:0?[1-9]|1[0-2])/(?:19|20)\d\d",
    rf"(?:\d{{1,2}}[-/ .]*)?{_MONTH}[-/ ,]*(?:\d{{1,2}},? )?(?:\d\d){{1,2}}",
)
DATE = re.compile(rf"(?:{'|'.join(_DAYS)})(?:[t ]{_TIME})?|{_TIME}", re.IGNORECASE)
_MEASUREMENT = re.compile(r"[-+<>\u2212]?(?:\d[\d.,]*|\.\d+)\s*([^\W\d_]\D*[23]?|°\w?)")

_MISSING_MARKS = {"NA", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "nan", "NaT"}
_MISSING_MARKS |= {"NULL", "null", "\\N", ".", "?", "-", "--", *_SPREADSHEET_ERRORS}
_REGIONS = {"eu", "emea", "apac", "latam", "europe", "asia", "africa", "oceania", "row"}

CONVERT = (
    "Convert it to numbers, as pandas.read_csv does with its options thousands=, decimal= and "
    "na_values=."
)


def refuse_disguised_numbers(label: str, column: Column) -> None:
    """Raise if labels that nobody declared to be a factor seem to be measurements."""
    if column.is_declared:
        return
    levels = column.as_labels()[1]
    if isinstance(levels[0], datetime.date | datetime.timedelta):
        raise ValueError(
            f"{label!r} holds dates or times, such as {levels[0]}. Convert it to a number, such as "
            f"days since the first, or write C({label}) for one level each."
        )
    texts = [level.strip() for level in levels if isinstance(level, str)]
    filled = [text for text in texts if text.casefold() not in _GAP_MARKS]
    numeric = [t for t in filled if PLAIN_NUMBER.fullmatch(t) or _DRESSED_NUMBER.fullmatch(t)]
    # A few entries such as "<0.5" do not make the others labels.
    if len(numeric) < max(2, 0.8 * len(filled)):
        return
    dressed = [text for text in numeric if not PLAIN_NUMBER.fullmatch(text)]
    is_many = len(numeric) > min(MOST_NUMBERED_LEVELS, len(column.values) / 2)
    if is_many or len(filled) < len(texts) or any(map(_SIGN_OR_COMMA.search, dressed)):
        odd = [text for text in texts if text not in set(numeric)][:2]
        examples = listing([*(dressed or numeric)[:3], *odd])
        raise ValueError(
            f"{label!r} holds numbers as text, such as {examples}, "
            f"and would become a factor with {len(levels):,} levels. {CONVERT} If they are "
            f"labels, write C({label})."
        )


def refuse_disguised_measurements(label: str, column: Column) -> None:
    """Raise if text that nobody declared to be a factor is many dates, or amounts of one unit.

    A few, such as three doses or four visits, make a sensible factor.
    """
    texts = [level.strip() for level in column.as_labels()[1] if isinstance(level, str)]
    is_one_each = len(texts) == len(column.values) > 5
    if column.is_declared or not (len(texts) > MOST_NUMBERED_LEVELS or is_one_each):
        return
    units = Counter(found[1] for found in map(_MEASUREMENT.fullmatch, texts) if found)
    if sum(bool(DATE.fullmatch(text)) for text in texts) >= 0.8 * len(texts):
        what = "dates or times"
        remedy = "Parse them, and convert them to a number, such as days since the first"
    elif max(units.values(), default=0) >= 0.8 * len(texts):
        what, remedy = "numbers with a unit", "Take off the unit, and convert them to numbers"
    else:
        return
    raise ValueError(
        f"{label!r} holds {what} as text, such as {listing(texts, 3)}, and would become a factor "
        f"with {len(texts):,} levels. {remedy}. If they are labels, write C({label})."
    )


def warn_of_missing_marks(name: str, column: Column, uses: str) -> None:
    """Warn of labels such as "NA", unless the text of the formula that `uses` them names them."""
    if column.levels is None or column.is_declared:
        return
    texts = {level.strip() for level in column.as_labels()[1] if isinstance(level, str)}
    marks, others = texts & _MISSING_MARKS, texts - _MISSING_MARKS
    # Among the codes of countries or regions, NA is Namibia or North America.
    codes = [text for text in others if re.fullmatch("[A-Z]{2}", text)]
    are_genotypes = set("".join(codes)) <= set("ABCGT")
    if (len(codes) > len(others) / 2 and not are_genotypes) or _REGIONS & set(
        map(str.lower, others)
    ):
        marks -= {"NA"}
    # Beside "+", a "-" is a sign.
    if any(not re.search(r"\w", text) for text in others):
        marks -= {"-", "--"}
    marks -= set(re.findall(r"""(?<=["'])[^"']*(?=["'])""", uses))
    if marks:
        warnings.warn(
            f"{name!r} has the label {listing(sorted(marks))}, which is taken for a level, but "
            "often marks a missing value. If it does, read it as missing, with na_values= in "
            f'pandas or null_values= in polars, and pass missing="drop". If not, write C({name}), '
            "or make the column a categorical.",
            stacklevel=2,
        )
