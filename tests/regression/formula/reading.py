"""Read a formula on some data, without building a model."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from numpyro_lincon._regression.formula import Frame, read_formula, read_rows

FROM_R = json.loads(Path(__file__).with_name("from_r.json").read_text())


def table(name):
    """One of the tables on which R worked."""
    data = pd.DataFrame(FROM_R[name])
    level = pd.Categorical(data["level"], ["low", "mid", "high"], ordered=True)
    return data.assign(level=level, y=np.sin(np.arange(len(data))))


def rows_of(data, names):
    return read_rows(Frame(data), names, "Fill them in.")


def fitted(text, data, weights=None):
    formula = read_formula(text, Frame(data).names)
    names = [name for atom in [formula.response, *formula.atoms] for name in atom.columns]
    return formula.fitted(rows_of(data, names), weights)


def values(text, data, new=None, weights=None):
    """An expression that has learned from `data`, on those rows or on new ones."""
    (expression,) = fitted(f"y ~ I({text})", data, weights).atoms[0].parts
    return expression.evaluate(rows_of(data if new is None else new, expression.columns)).decoded()
