local({
  # These options change no figure that is compared.
  incidental <- c("method", "silent", "CV", "CVweights", "full.cov", "keep.data", "rel.int.tol", "lambda0")

  only <- function(given, known) {
    others <- setdiff(names(Filter(Negate(is.null), given)), c(known, incidental))
    if (length(others)) refuse("Its option ", others[1], " has no counterpart.")
  }

  estimates_of <- function(result) {
    data.frame(domain = result$predAreaNames, estimate = unname(result$est), mse = unname(result$mse))
  }

  area_level <- function(result, given, caller) {
    only(given, c("est.init", "var.init", "X", "Narea"))
    if (!result$method %in% c("HB", "REML")) refuse("Only the methods HB and REML have a counterpart.")
    design <- if (is.null(given$X)) matrix(1, length(given$est.init)) else as.matrix(given$X)
    by_name <- !is.null(names(given$est.init)) && !is.null(rownames(design))
    rows <- if (by_name) match(rownames(design), names(given$est.init)) else seq_len(nrow(design))
    if (sum(!is.na(rows)) < length(given$est.init)) refuse("It leaves out some of the areas that it was fitted to.")
    model <- matrix_part(given$est.init[rows], design)
    model <- with_column(model, "variance", "variance", given$var.init[rows])
    model <- with_column(model, "domain", "area", seq_len(nrow(design)))
    described(model, list(estimates = estimates_of(result)), method = result$method)
  }

  # `model` has the sample's outcome and covariates, and `given` the other arguments of fSAE.Unit.
  unit_level <- function(result, given, model, area_name, data_name = NULL) {
    if (result$method != "REML") {
      refuse("Its method is ", result$method, ". Our normal unit-level model has no such method, so only REML is checked.")
    }
    model <- with_column(model, "domain", area_name, given$area)
    if (!is.null(given[["v"]])) model <- with_column(model, "variance_factor", "variance_factor", given[["v"]])
    figures <- list(coefficients = unname(result$beta), variances = c(result$lambdaREML, 1) * result$sigma2.hat)
    population <- size <- NULL
    if (!is.null(given$Xpop)) {
      terms <- colnames(stats::model.matrix(model$formula, model$table))
      means <- stats::setNames(as.data.frame(as.matrix(given$Xpop)), terms)[terms != "(Intercept)"]
      population <- cbind(stats::setNames(data.frame(result$predAreaNames), model$columns$domain), means)
      if (result$fpc) {
        population[[size <- fresh_name(population, "size")]] <- as.vector(given$Narea)
        if (!is.null(given[["v"]])) population[[model$columns$variance_factor]] <- c(given$vpop, rep(1, nrow(means)))[seq_len(nrow(means))]
      }
      figures$estimates <- estimates_of(result)
    }
    described(model, figures, population = population, size = size, data_name = data_name)
  }

  from_matrices <- function(result, given, caller) {
    only(given, c("y", "X", "area", "Narea", "Xpop", "fpc", "v", "vpop"))
    unit_level(result, given, matrix_part(given$y, given$X), "area")
  }

  from_formula <- function(result, given, caller) {
    preparing <- c("formula", "data", "area", "popdata", "formula.area", "contrasts.arg", "remove.redundant", "redundancy.tol", "sparse")
    only(given, c(preparing, "type", "model.direct", "fpc", "v", "vpop"))
    again <- function(...) do.call(hbsae::fSAE, utils::modifyList(given[intersect(names(given), c(preparing, "fpc"))], list(...)))
    if (!isTRUE(result$type %in% c("unit", "area")) || is.null(given$area)) {
      refuse("It fits no area effects, and the main API has no such survey regression.")
    }
    parts <- again(type = "data")
    if (result$type == "unit") {
      frame <- stats::model.frame(given$formula, given$data)
      model <- fixed_part(given$formula, frame, parts$y, as.matrix(parts$X), given$data)
      rest <- list(area = given$data[[given$area]], Narea = parts$Narea, Xpop = parts$PopMeans, v = given[["v"]], vpop = given$vpop)
      return(unit_level(result, rest, model, given$area, result$call$data))
    }
    initial <- again(type = "direct", formula = stats::update(given$formula, c(given$model.direct, . ~ .)[[1]]))
    if (!isTRUE(all.equal(unname(initial$est), unname(result$y)))) refuse("Its initial estimates could not be read.")
    read <- area_level(result, list(est.init = initial$est, var.init = initial$mse, X = parts$PopMeans), caller)
    read$inputs$from_regression <- TRUE
    read
  }

  adapter(
    "hbsae", list(fSAE.Area = area_level, fSAE.Unit = from_matrices, fSAE = from_formula),
    c(
      "est.init", "var.init", "X", "x", "y", "area", "Narea", "Xpop", "fpc", "v", "vpop", "w", "wpop", "beta0", "Omega0",
      "nu0", "s20", "prior", "formula", "data", "popdata", "type", "model.direct", "formula.area", "contrasts.arg",
      "remove.redundant", "redundancy.tol", "sparse", "..."
    ),
    unchecked = c("fSurvReg", "bench", "aggr", "CVarea")
  )
})
