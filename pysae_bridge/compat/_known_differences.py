"""The one table of known differences from R. Warnings, validation reports and the docs all read it."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum


class Kind(Enum):
    """How the compat layer treats a difference."""

    CONVENTION = "convention"  # follows R
    WRONG_FORMULA = "wrong formula"  # follows R, with an RDefectWarning
    BREAKDOWN = "breakdown"  # gives the right answer, or a clear error


@dataclass(frozen=True)
class Difference:
    """What R does; `remedy` is how to get the right figure or, for a breakdown, what compat does instead."""

    key: str
    kind: Kind
    functions: str
    r_does: str
    remedy: str


_TABLE = (
    Difference(
        "sae-B1",
        Kind.WRONG_FORMULA,
        "sae::direct",
        "With weights and replace=TRUE, R's SD is too large by the factor sqrt(n - 1).",
        "pysae_bridge.direct gives the correct variance.",
    ),
    Difference(
        "sae-B2",
        Kind.BREAKDOWN,
        "sae::direct",
        "With factor codes and an unsampled domain, R returns level numbers in place of the labels.",
        "The labels are kept.",
    ),
    Difference(
        "sae-B3",
        Kind.BREAKDOWN,
        "sae::pssynt",
        "R gives a post-stratum without sample the mean 0, which drags the estimates down.",
        "An error names the empty post-strata.",
    ),
    Difference(
        "sae-B4",
        Kind.BREAKDOWN,
        "sae::ssd",
        "R gives NA for an unsampled domain, and takes the sample sizes for estimates when it is handed "
        "the whole output of direct.",
        "An unsampled domain gets its synthetic estimate, and the column Direct is used.",
    ),
    Difference(
        "sae-B5",
        Kind.BREAKDOWN,
        "sae::eblupFH, mseFH",
        'With method "FH", R can fail to converge although the area variance is simply 0, and can return '
        "a negative MSE unremarked.",
        "The variance is 0 in that case, and a negative MSE gives a warning.",
    ),
    Difference(
        "sae-B6",
        Kind.WRONG_FORMULA,
        "sae::eblupSFH, mseSFH, pbmseSFH, npbmseSFH; emdi::fh",
        "R's stop rule for the spatial fit overlooks a parameter while it is negative, so it can report "
        "convergence far from the optimum.",
        "pysae_bridge.fay_herriot(neighbours=...) iterates to the optimum.",
    ),
    Difference(
        "sae-B7",
        Kind.WRONG_FORMULA,
        "sae::eblupSFH; emdi::fh",
        "R moves a spatial correlation of ±0.999 to ±1, outside the parameter space.",
        "pysae_bridge.fay_herriot(neighbours=...) stays inside (-1, 1) and flags the boundary. Where ±1 "
        "makes the model singular R fails, and compat keeps ±0.999.",
    ),
    Difference(
        "sae-B8",
        Kind.BREAKDOWN,
        "sae::eblupSFH, pbmseSFH, npbmseSFH",
        "A spatial fit that reaches MAXITER ends in an unrelated error, and one such refit aborts a "
        "bootstrap.",
        "The fit reports that it did not converge, and failed replicates are counted.",
    ),
    Difference(
        "sae-B9",
        Kind.CONVENTION,
        "sae::pbmseSTFH, eblupSTFH, npbmseSFH",
        "Rounding decides the signs of eigenvectors and the path of slow fits, so R's seeded results "
        "differ between machines.",
        "The draws have the same distribution; pbmseSTFH agrees with R only within Monte Carlo error.",
    ),
    Difference(
        "sae-B10",
        Kind.BREAKDOWN,
        "sae::eblupBHF, pbmseBHF, ebBHF, pbmseebBHF",
        "R reads population covariates by position, even where their names show another order.",
        "Columns that carry the covariates' names are matched by name; others by position.",
    ),
    Difference(
        "sae-B11",
        Kind.BREAKDOWN,
        "sae::eblupBHF, pbmseBHF, ebBHF, pbmseebBHF",
        "With collinear covariates R multiplies the wrong coefficients and columns.",
        "An error names the collinear covariates.",
    ),
    Difference(
        "sae-B12",
        Kind.BREAKDOWN,
        "sae::ebBHF, pbmseebBHF",
        "If the smallest response plus constant is exactly 0, R adds 0.25 to all values and never takes "
        "it off.",
        "The shift is not left in the result.",
    ),
    Difference(
        "sae-B13",
        Kind.WRONG_FORMULA,
        "sae::bxcx, ebBHF, pbmseebBHF",
        "R's inverse transformation mirrors values that fall outside its range, which turns the poorest "
        "simulated units into richer ones.",
        "nested_error(...).predict keeps such values on their own tail.",
    ),
    Difference(
        "sae-B14",
        Kind.BREAKDOWN,
        "sae::pbmseBHF",
        "R gives NaN as the MSE of a fully sampled domain.",
        "The term for the unsampled units is left out.",
    ),
    Difference(
        "sae-B15",
        Kind.BREAKDOWN,
        "sae::pbmseBHF, pbmseebBHF",
        "With one covariate and factor codes, R uses the covariates of another domain.",
        "Domains are matched by label.",
    ),
    Difference(
        "sae-B16",
        Kind.BREAKDOWN,
        "sae::ebBHF",
        "A domain with no rows in Xnonsample gets NA and another domain's sample size.",
        "Each domain has its own sample size, and a fully sampled one the indicator of its sample.",
    ),
    Difference(
        "sae-B17",
        Kind.BREAKDOWN,
        "sae::pbmseebBHF",
        "R hands the units to the indicator in one order for the estimate and in another for the true value.",
        "Sampled units come first both times.",
    ),
    Difference(
        "emdi-fh-Q1",
        Kind.BREAKDOWN,
        "emdi::fh",
        "With amrl_yl or ampl_yl, R's likelihood underflows on large units or many domains, and the "
        "search runs to the end of the interval.",
        "The logarithm is maximised.",
    ),
    Difference(
        "emdi-fh-Q2",
        Kind.CONVENTION,
        "emdi::fh",
        "R's search for the area variance has an absolute tolerance of 1.2e-4, so small variances are "
        "inexact and never 0.",
        "pysae_bridge.fay_herriot does not depend on the unit.",
    ),
    Difference(
        "emdi-fh-Q3",
        Kind.BREAKDOWN,
        "emdi::fh",
        'With method "me" and covariates in large units, R loses the intercept.',
        "The full model is fitted.",
    ),
    Difference(
        "emdi-fh-Q4",
        Kind.BREAKDOWN,
        "emdi::fh",
        'With method "me" and unsampled domains, R pairs domains with the wrong slices of Ci.',
        "Each domain gets its own slice.",
    ),
    Difference(
        "emdi-fh-Q5",
        Kind.BREAKDOWN,
        "emdi::fh",
        "R's robust fit ignores k unless it is spatial, and its robust MSEs ignore mult_constant.",
        "Both arguments take effect.",
    ),
    Difference(
        "emdi-fh-Q6",
        Kind.BREAKDOWN,
        "emdi::fh",
        "R's robust spatial fit can stop far from a solution without saying so.",
        "Such a fit is solved or gives a ConvergenceWarning.",
    ),
    Difference(
        "emdi-fh-Q7",
        Kind.WRONG_FORMULA,
        "emdi::fh",
        "R's bias-corrected arcsine back-transformation drops the probability of a share of 1, so shares "
        "near 1 come out too low, even as 0.",
        'pysae_bridge.fay_herriot(transform="arcsine") counts it.',
    ),
    Difference(
        "emdi-fh-Q8",
        Kind.WRONG_FORMULA,
        "emdi::fh",
        'With method "ml", R adds the bias term to the MSE of unsampled domains where it should subtract '
        "it, so these MSEs are too small.",
        'pysae_bridge.fay_herriot(method="ml") has the correct sign.',
    ),
    Difference(
        "emdi-fh-Q9",
        Kind.WRONG_FORMULA,
        "emdi::fh",
        "R's arcsine jackknives scale the MSE by the derivative of the back-transformation, not by its "
        "square, which overstates it.",
        'pysae_bridge.fay_herriot(transform="arcsine") gives a correct MSE.',
    ),
    Difference(
        "emdi-fh-Q10",
        Kind.WRONG_FORMULA,
        "emdi::fh",
        "R's weighted jackknife weights by the target domain instead of the deleted one, and its term for"
        " the coefficients is right for one covariate only.",
        "Use compat.corrected(), or the MSE of pysae_bridge.fay_herriot.",
    ),
    Difference(
        "emdi-fh-Q11",
        Kind.CONVENTION,
        "emdi::combine_data, fh, benchmark",
        "combine_data sorts the rows, while corMatrix, Ci and share are still read by position.",
        "A pandas corMatrix or share that is labelled with the domains is matched by label, with a "
        'warning. Inside compat.corrected("emdi-fh-Q11") any other is read in the order of pop_data, which '
        "is right only if it was made in that order. pysae_bridge.fay_herriot matches every table by label.",
    ),
    Difference(
        "emdi-fh-Q12",
        Kind.WRONG_FORMULA,
        "emdi::benchmark",
        "R's raking misses the benchmark unless the shares sum to 1.",
        "pysae_bridge.benchmark meets the target for any shares.",
    ),
    Difference(
        "emdi-fh-Q13",
        Kind.BREAKDOWN,
        "emdi::fh",
        "R codes the unsampled domains on their own, so scale(), poly() and text covariates go wrong there.",
        "One coding serves all domains.",
    ),
    Difference(
        "emdi-fh-Q14",
        Kind.BREAKDOWN,
        "emdi::fh",
        "For a very precise share, R's numerical integration in the bias-corrected arcsine back-"
        "transformation misses the narrow peak, and gives nearly 0. In a bootstrap refit, that inflates "
        "the area's MSE.",
        "The integral is taken around the peak.",
    ),
    Difference(
        "emdi-ebp-Q1",
        Kind.WRONG_FORMULA,
        "emdi::ebp",
        "R's parametric bootstrap counts the area variance twice in unsampled domains, which distorts "
        "their MSEs.",
        "nested_error(...).predict counts it once.",
    ),
    Difference(
        "emdi-ebp-Q2",
        Kind.BREAKDOWN,
        "emdi::direct",
        "R's bootstrap ignores the argument design.",
        "Units are resampled within the strata.",
    ),
    Difference(
        "emdi-ebp-Q3",
        Kind.BREAKDOWN,
        "emdi::ebp",
        "R codes sample and population separately, so another level order, poly() or scale() gives wrong "
        "estimates.",
        "The population gets the sample's coding.",
    ),
    Difference(
        "emdi-ebp-Q4",
        Kind.WRONG_FORMULA,
        "emdi::ebp",
        "In the bootstrap R applies a threshold function to the population only, so the MSE leaves out "
        "the error of the estimated threshold.",
        "In nested_error(...).predict the MSE covers a threshold that is a share of the median.",
    ),
    Difference(
        "emdi-ebp-Q5",
        Kind.BREAKDOWN,
        "emdi::ebp",
        "With log.shift and an interval that is too low, R transforms with one shift and inverts with "
        "another.",
        "Such an interval is refused.",
    ),
    Difference(
        "emdi-ebp-Q6",
        Kind.CONVENTION,
        "emdi::ebp, direct",
        "Quintile_Share is a ratio of means, where Eurostat takes a ratio of totals.",
        "The main API's quintile_share is the ratio of totals.",
    ),
    Difference(
        "emdi-ebp-Q7",
        Kind.CONVENTION,
        "emdi::ebp, direct",
        "Whether a weighted quantile falls between two values depends on rounding, and so on the scale of"
        " the weights.",
        "The main API does not depend on that scale.",
    ),
    Difference(
        "emdi-ebp-Q8",
        Kind.CONVENTION,
        "emdi::ebp",
        "Quantiles are interpolated when all population weights are 1, and are steps otherwise.",
        "The main API has one definition.",
    ),
    Difference(
        "emdi-ebp-Q9",
        Kind.BREAKDOWN,
        "emdi::ebp",
        "R gives a domain of one unit a Gini coefficient of -3.",
        "It is 0.",
    ),
    Difference(
        "emdi-ebp-Q10",
        Kind.WRONG_FORMULA,
        "emdi::ebp",
        "R sets simulated values outside the range of the Box-Cox transformation to 0; with a negative "
        "lambda these are the richest units, which then count as poor.",
        "nested_error(...).predict keeps such values on their own tail, and counts them.",
    ),
    Difference(
        "emdi-ebp-Q11",
        Kind.BREAKDOWN,
        "emdi::ebp",
        "With weights, a domain of one sampled unit is an error or loses its weight.",
        "Its weight is used.",
    ),
    Difference(
        "emdi-ebp-Q12",
        Kind.BREAKDOWN,
        "emdi::ebp",
        "With cpus above 1 R changes its generator, and so the point estimates.",
        "The result is that of cpus=1, whatever cpus is.",
    ),
    Difference(
        "emdi-ebp-Q13",
        Kind.BREAKDOWN,
        "emdi::ebp",
        "R fails obscurely on missing weights or domains despite na.rm, on an intercept-only model, and "
        "on aggregate_to with one group.",
        "These work, or get a clear error.",
    ),
    Difference(
        "emdi-ebp-Q14",
        Kind.BREAKDOWN,
        "emdi::direct",
        "Missing values put X_calib out of line with the sample, or count as the largest income.",
        "Rows stay aligned, and missing values are refused or dropped on request.",
    ),
    Difference(
        "emdi-ebp-Q15",
        Kind.WRONG_FORMULA,
        "emdi::summary",
        "R's diagnostics of the unit errors use residuals that still hold the area effects.",
        "The residuals of pysae_bridge.nested_error are free of them.",
    ),
    Difference(
        "emdi-ebp-Q16",
        Kind.CONVENTION,
        "emdi::write.excel",
        'The count labelled "out of sample observations" is the size of the whole population.',
        "Subtract the sample size from it.",
    ),
    Difference(
        "emdi-ebp-Q17",
        Kind.BREAKDOWN,
        "emdi::estimators",
        "With MSEs, R fails on some lists of indicators and on custom names that hold spaces.",
        "These work.",
    ),
    Difference(
        "emdi-ebp-Q18",
        Kind.BREAKDOWN,
        "emdi::ebp",
        "If aggregate_to is also a covariate, R reorders its levels in the population only, and so "
        "multiplies the wrong coefficients and columns.",
        "The covariate keeps the sample's coding. In R, aggregate to a copy of the column.",
    ),
    Difference(
        "emdi-ebp-Q19",
        Kind.CONVENTION,
        "emdi::ebp",
        "The wild bootstrap gives each unit the residual of the nearest fitted value, so where two are "
        "almost equally near, the last digits of nlme's fit decide. Seeded MSEs then differ in the areas "
        "of those units.",
        "The draws have the same distribution, and the difference shrinks as B grows. pysae-validate "
        "accelerate draws from R's own fit, and so repeats R's figures.",
    ),
    Difference(
        "povmap-Q1",
        Kind.WRONG_FORMULA,
        "povmap::ebp",
        "R's Poverty_Severity averages 1 - (y/z)² over the poor in place of (1 - y/z)², which makes it "
        "several times too large, and larger than the poverty gap.",
        "The poverty_severity of nested_error(...).predict is that of Foster, Greer and Thorbecke.",
    ),
    Difference(
        "povmap-Q2",
        Kind.WRONG_FORMULA,
        "povmap::direct, ebp_compute_cv",
        "R cuts the outcome to whole numbers when it computes variances, so an outcome between 0 and 1 "
        "gets a variance of 0.",
        "pysae_bridge.direct uses the outcome as it is.",
    ),
    Difference(
        "povmap-Q3",
        Kind.WRONG_FORMULA,
        "povmap::direct, ebp_compute_cv",
        "With HT=TRUE, R uses the variance of a total for a ratio, which overstates it, tenfold for a "
        "typical mean income.",
        "pysae_bridge.direct gives the variance of the ratio.",
    ),
    Difference(
        "povmap-Q4",
        Kind.WRONG_FORMULA,
        "povmap::ebp",
        "With ordernorm, R loses the digits of simulated incomes far above the sample's largest, and sets "
        "the highest of them to 0, so that they count as poor.",
        "Inside compat.corrected(), such incomes keep their place in the upper tail.",
    ),
    Difference(
        "povmap-Q5",
        Kind.WRONG_FORMULA,
        "povmap::ebp",
        "After a weighted nlme fit, R draws the domain effects with the variance of another model, which "
        "can be less than, or over twice, that of the fitted one.",
        "Use compat.corrected(), or nested_error(weights=...).predict.",
    ),
    Difference(
        "povmap-Q6",
        Kind.CONVENTION,
        "povmap::ebp",
        "After a weighted nlme fit the bootstrap samples have equal error variances, and in the bootstrap "
        "a national benchmark from the sample loses its weights.",
        "nested_error(...).predict generates and refits one and the same model.",
    ),
    Difference(
        "povmap-Q7",
        Kind.BREAKDOWN,
        "povmap::ebp",
        "In R, ratio_complement works only with a table of targets, and only for Head_Count.",
        "It works with any target of at most 1.",
    ),
    Difference(
        "povmap-Q8",
        Kind.BREAKDOWN,
        "povmap::ebp",
        "A domain that lies in several benchmark regions keeps the adjustment of the last one, so the "
        "targets are missed.",
        "An error names these domains.",
    ),
    Difference(
        "povmap-Q9",
        Kind.CONVENTION,
        "povmap::ebp",
        "A fixed benchmark stays the same in every bootstrap population, so its distance from them counts "
        "as error in the MSE.",
        "Take the targets from the sample, which are computed again in each replicate.",
    ),
    Difference(
        "povmap-Q10",
        Kind.BREAKDOWN,
        "povmap::ebp",
        "If the weights are also a covariate, rescale_weights rescales that covariate too, in the sample "
        "only.",
        "The covariate stays as it is.",
    ),
    Difference(
        "povmap-Q11",
        Kind.CONVENTION,
        "povmap::ebp",
        "With arcsin, simulated values below 0 or above π/2 are folded back into that range, not stopped "
        "at its ends.",
        "For an outcome of 0 or 1, use pysae_bridge.logistic_mixed.",
    ),
    Difference(
        "povmap-Q12",
        Kind.WRONG_FORMULA,
        "povmap::ebp_test_means",
        "R divides the difference of the means by standard deviations in place of standard errors, so the "
        "test almost never rejects.",
        "Use compat.corrected().",
    ),
    Difference(
        "povmap-Q13",
        Kind.WRONG_FORMULA,
        "povmap::ebp_reportdescriptives",
        "R's ebp_cv lacks the square root of the MSE, the labels and divisors of its CV table belong to "
        "other regions, and its national rates use the wrong weights.",
        "Use compat.corrected().",
    ),
    Difference(
        "povmap-Q14",
        Kind.WRONG_FORMULA,
        "povmap::ebp_compute_cv",
        "R's DesignEffect_CV ignores designvar, so it holds no design effect.",
        "Use compat.corrected(), or pysae_bridge.direct with strata and clusters.",
    ),
    Difference(
        "povmap-Q15",
        Kind.CONVENTION,
        "povmap::ebp_reportcoef_table",
        "Every negative coefficient is rounded to two significant digits, and a single star is never shown.",
        "fixef and vcov give all the digits.",
    ),
    Difference(
        "povmap-Q16",
        Kind.BREAKDOWN,
        "povmap::estimators",
        "R's group of custom indicators also holds Quantile_90 and the benchmarked columns.",
        "It holds the custom indicators only.",
    ),
    Difference(
        "povmap-Q17",
        Kind.BREAKDOWN,
        "povmap::ebp, direct and the reports",
        "R fails obscurely, or gives only NA, on a zero weight in a weighted fit, a threshold function "
        "with HT or a benchmark from the sample, a missing weight with HT, a single variable in the test "
        "of means, reports without weights, and benchmarks when the two domain columns have different "
        "names.",
        "These work, or get a clear error.",
    ),
    Difference(
        "survey-Q1",
        Kind.WRONG_FORMULA,
        "survey::svyquantile",
        "Where the smallest value's weight alone exceeds the probability, survey 4.1 returns the second "
        "smallest value, as a quantile or as the lower end of its interval.",
        "pysae_bridge.direct returns the smallest, and so does the default rule of survey 4.5.",
    ),
    Difference(
        "hbsae-Q1",
        Kind.CONVENTION,
        "hbsae::fSAE, fSAE.Area, fSAE.Unit",
        'With method "REML", R\'s MSEs take the area variance as known, which makes them too small. At unit '
        "level R also takes the posterior mean of the unit variance, which is a little above REML's.",
        "The MSEs of fay_herriot and of nested_error(...).predict_means cover the estimated variances.",
    ),
    Difference(
        "sae2-Q1",
        Kind.CONVENTION,
        "sae2::eblupRY",
        'With method "ML", R\'s MSEs leave out the bias of the variances, which makes them too small.',
        'The MSEs of pysae_bridge.rao_yu(method="ml") have that term.',
    ),
)
DIFFERENCES = {difference.key: difference for difference in _TABLE}
