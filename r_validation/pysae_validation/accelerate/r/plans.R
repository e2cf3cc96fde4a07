# For each function of R: when the native routine is the faster one, and how its result becomes R's object.
#
#   is_slow(option, areas)  whether R would take long. `option(name)` is an argument, given or by default.
#   build                   makes the whole object from our result. See built.R.
#   cheap(option)           arguments that make R's own call short. Its object then takes our figures: grafted.R.
#   compared                the columns in which that short call must agree with the same short call of ours.
#   widen, missing          add what the short call's object lacks, and give R's value for an undefined figure.
#   meets                   a defect that every call meets, so that no native call is needed to find it.
#
# A function with no `is_slow` always runs in R. It is listed so that its defects are named and can be corrected.

always <- function(...) TRUE

area_level <- function(from_areas, matrix_name = "") list(
  is_slow = function(option, areas) areas >= from_areas || isTRUE(option("B") > 0),
  build = function(ours, call) built_sae(ours, call, matrix_name)
)

fh_is_slow <- function(option, areas) {
  resamples <- isTRUE(option("MSE")) && grepl("boot|jackknife", option("mse_type"))
  iterates <- option("correlation") == "spatial" || startsWith(option("method"), "reblup")
  resamples || isTRUE(option("B")[2] > 1) || areas >= if (iterates) 80 else 200
}

EMDI_PLANS <- list(
  fh = list(is_slow = fh_is_slow, build = function(ours, call) built_fh(ours, call)),
  ebp = list(
    is_slow = function(option, areas) isTRUE(option("MSE")) || option("L") >= 5,
    cheap = function(option) list(L = 1, MSE = FALSE, Ydump = NULL),
    # A head count is left out, since rounding can move one unit across the line.
    compared = c("Mean", "Gini"),
    widen = function(object, ours) with_ebp_mse(object, ours), missing = NaN
  ),
  direct = list(
    is_slow = function(option, areas) isTRUE(option("var")) && !isTRUE(option("HT")) && option("B") > 2,
    cheap = function(option) list(B = 2), compared = c("Mean", "Head_Count", "Gini", "Median")
  ),
  benchmark = list(), summary.ebp = list(meets = "emdi-ebp-Q15")
)

PLANS <- list(
  sae = list(
    eblupFH = area_level(1000), mseFH = area_level(500, "X"),
    eblupSFH = area_level(200), mseSFH = area_level(150, "X"),
    pbmseSFH = area_level(0, "X"), npbmseSFH = area_level(0, "X"),
    eblupSTFH = area_level(200), pbmseSTFH = area_level(0, "Xdt"),
    pbmseBHF = list(
      is_slow = function(option, areas) option("B") > 2, cheap = function(option) list(B = 1), compared = "eblup"
    ),
    ebBHF = list(
      is_slow = function(option, areas) option("MC") * NROW(option("Xnonsample")) >= 5e6,
      cheap = function(option) list(MC = 1), compared = "eb"
    ),
    pbmseebBHF = list(is_slow = always, cheap = function(option) list(B = 1, MC = 1), compared = "eb"),
    eblupBHF = list(), direct = list(), pssynt = list(), ssd = list(), bxcx = list()
  ),
  emdi = EMDI_PLANS,
  povmap = c(EMDI_PLANS, list(
    ebp_compute_cv = list(), ebp_reportdescriptives = list(), ebp_test_means = list(), ebp_normalityfit = list()
  ))
)
