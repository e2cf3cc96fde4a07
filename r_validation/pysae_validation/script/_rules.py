"""For each function of R: its tolerance, what cannot be compared, and what a report may show."""

from __future__ import annotations

import dataclasses
import re

import numpy as np

from pysae_validation._comparison import Comparison, Tolerance, leaves, r_entries
from pysae_validation._tolerances import MIXED_MODEL, R_SEARCH, ROUNDING, SAME_STEPS
from pysae_validation.bridge._values import RValue, named_list
from pysae_validation.script._calls import CapturedCall

QUADRATURE = Tolerance(1e-3, "R's numerical integration stops at an error of 1.2e-4.")
ILL_CONDITIONED = Tolerance(1e-4, "The residuals are scaled by the root of a nearly singular matrix.")
WEIGHTED_NLME = Tolerance(3e-4, "With weights, nlme stops further short of the optimum, which we reach.")
# Other draws or another formula move a figure by more than this.
_SLIGHT = 0.01
_TOLERANCES = {
    **dict.fromkeys(
        ["eblupFH", "mseFH", "eblupSFH", "mseSFH", "pbmseSFH", "eblupSTFH", "pbmseSTFH"], SAME_STEPS
    ),
    **dict.fromkeys(["eblupBHF", "pbmseBHF", "ebBHF", "pbmseebBHF", "ebp", "ebp_compute_cv"], MIXED_MODEL),
    "npbmseSFH": ILL_CONDITIONED,
    "fh": R_SEARCH,
}
# Under these differences our draws or steps are others than R's, and neither is the correct one.
OTHER_DRAWS = ("sae-B9", "emdi-ebp-Q12", "emdi-ebp-Q19")
_DRAWS = "It draws a figure, which has no numbers to compare."
_NOT_REPLAYED = {
    **dict.fromkeys(["plot", "compare_plot", "map_plot", "qqnorm"], _DRAWS),
    **dict.fromkeys(["write_excel", "write_ods"], "It writes a file, whose contents are not compared."),
    "load_shapeaustria": "It loads example data.",
}
# Model objects of other packages, and the figures in them that are compared.
_FOREIGN = {"lme": ("coefficients", "sigma", "logLik", "coefficients_weighted"), "summary.merMod": ()}
_AREA_TABLES = re.compile(r"(est\$)?(ind|MSE|eblup|mse|eb)(\$|$)")
_MODEL_FIGURES = re.compile(r"(^|\$)(normality|estcoef|refvar|errorvar|spatialcorr|variance|icc|Brown)(\$|$)")
# What the adapters call their figures by area, and those of the model.
_ADAPTED_FIGURES = re.compile(
    r"(estimates|eblup|mse|(cluster_)?effects|coefficients|standard_errors|variances)\b"
)
_POVMAP_REPORTS = re.compile(r"EBP_Head_Count|\w+_CV|cv_table\$\w+_cv|pvalue|coeff|std_error")
_LABELS_AND_COUNTS = re.compile(r"(^|\$)(Domain|domain|Out|sampsize|SampSize|convergence)$")
# A model repeats the direct estimates that it was given, which may rest on a single unit.
_GIVEN_ESTIMATES = re.compile(r"(^|\$)Direct(_\w+)?$")


def tolerance(call: CapturedCall, inherited: list[Tolerance]) -> Tolerance:
    """The call's own tolerance, or that of a result which it builds on, whichever is wider."""
    own = _TOLERANCES.get(call.name, ROUNDING)
    if call.name == "fh" and call.option("backtransformation") == "bc":
        own = QUADRATURE
    if call.title == "povmap::ebp" and str(call.option("weights_type")).startswith("nlme"):
        own = WEIGHTED_NLME
    if call.original == "emdi::direct" and call.option("boot_type") == "calibrate":
        own = SAME_STEPS
    return max([own, *inherited], key=lambda candidate: candidate.relative)


def tolerance_at(path: str, general: Tolerance) -> Tolerance:
    if re.search(r"(pvalue|p\.value|Shapiro_p)$", path):
        reason = (
            f"{general.reason} A tail probability magnifies this, so the limit also holds as an absolute one."
        )
        return dataclasses.replace(general, absolute=general.relative, reason=reason)
    return general


def shows_only(call: CapturedCall) -> bool:
    return call.name.replace(".", "_") in _NOT_REPLAYED


def why_not_replayed(call: CapturedCall, sources: list[CapturedCall]) -> str:
    if call.name in ("step", "formula") and any(source.coded_formula for source in sources):
        return f"It needs the terms in the formula of call {sources[0].number}, which R made into columns."
    return call.obstacle or _NOT_REPLAYED.get(call.name.replace(".", "_"), "")


