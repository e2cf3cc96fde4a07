# Our figures inside an object that R made, so that its classes, types and model objects are R's own.

# These parts do not depend on the number of draws, and no defect is corrected in them.
KEPT_PARTS <- c("model", "model_par", "transform_param", "framework", "fit", "fixed", "call")
LABELS <- c("Domain", "domain")

# The rows of ours in R's order, which depends on its locale. Labels that are numbers meet by their value.
matching_rows <- function(theirs, ours) {
  rows <- match(as.character(theirs), as.character(ours))
  as_number <- function(labels) suppressWarnings(as.numeric(as.character(labels)))
  if (anyNA(rows)) rows <- match(as_number(theirs), as_number(ours), incomparables = NA)
  if (!anyNA(rows) && !anyDuplicated(rows)) rows
}

# `missing` is R's value for a figure that cannot be computed, which is NA in some functions and NaN in others.
grafted <- function(object, ours, missing = NA) {
  if (is.null(object) || is.null(ours)) return(object)
  if (is.matrix(object) && is.data.frame(ours)) {
    ours <- as.matrix(ours)[matching_rows(rownames(object), rownames(ours)), , drop = FALSE]
  }
  if (is.list(object)) return(grafted_list(object, ours, missing))
  if (length(object) != length(ours)) leave_to_r("our result has another shape than R's")
  if (is.factor(object) || is.character(object) != is.character(ours)) return(ours)
  gaps <- is.na(ours)
  if (is.double(object)) ours[gaps] <- ifelse(is.na(object[gaps]), object[gaps], missing)
  object[] <- if (is.integer(object) && all(ours == round(ours), na.rm = TRUE)) as.integer(ours) else ours
  object
}

grafted_list <- function(object, ours, missing) {
  parts <- intersect(names(object), names(ours))
  if (is.data.frame(object)) {
    label <- intersect(LABELS, parts)[1]
    rows <- if (!is.na(label)) matching_rows(object[[label]], ours[[label]])
    if (!is.null(rows)) {
      ours <- ours[rows, , drop = FALSE]
      parts <- setdiff(parts, label)
    }
    # In the MSEs, R turns the name of a custom indicator into a valid one, so such a column is found by its place.
    renamed <- setdiff(names(object), names(ours))
    if (length(renamed)) {
      if (ncol(object) != ncol(ours)) leave_to_r("our result has other columns than R's")
      names(ours)[match(renamed, names(object))] <- renamed
      parts <- c(parts, renamed)
    }
  } else {
    parts <- setdiff(parts, KEPT_PARTS)
  }
  for (name in parts) if (!is.null(object[[name]])) object[[name]] <- grafted(object[[name]], ours[[name]], missing)
  object
}

# The short call of ebp runs no bootstrap, so its object lacks the table of MSEs.
with_ebp_mse <- function(object, ours) {
  if (is.null(ours$MSE)) return(object)
  object$MSE <- data.frame(object$ind)
  object$framework <- object$framework[!is.na(names(object$framework))]
  object
}

# What the wild bootstrap of ebp draws from. The package reads the area variance from nlme's printed table.
estimates_of_nlme <- function(object) {
  found <- object$model$coefficients
  effects <- found$random[[1]][unique(as.character(object$framework$smp_domains_vec)), 1]
  list(unname(found$fixed), unname(effects), as.numeric(nlme::VarCorr(object$model)[1, 1]))
}

# The largest relative difference in the named columns. A figure near 0 is judged against 1% of the largest.
largest_difference <- function(theirs, ours, columns) {
  if (!is.list(theirs)) return(0)
  parts <- if (is.data.frame(theirs)) intersect(columns, names(theirs)) else setdiff(names(theirs), KEPT_PARTS)
  max(0, vapply(parts, function(name) {
    if (!is.data.frame(theirs)) return(largest_difference(theirs[[name]], ours[[name]], columns))
    known <- !is.na(theirs[[name]])
    if (any(known == is.na(ours[[name]]))) return(Inf)
    size <- abs(theirs[[name]][known])
    max(0, abs(ours[[name]] - theirs[[name]])[known] / pmax(size, 0.01 * max(size, 0), 1e-12))
  }, 0))
}
