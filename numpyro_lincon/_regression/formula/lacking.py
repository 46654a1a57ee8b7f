"""What R's packages have in their formulas and we lack, with the nearest thing that we have."""

_SURFACE = "Add smooths, as in s(x) + s(z), or write s(x, by=a) or ns(x, df=4):ns(z, df=4)."
_SERIES = 'For a trend in time write s(t), or C(t) with priors={"t": lc.random_walk}.'
_MAP = 'Give the areas a map, with priors={"area": partial(lc.bym2, graph=graph)}.'
_BY_HAND = "Write the model by hand, with lc.Predictor for the right side."

TERMS = {
    **dict.fromkeys(("te", "ti", "t2"), _SURFACE),
    **dict.fromkeys(("gp", "hsgp", "lo", "pspline"), "Write s(x), a penalized smooth."),
    **dict.fromkeys(("ar", "ma", "arma", "ar1", "cosy", "unstr"), _SERIES),
    **dict.fromkeys(("car", "sar"), _MAP),
    **dict.fromkeys(("cluster", "frailty", "gr", "Error"), "Write (1 | g) for the groups."),
    **dict.fromkeys(("mm", "mmc", "tt"), _BY_HAND),
    "rcs": "Write ns(x, df=4), a natural cubic spline.",
    "mo": "Write increasing(a) or decreasing(a).",
    "me": f"A predictor is taken as exact. {_BY_HAND}",
    "mi": 'Fill in the missing values first, or pass missing="drop".',
    "cs": 'For an effect on each category, use family="categorical".',
    "strata": 'Add the factor, and give it a formula for the spread too, such as "shape ~ a".',
    "mvbind": "Write the model by hand, with one lc.Predictor for each response.",
}
"""By the name of the call."""

ADDITIONS = {
    "weights": "If they say how many times each row occurred, name their column in `weights`.",
    "trunc": "If values beyond a limit were counted, write cens(c). If they never reach the data, "
    "pass an lc.Family whose law is truncated.",
    "rate": "Add offset(log(exposure)) on the right.",
    "subset": "Pass just those rows.",
    "mi": 'Pass missing="drop", and predict those rows.',
    "thres": "The cutpoints lie between the levels that occur.",
    **dict.fromkeys(("vreal", "vint", "dec", "index"), _BY_HAND),
}
"""Those to a response, as in brms's `y | trunc(lb=0)`."""
