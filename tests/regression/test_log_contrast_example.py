"""The log-contrast example reads a user's files. test_docs.py runs its fit."""

import importlib
import sys
from pathlib import Path

import pytest

COUNTS = (
    "id;BMI;Âge;Gen a;gen-b;gen(c);gen.d\nA;21,5;30;1;0;7;2\nB;25;41;3;9;0;4\nC;30,25;35;8;1;1;0\n"
)
GROUPS = "genus,Phylum\nGEN A,one\ngen-b,One\ngen(c),two\ngen.d,two\n"


@pytest.fixture
def check(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    monkeypatch.chdir(tmp_path)
    Path("groups.csv").write_text(GROUPS, encoding="utf-8")

    def run(text, options):
        Path("counts.csv").write_text(text, encoding="utf-8")
        monkeypatch.setattr(sys, "argv", ["", "counts.csv", "--check", *options.split()])
        importlib.import_module("log_contrast").main()
        return capsys.readouterr().out

    yield run
    for name in ("log_contrast", "tables"):
        sys.modules.pop(name, None)


def test_columns_and_groups_are_found_in_any_case(check):
    options = (
        "--response bmi --covariates âGE --ignore ID --groups groups.csv --group-column phylum"
    )
    expected = "3 samples, 4 parts in 2 group(s), 36 counts, mean response 25.5833\n"
    assert check(COUNTS, options) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (COUNTS.replace("Âge", "Bmi"), "Spell 'bmi' as one of them"),
        (COUNTS.replace("gen.d", "x`) + print(1) + (`x"), "backtick"),
        (COUNTS + "Total;76,75;106;12;10;8;6\n", "line 5 holds the totals"),
        (COUNTS.replace(";9;", ";-9;"), "line 3, column 'gen-b'"),
    ],
)
def test_a_fault_in_the_file_is_named(check, text, message):
    with pytest.raises(SystemExit, match=message):
        check(text, "--response bmi")
