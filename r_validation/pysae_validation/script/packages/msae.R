local({
  reader <- function(is_joint, is_correlated = FALSE) function(result, given, caller) {
    if (isTRUE(given$samevar)) refuse("Its outcomes share one variance, which our model does not offer.")
    if (!isTRUE(result$fit$convergence)) refuse("R's fit did not converge.")
    if (is_correlated && length(given$formula) != 2L) {
      refuse("Its effects are autoregressive over the outcomes. Only for two outcomes is that a model of ours.")
    }
    if (is_correlated && any(unlist(result$fit$refvar) <= 0)) refuse("R stopped a variance at 0, where our model has no limit.")
    table <- if (!is.null(given$data)) as.data.frame(given$data)
    variances <- if (is.null(table)) as.data.frame(given$vardir) else table[given$vardir]
    formulas <- list()
    for (formula in given$formula) {
      parts <- localised(formula, table)
      environment(parts$formula) <- environment(formula)
      if (!is_portable(parts$formula, parts$table)) parts <- coded_in_r(formula, table, NULL)
      table <- parts$table
      formulas <- c(formulas, parts$formula)
    }
    outcomes <- length(formulas)
    if (!is_joint) variances <- variances[seq_len(outcomes)]
    model <- list(table = table[intersect(names(table), unlist(lapply(formulas, all.vars)))])
    for (k in seq_along(variances)) model <- with_column(model, paste(k), names(variances)[k], variances[[k]])
    columns <- unlist(model$columns, use.names = FALSE)
    model$columns <- NULL
    model <- with_column(model, "domain", "area", seq_len(nrow(table)))
    by_outcome <- function(values) as.list(stats::setNames(as.data.frame(values), seq_len(outcomes)))
    figures <- list(
      eblup = by_outcome(result$eblup), mse = by_outcome(result$MSE), variances = unname(unlist(result$fit$refvar)),
      coefficients = unname(result$fit$estcoef[, 1]), standard_errors = unname(result$fit$estcoef[, 2]),
      correlation = if (is_correlated) result$fit$rho$rho
    )
    described(model, figures, formulas = formulas, vardir = as.list(columns), correlated = is_correlated, PRECISION = given$PRECISION)
  }

  adapter(
    "msae",
    list(
      eblupMFH1 = reader(TRUE), eblupUFH = reader(FALSE), eblupMFH3 = reader(TRUE, TRUE),
      eblupMFH2 = refusing("Its effects are autoregressive over the outcomes, with one variance. We have no such model.")
    ),
    c("formula", "vardir", "samevar", "PRECISION", "data")
  )
})
