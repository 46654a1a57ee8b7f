"""A model with its posterior draws and the arguments that it was fitted to, ready to run again."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.threads import tracing
from ..._base.tracing import in_64_bits
from ..._base.types import Model
from ..._inference.coordinates import whole_plates
from ..._priors.handlers import krige_large_tables
from ..._regression import Regression, regression_in
from .formula_fit import FormulaFit
from .origin import Origin, lost_arguments

Group = dict[str, np.ndarray]
"""Arrays by site."""


class FittedModel(NamedTuple):
    """What a method of a `Fit` needs in order to run the model.

    Attributes:
        model: as the user gave it.
        samples: by site, of shape (chains, draws, ...).
        method: the name of the method, for messages.
    """

    model: Model
    origin: Origin
    samples: Group
    method: str

    @property
    def draws(self) -> Group:
        """The samples along one axis."""
        return joined_chains(self.samples)

    @property
    def num_draws(self) -> int:
        """The number of draws in all the chains."""
        chains, count = next(iter(self.samples.values())).shape[:2]
        return int(chains * count)

    @property
    def regression(self) -> Regression | None:
        """The formula's model, if this is one."""
        return regression_in(self.model)

    @property
    def runnable(self) -> Model:
        """The model on all its rows, with the sites that the fit gave it."""
        return whole_plates(krige_large_tables(self.model))

    def on_fitted_data(self, purpose: str = "") -> Model:
        """The `runnable` model with the fitted arguments. It is an error if any was lost."""
        for key, lost in lost_arguments(self.origin).items():
            name = repr(key) if isinstance(key, str) else f"at position {key}"
            raise ValueError(
                f"{purpose or f'`{self.method}`'} needs the arguments that the model was fitted "
                f"to, but the one {name} {lost.reason}. Do this before saving the fit, or define "
                "that argument at the top level of a module."
            )
        return partial(self.runnable, *self.origin.args, **self.origin.kwargs)

    def formula_fit(self) -> FormulaFit:
        """The posterior as a formula's answers take it. It is an error if there is no formula."""
        model, origin = self.regression, self.origin
        if model is None:
            raise ValueError(
                f"`{self.method}` needs a formula, but the model of this fit is "
                f"{self.model!r:.80}, and not an lc.Regression. Fit one, or use `predict` and "
                "`summary(site).differences()`."
            )
        self.on_fitted_data()  # This raises if any argument was lost.
        given = inspect.signature(model).bind(*origin.args, **origin.kwargs).arguments
        chains = len(next(iter(self.samples.values())))
        return FormulaFit.of(self.model, self.draws, chains, given)


def joined_chains(samples: Group) -> Group:
    """Samples of shape (chains, draws, ...) with those two axes as one."""
    return {n: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) for n, x in samples.items()}


@contextmanager
def running(in_float64: bool) -> Iterator[None]:
    """Run a fitted model in the precision of its fit, with matrix products at full precision."""
    with tracing(), in_64_bits() if in_float64 else nullcontext():
        yield
