local({
  read <- function(fit, given, caller) {
    if (!inherits(fit, "lm") || inherits(fit, "mlm")) refuse("It is not the regression of one outcome.")
    frame <- stats::model.frame(fit)
    estimable <- !is.na(fit$coefficients)
    offset <- if (is.null(fit$offset)) 0 else fit$offset
    design <- stats::model.matrix(fit)[, estimable, drop = FALSE]
    data <- fit$call$data
    model <- fixed_part(stats::formula(fit), frame, frame[[1]] - offset, design, table_named(data, caller))
    if (!is.null(fit$weights)) {
      name <- if (is.symbol(fit$call$weights)) as.character(fit$call$weights) else "weight"
      model <- with_column(model, "weights", name, fit$weights)
    }
    overview <- stats::summary.lm(fit)
    figures <- list(
      coefficients = fit$coefficients[estimable], standard_errors = overview$coefficients[, 2],
      sigma = overview$sigma, fitted = unname(fit$fitted.values - offset)
    )
    described(model, figures, data_name = data)
  }

  adapter("stats", list(lm = read), unchecked = c("glm", "nls", "loess", "aov", "step", "arima"), essential = FALSE)
})
