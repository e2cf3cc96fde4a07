local({
  read <- function(result, given, caller) {
    if (!inherits(given$formula, "formula")) refuse("It has several outcomes, and our Rao-Yu model has one.")
    if (!isTRUE(result$fit$convergence)) refuse("R's fit did not converge.")
    if (abs(result$delta[[3]]) >= c(given$max.rho, 0.98)[1] - 1e-4 || result$delta[[3]] <= 1e-4) {
      refuse("R's correlation over time is at one of its limits, which our model does not have.")
    }
    frame <- stats::model.frame(given$formula, given$data)
    model <- fixed_part(given$formula, frame, frame[[1]], stats::model.matrix(given$formula, frame), given$data)
    times <- as.integer(if (length(given$TI) == 1L) seq_len(given$TI) else given$TI)
    block <- function(area) {
      rows <- (area - 1L) * length(times) + seq_along(times)
      as.matrix(if (is.list(given$vardir)) given$vardir[[area]] else given$vardir[rows, rows])
    }
    blocks <- lapply(seq_len(given$D), block)
    pairs <- do.call(rbind, Map(function(area, covariance) {
      at <- which(upper.tri(covariance) & covariance != 0, arr.ind = TRUE)
      data.frame(area = rep(area, nrow(at)), period = times[at[, 1]], other = times[at[, 2]], covariance = covariance[at])
    }, seq_along(blocks), blocks))
    model <- with_column(model, "domain", "area", rep(seq_len(given$D), each = length(times)))
    model <- with_column(model, "period", "period", rep(times, given$D))
    model <- with_column(model, "variance", "variance", unlist(lapply(blocks, diag)))
    figures <- list(
      eblup = as.vector(result$eblup), mse = as.vector(result$eblup.mse), variances = unname(result$delta[2:1]),
      correlation = result$delta[[3]], coefficients = result$fit$estcoef$beta,
      standard_errors = result$fit$estcoef$std.error, contrasts = result$contrast.est
    )
    described(
      model, figures, periods = if (length(times) < max(times)) as.list(seq_len(max(times))),
      sampling_covariance = if (nrow(pairs)) pairs, method = tolower(c(given$method, "REML")[1]),
      PRECISION = given$PRECISION
    )
  }

  adapter(
    "sae2", list(eblupRY = read, eblupDyn = refusing("Its dynamic model is not stationary, and our Rao-Yu model is.")),
    c("formula", "D", "TI", "vardir", "method", "PRECISION", "data", "max.rho")
  )
})
