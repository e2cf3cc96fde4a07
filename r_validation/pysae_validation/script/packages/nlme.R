local({
  read <- function(fit, given, caller) {
    parts <- fit$modelStruct
    effects <- fit$coefficients$random
    if (!all(vapply(effects, function(level) identical(colnames(level), "(Intercept)"), NA))) {
      refuse("It has random slopes, and only intercepts are checked.")
    }
    if (length(effects) > 2L) refuse("It has more levels of effects than our model.")
    if (!is.null(parts$corStruct)) refuse("Its errors are correlated.")
    if (isTRUE(attr(parts, "fixedSigma"))) refuse("Its residual variance is fixed.")
    if (length(unlist(lapply(c(parts["varStruct"]), stats::coef)))) refuse("It estimates a variance function.")
    data <- if (is.null(given$data)) fit$data else given$data
    rows <- match(rownames(fit$groups), rownames(data))
    whole <- stats::model.frame(fit$terms, data, na.action = stats::na.pass)
    frame <- droplevels(if (is.null(data)) whole[rownames(fit$groups), , drop = FALSE] else whole[rows, , drop = FALSE])
    design <- stats::model.matrix(fit$terms, frame, fit$contrasts[intersect(names(fit$contrasts), names(frame))])
    model <- fixed_part(stats::formula(fit$terms), frame, frame[[1]], design, data)
    groups <- as.list(fit$groups)
    own <- function(name, group) if (is.null(data[[name]])) group else data[[name]][rows]
    model <- with_groups(model, Map(own, names(groups), groups))
    if (!is.null(parts$varStruct)) {
      model <- with_column(model, "variance_factor", "variance_factor", (attr(fit$residuals, "std") / fit$sigma)^2)
    }
    effects <- Map(function(level, group) effects_in_order(level, rownames(level), group), effects, groups)
    ratios <- vapply(as.matrix(parts$reStruct)[names(groups)], `[`, 0, 1L)
    figures <- c(
      list(
        coefficients = fit$coefficients$fixed, standard_errors = sqrt(diag(fit$varFix)),
        variances = c(ratios, 1) * fit$sigma^2
      ),
      stats::setNames(effects, c("effects", "cluster_effects")[seq_along(effects)]),
      list(log_likelihood = fit$logLik)
    )
    described(model, figures, method = tolower(fit$method))
  }

  adapter("nlme", list(lme = read), "data", unchecked = c("nlme", "gls", "gnls", "lmList", "nlsList"))
})
