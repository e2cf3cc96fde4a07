local({
  read <- function(result, given, caller) {
    others <- setdiff(names(given), c("est.init", "var.init", "X", "method", "Narea", "silent", "CV", "full.cov", "keep.data", "rel.int.tol"))
    if (length(others)) refuse("Its option ", others[1], " has no counterpart.")
    if (!result$method %in% c("HB", "REML")) refuse("Only the methods HB and REML are checked.")
    design <- if (is.null(given$X)) matrix(1, length(given$est.init)) else as.matrix(given$X)
    by_name <- !is.null(names(given$est.init)) && !is.null(rownames(design))
    rows <- if (by_name) match(rownames(design), names(given$est.init)) else seq_len(nrow(design))
    model <- matrix_part(given$est.init[rows], design)
    model <- with_column(model, "variance", "variance", given$var.init[rows])
    model <- with_column(model, "domain", "area", seq_len(nrow(design)))
    estimates <- data.frame(domain = result$predAreaNames, estimate = unname(result$est), mse = unname(result$mse))
    described(model, list(estimates = estimates), method = result$method)
  }

  adapter(
    "hbsae", list(fSAE.Area = read), c("est.init", "var.init", "X", "x", "..."),
    unchecked = c("fSAE", "fSAE.Unit", "fSurvReg", "bench", "aggr", "CVarea")
  )
})