def why_not_reproducible(call: CapturedCall, path: str) -> str:
    """Seeded figures that R itself does not repeat from one machine to the next."""
    robust_spatial = (
        call.option("method") in ("reblup", "reblupbc") and call.option("correlation") == "spatial"
    )
    if (call.name == "pbmseSTFH" and path == "mse") or (
        call.name == "fh" and robust_spatial and call.option("mse_type") == "boot" and path == "MSE$FH"
    ):
        return "Its draws depend on the signs of eigenvectors, which rounding decides."
    cpus = call.option("cpus")
    if call.original == "emdi::ebp" and isinstance(cpus, float | np.integer) and cpus > 1:
        in_workers = ("MSE$",) if call.option("parallel_mode") == "socket" else ("MSE$", "ind$")
        if path.startswith(in_workers) and not path.endswith("$Domain"):
            return "With cpus above 1, R draws from another generator. Run it with cpus = 1 to check this."
    return ""


def why_inconclusive(call: CapturedCall, comparison: Comparison) -> str:
    """Why a difference beyond the tolerance may be R's alone. Such a figure still does not count as agreeing.

    nlme searches for the logarithm of the area variance, so it never reaches 0, and the draws of ebp are
    proportional to the root of what it leaves. That holds for the fit, and for each refit of the bootstrap.
    """
    if call.original != "emdi::ebp" or comparison.agrees or comparison.problem:
        return ""
    model, path = call.result.get("model"), comparison.path
    effects = [
        r_entries(leaf)
        for _, leaf in leaves(model.get("coefficients").get("random"))
        if leaf.kind == "double"
    ]
    sigma = model.get("sigma")
    at_zero = (
        bool(effects) and sigma.kind == "double" and np.all(np.abs(effects[0]) < 1e-6 * sigma.values.sum())
    )
    is_slight = comparison.difference <= _SLIGHT
    if at_zero and (is_slight or path.startswith("model$coefficients$random")):
        return "The area variance is 0, which nlme cannot reach. What it leaves enters R's effects and draws."
    if path.startswith("MSE$") and is_slight:
        ties = " In the wild bootstrap it also decides near ties between fitted values."
        return (
            f"It differs by more than the tolerance and less than {_SLIGHT:.0%}. nlme stops short in each "
            "bootstrap refit, most of all where the area variance is near 0, and an MSE magnifies that."
        ) + ties * (call.option("boot_type") == "wild")
    return ""


def why_rounding_decides(key: str, comparisons: list[Comparison]) -> str:
    """The cause of a disagreement, if this known difference explains all of it."""
    failed = [comparison.path for comparison in comparisons if not comparison.agrees]
    if key == "emdi-ebp-Q19" and failed and all(path.startswith("MSE$") for path in failed):
        return (
            "Only the MSEs differ. Near ties between fitted values give some units another residual in R's "
            "wild bootstrap than in ours, and both choices are equally right."
        )
    if key == "sae-B9" and failed:
        return "R's iteration wanders on these data, so that rounding decides where it ends."
    return ""


def is_incidental(path: str) -> bool:
    """Whether a part of R's result only repeats an input or an argument, and so may have no counterpart."""
    return bool(re.search(r"(^|\$)(framework|seed)(\$|$)", path))


def copied_input(call: CapturedCall, path: str) -> str:
    """The input table, or name of its domains, that a part of R's result repeats."""
    if call.is_adapted:
        return path if path.endswith(("$domain", "$variable")) else ""
    found = re.match(r"framework\$((combined|smp|pop)_data|domains)(?=\$|$)", path)
    return found[0] if found else ""


def without_foreign_detail(value: RValue) -> RValue:
    """Cut the model objects of nlme and lme4 down to their estimates."""
    if value.kind != "list":
        return value
    for name, kept in _FOREIGN.items():
        if value.inherits(name):
            parts = {key: value.get(key) for key in kept if value.get(key).kind != "null"}
            return named_list(parts | {"(other parts)": RValue("opaque", name)})
    return RValue("list", [without_foreign_detail(item) for item in value.values], value.attributes)


def may_show(call: CapturedCall, path: str) -> bool:
    """Whether a quantity is known to be about areas or the model. Values of any other stay out of reports."""
    if _LABELS_AND_COUNTS.search(path) or is_incidental(path):
        return False
    if call.is_adapted:
        return bool(_ADAPTED_FIGURES.match(path))
    if call.title != "sae::direct" and _GIVEN_ESTIMATES.search(path):
        return False
    by_area = call.original in ("sae::direct", "sae::pssynt", "sae::ssd", "emdi::benchmark", "emdi::predict")
    return (
        by_area
        or bool(_POVMAP_REPORTS.fullmatch(path))
        or bool(_AREA_TABLES.match(path) or _MODEL_FIGURES.search(path))
    )
