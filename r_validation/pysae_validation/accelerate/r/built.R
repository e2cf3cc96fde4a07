# The results of the area-level functions, which are plain lists, made from ours with no help from the package.
#
# R's fit of these models works on dense matrices, so even one fit can take longer than our whole bootstrap.

# R's own names of the coefficients. Ours differ where the formula had to be rewritten for Python.
coefficient_names <- function(formula, table) {
  frame <- stats::model.frame(formula, table, na.action = stats::na.pass, drop.unused.levels = FALSE)
  colnames(stats::model.matrix(formula, frame))
}

with_row_names <- function(column, names) matrix(column, dimnames = list(names, NULL))

built_sae <- function(ours, call, matrix_name) {
  est <- if (nzchar(matrix_name)) ours$est else ours
  if (!isTRUE(est$fit$convergence)) leave_to_r("its iteration does not converge")
  formula <- call$option("formula")
  table <- if ("data" %in% call$given) call$option("data")
  terms <- coefficient_names(formula, table)
  rows <- rownames(stats::model.frame(formula, table))
  # An MSE function hands the estimator its model matrix, and that shows in the names.
  if (nzchar(matrix_name)) terms <- if (length(terms) == 1L) matrix_name else paste0(matrix_name, terms)
  est$eblup <- with_row_names(est$eblup, if (nzchar(matrix_name)) as.character(seq_along(rows)) else rows)
  est$fit$iterations <- as.double(est$fit$iterations)
  rownames(est$fit$estcoef) <- terms
  if (!is.null(est$fit$estvarcomp_iterations)) {
    colnames(est$fit$estvarcomp_iterations) <- c("iter", rownames(est$fit$estvarcomp))
  }
  if (!nzchar(matrix_name)) return(est)
  ours$est <- est
  if (call$name == "pbmseSFH") rownames(ours$mse) <- rows
  ours
}

built_fh <- function(ours, call) {
  option <- call$option
  table <- option("combined_data")
  domains <- option("domains")
  if (is.null(domains)) table[[domains <- "Domain"]] <- seq_len(nrow(table))
  labelled <- function(part) {
    part$Domain <- table[[domains]]
    if ("Out" %in% names(part)) part$Out <- as.double(part$Out)
    part
  }
  rows <- rownames(table)[ours$ind$Out == 0]
  ours$ind <- labelled(ours$ind)
  if (!is.null(ours$MSE)) ours$MSE <- labelled(ours$MSE)

  model <- ours$model
  terms <- coefficient_names(option("fixed"), table)
  rownames(model$coefficients) <- terms
  dimnames(model$beta_vcov) <- list(terms, terms)
  transformation <- option("transformation")
  for (name in c("real_residuals", "std_real_residuals")) {
    values <- as.vector(model[[name]])
    model[[name]] <- if (transformation == "no") with_row_names(values, rows) else stats::setNames(values, rows)
  }
  if (option("method") == "me") model$random_effects <- with_row_names(model$random_effects, rows)
  if (option("correlation") == "spatial" && option("method") %in% c("reml", "ml")) {
    rownames(model$random_effects) <- colnames(option("corMatrix"))
  }
  if (!is.null(model$gamma)) model$gamma <- labelled(model$gamma)
  if (is.data.frame(model$variance)) rownames(model$variance) <- ""
  for (name in intersect(c("k", "mult_constant", "seed"), names(model))) model[name] <- list(option(name))
  ours$model <- model

  framework <- ours$framework
  names(framework$direct) <- rows
  if (transformation %in% c("log", "logit")) names(framework$vardir) <- rows
  inputs <- list(combined_data = table, domains = domains, W = option("corMatrix"), Ci = option("Ci"))
  for (name in intersect(names(inputs), names(framework))) framework[name] <- inputs[name]
  ours$framework <- framework
  ours$fixed <- option("fixed")
  ours$call <- call$matched
  structure(ours, class = c("fh", "emdi"))
}
