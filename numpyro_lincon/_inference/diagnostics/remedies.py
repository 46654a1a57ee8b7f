"""What to advise when chains fail, in terms of what the user wrote: a function or a formula."""

from __future__ import annotations

from typing import NamedTuple


class Remedies(NamedTuple):
    """Advice for each kind of failure. `funnel` and `neck` follow a sentence that names a site."""

    funnel: str
    neck: str
    frozen: str
    ridge: str


FOR_FUNCTIONS = Remedies(
    funnel=(
        "Non-centre any funnel there, or give it a prior with lighter tails, such as "
        "lc.regularized_horseshoe."
    ),
    neck="Non-centre the sites that have a latent scale.",
    frozen=(
        "Check the model's density for jumps or a funnel and its gradient for NaN, or give a start "
        "with lc.start_at."
    ),
    ridge="look for terms that the data cannot tell apart, or for a jump in the density.",
)

FOR_FORMULAS = Remedies(
    funnel=(
        "The data may say little about its term: drop that from the formula, or use `priors=` to "
        "give it a narrower prior or one with lighter tails, such as lc.regularized_horseshoe."
    ),
    neck=(
        "A learnt scale may be near zero: drop its term from the formula, or use `priors=` to give "
        "the term a fixed scale."
    ),
    frozen=(
        "Look for extreme values in the response, the columns and any offset, and for a prior in "
        "`priors=` that rules out what the data say."
    ),
    ridge="look for terms that the data cannot tell apart, and drop one of them from the formula.",
)
