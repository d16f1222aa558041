"""The one table of what goes with what. Any pair of features that is not in it must work."""

from collections.abc import Iterable

_LEAVE_OUT = "Leave it out."
_ONE_SYSTEM = "They need one global system, of one model."
_ONE_VARIABLE = "Give one variable at a time, as values of shape (n,)."
DESIGN = "choosing sites"
MATRICES = "return_weights or return_covariance"
TRANSFORMED_POLYGONS = "polygons under a transform"

# A pair of features, and the remedy. A remedy's "it" is the first of them.
CLASHES = {
    ("block", "geographic"): "Project the coordinates first.",
    ("block", "transform"): "A block's mean on the transformed scale does not give its mean in "
    "the original units. Use polygons, or average draws from simulate instead.",
    ("block", "times"): "Leave it out: polygons as targets give their own means.",
    ("block", "polygons"): "Leave it out: polygons as targets give their own means.",
    ("within", "polygons"): "Clip them first, or leave it out.",
    ("neighbors", "cokriging"): "Cokriging uses all the data at once. Leave neighbors out.",
    ("a Neighbors search", "times"): "Give neighbors as a number, or leave it out.",
    ("cokriging", "times"): _LEAVE_OUT,
    ("cokriging", TRANSFORMED_POLYGONS): "Leave the transform out, or krige each variable alone.",
    ("cokriging", "simulate"): "It draws one variable at a time, so give a model of one.",
    ("a Bayesian fit", "times"): "Records are fitted by 'reml' or 'ml'. Leave method out.",
    ("a Bayesian fit", "cokriging"): "Cokriging is fitted by 'reml', 'ml' or 'wls', not 'bayes'.",
    ("bootstrap", "times"): _LEAVE_OUT,
    ("bootstrap", "below_limit"): "Leave it out, or use method='bayes'.",
    ("bootstrap", "cokriging"): _LEAVE_OUT,
    ("bootstrap", TRANSFORMED_POLYGONS): _LEAVE_OUT,
    ("bootstrap", "a Bayesian fit"): "A Bayesian fit's variance already allows for the "
    "variogram's uncertainty. Leave bootstrap out.",
    ("bootstrap", "a given model"): "It allows for a variogram having been estimated, but a model "
    "is used as it stands. Pass a name or a fit.",
    ("several columns", "simulate"): "It draws one variable at a time. Give values of shape (n,).",
    (
        "polygons",
        "simulate without data",
    ): "Draw on Grid.covering(polygons), and average the cells.",
    ("cokriging", "totals"): _ONE_VARIABLE,
    ("several columns", "totals"): _ONE_VARIABLE,
    ("polygons", "totals"): "Give Grid.covering(polygons) as the grid, and the polygons as zones.",
    ("bootstrap", "totals"): "Leave it out. With method='bayes', the draws allow for the "
    "variogram's uncertainty.",
    ("cokriging", DESIGN): _ONE_VARIABLE,
    ("several columns", DESIGN): _ONE_VARIABLE,
    ("polygons", DESIGN): "Give Grid.covering(polygons) as the targets, which they then mask.",
    ("block", DESIGN): "Leave it out: the sites are chosen for a map of points.",
    ("times", DESIGN): "Give the values of one time, or each station's average.",
    (MATRICES, "cokriging"): "Use jaxkrige.joint_covariance, or leave them out.",
    (
        "return_weights",
        "below_limit",
    ): "The map is then no weighted sum of the values. Leave it out.",
    (MATRICES, "polygons"): "Use points or blocks, or leave them out.",
    (MATRICES, "bootstrap"): f"{_ONE_SYSTEM} So leave out bootstrap.",
    (MATRICES, "a Bayesian fit"): f"{_ONE_SYSTEM} Pass fit.model.",
    (MATRICES, "local kriging"): f"{_ONE_SYSTEM} Use neighbors='all'.",
}


def require_compatible(features: Iterable[str]) -> None:
    used = set(features)
    for (first, second), remedy in CLASHES.items():
        if first in used and second in used:
            raise ValueError(f"{first} does not go with {second}. {remedy}")
