"""The families, each in one file behind the protocol of family.py."""

from collections.abc import Callable
from functools import partial

from ..formula import Atom, nearest
from .additions import read_response, response_in
from .beta import Beta
from .beta_binomial import BetaBinomial
from .binomial import Binomial
from .categorical import Multinomial
from .censored import Censored
from .family import WIDTH_ON_LINK, BaseFamily, Parameter, PredictorScale, scale_prior
from .gamma import Gamma
from .gaussian import Normal
from .links import IDENTITY, LOGIT
from .location_scale import LocationScale
from .lognormal import LogNormal
from .merged import MergedRows
from .negative_binomial import NegativeBinomial
from .ordinal import SAMPLED_CUTPOINTS, Ordinal
from .own import Family, OwnFamily
from .poisson import Poisson
from .responses import Response
from .student_t import StudentT
from .weibull import Weibull
from .zeros import Hurdle, ZeroInflated

FAMILIES: dict[str, Callable[[str, str | None], BaseFamily]] = {
    "gaussian": Normal,
    "student_t": StudentT,
    "binomial": Binomial,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "categorical": Multinomial,
    "ordinal": Ordinal,
    "gamma": Gamma,
    "lognormal": LogNormal,
    "weibull": Weibull,
    "beta": Beta,
    "beta_binomial": BetaBinomial,
    "zero_inflated_poisson": partial(ZeroInflated, plain=Poisson),
    "zero_inflated_negative_binomial": partial(ZeroInflated, plain=NegativeBinomial),
    "hurdle_poisson": partial(Hurdle, plain=Poisson),
    "hurdle_negative_binomial": partial(Hurdle, plain=NegativeBinomial),
    "hurdle_gamma": partial(Hurdle, plain=Gamma),
    "hurdle_lognormal": partial(Hurdle, plain=LogNormal),
}

_OTHER_NAMES = {"normal": "gaussian", "bernoulli": "binomial", "logistic": "binomial"}
_OTHER_NAMES |= {"multinomial": "categorical", "cumulative": "ordinal", "t": "student_t"}
_OTHER_NAMES |= {"exponential": "weibull", "cox": "weibull", "tobit": "gaussian"}


def find_family(name: object, link: str | None = None, response: Atom | None = None) -> BaseFamily:
    """The family of this name, with a link and with what the `response` has after its `|`."""
    family = _plain_family(name, link)
    if response is None:
        return family
    added = response.named | dict(response.options)
    if "trials" in added and not isinstance(family, Binomial):
        raise ValueError(
            f'The response has trials(), which family="{family.name}" cannot take. Use "binomial" '
            'or "beta_binomial".'
        )
    if "se" in added:
        if not isinstance(family, LocationScale):
            raise ValueError(
                f'The response has se(), which family="{family.name}" cannot take. Use "gaussian" '
                'or "student_t", on the scale that the standard errors are about.'
            )
        family.take_errors(keeps_sigma=bool(added.get("sigma")))
    return Censored(family) if added.keys() & {"cens", "event"} else family


def _plain_family(name: object, link: str | None) -> BaseFamily:
    if isinstance(name, Family):
        return OwnFamily(name, link)
    if isinstance(name, str) and name in FAMILIES:
        return FAMILIES[name](name, link)
    hint = (
        nearest(_OTHER_NAMES.get(name.casefold(), name), FAMILIES) if isinstance(name, str) else ""
    )
    raise ValueError(
        f"`family` is {name!r:.60}, but must be one of {list(FAMILIES)} or an lc.Family.{hint}"
    )
