local({
  # The grouping factors, outermost first.
  nested_groups <- function(fit) {
    terms <- lme4::getME(fit, "cnms")
    if (!all(vapply(terms, identical, NA, "(Intercept)"))) refuse("It has random slopes, and only intercepts are checked.")
    groups <- as.list(lme4::getME(fit, "flist"))
    groups <- groups[order(vapply(groups, nlevels, 0L))]
    most <- if (lme4::isGLMM(fit)) 1L else 2L
    if (length(terms) > most || length(groups) < length(terms)) refuse("It has more levels of effects than our model.")
    if (length(groups) == 2L && !lme4::isNested(groups[[2]], groups[[1]])) refuse("Its random effects are crossed.")
    groups
  }

  read <- function(fit, given, caller) {
    if (any(lme4::getME(fit, "offset") != 0)) refuse("It has an offset.")
    groups <- nested_groups(fit)
    frame <- stats::model.frame(fit)
    outcome <- lme4::getME(fit, "y")
    weights <- stats::weights(fit)
    is_weighted <- any(weights != 1)
    is_logistic <- lme4::isGLMM(fit)
    if (is_logistic) {
      family <- stats::family(fit)
      if (family$family != "binomial" || family$link != "logit") refuse("Only the binomial logit model is checked.")
      nodes <- lme4::getME(fit, "devcomp")$dims[["nAGQ"]]
      if (nodes == 0L) refuse("With nAGQ = 0, R does not maximise the likelihood.")
      counts <- c(weights, outcome * weights)
      if (any(abs(counts - round(counts)) > 1e-8)) refuse("Its weights are not numbers of trials.")
      outcome <- round(outcome * weights)
    }
    data <- stats::getCall(fit)$data
    formula <- stats::formula(fit, fixed.only = TRUE)
    model <- fixed_part(formula, frame, outcome, lme4::getME(fit, "X"), table_named(data, caller))
    # The script's own columns serve as labels where they can. The inner level of a/b is called b:a.
    own <- table_named(data, caller)
    columns <- vapply(strsplit(names(groups), ":", fixed = TRUE), `[`, "", 1L)
    labels <- Map(function(name, group, outer) {
      values <- if (is.data.frame(own)) own[[name]][match(rownames(frame), rownames(own))]
      cells <- paste(if (outer) "" else groups[[1]], values)
      if (!is.null(values) && !anyNA(values) && identical(match(cells, cells), match(group, group))) values else group
    }, columns, groups, seq_along(groups) == 1L)
    model <- with_groups(model, stats::setNames(labels, make.names(columns)))
    if (is_weighted && is_logistic) model <- with_column(model, "trials", "trials", round(weights))
    if (is_weighted && !is_logistic) model <- with_column(model, "variance_factor", "variance_factor", 1 / weights)
    effects <- lme4::ranef(fit, condVar = FALSE)[names(groups)]
    effects <- Map(function(found, group) effects_in_order(found[[1]], rownames(found), group), effects, groups)
    variances <- vapply(lme4::VarCorr(fit)[names(groups)], `[`, 0, 1L)
    figures <- c(
      list(
        coefficients = lme4::fixef(fit), standard_errors = sqrt(diag(as.matrix(stats::vcov(fit)))),
        variances = c(variances, if (!is_logistic) stats::sigma(fit)^2)
      ),
      stats::setNames(effects, c("effects", "cluster_effects")[seq_along(effects)]),
      # With several nodes, lme4 leaves a constant out of the likelihood of counts.
      if (!(is_logistic && is_weighted && nodes > 1L)) list(log_likelihood = as.numeric(stats::logLik(fit)))
    )
    method <- if (!is_logistic) if (lme4::isREML(fit)) "reml" else "ml"
    doubts <- any(grepl("converge|unidentifiable|Hessian", unlist(fit@optinfo$conv$lme4$messages)))
    described(
      model, figures, method = method, quadrature = if (is_logistic) nodes, doubted = if (doubts) TRUE, data_name = data
    )
  }

  adapter(
    "lme4", list(lmer = read, glmer = read),
    unchecked = c("nlmer", "glmer.nb", "refit", "bootMer", "lmList", "allFit", "optimizeLmer", "optimizeGlmer")
  )
})
