# A design of the survey package as the columns that `direct` takes.

# Each calibration that the script made: its mark on a design, the number of the call, and the table of that call.
calibrations <- list()

# One column of a design, under the script's own name and with its own values where they mean the same.
design_column <- function(model, role, name, values, variables) {
  own <- if (is_text(name)) variables[[name]]
  same <- !is.null(own) && if (role == "weights") isTRUE(all.equal(as.vector(own), as.vector(values), tolerance = 1e-14))
    else identical(match(own, own), match(values, values))
  with_column(model, role, if (same) name else sub("[0-9]$", "", role), if (same) own else values)
}

replicate_design <- function(design) {
  model <- list(table = data.frame(row.names = seq_len(nrow(design))))
  weights <- as.vector(unlist(stats::weights(design, "sampling")))
  model <- design_column(model, "weights", all.vars(if (is.call(design$call)) design$call$weights)[1], weights, design$variables)
  replicates <- as.matrix(stats::weights(design, "analysis"))
  stem <- unique(sub("[0-9]+$", "", colnames(replicates)))
  is_named <- length(stem) == 1L && grepl("^[A-Za-z]\\w*$", stem) && all(colnames(replicates) != stem)
  if (!is_named || grepl(paste0("^", stem, "[0-9]+$"), model$columns$weights)) {
    stem <- "replicate_"
    colnames(replicates) <- paste0(stem, seq_len(ncol(replicates)))
  }
  model$table <- cbind(model$table, as.data.frame(replicates, row.names = seq_len(nrow(design))))
  scales <- as.vector(design$rscales)
  model$options <- list(replicates = list(
    columns = paste0("^", stem, "[0-9]+$"), scale = design$scale,
    replicate_scales = if (length(unique(scales)) == 1L) scales[1] else scales,
    centre = if (isTRUE(design$mse)) "estimate" else "mean"
  ))
  c(model, list(inside = weights != 0))
}

single_cluster_rule <- function() {
  if (isTRUE(getOption("survey.adjust.domain.lonely"))) refuse("The option survey.adjust.domain.lonely is set.")
  adjust <- if (utils::packageVersion("survey") >= "4.2") "adjust" else "adjust_zero"
  switch(getOption("survey.lonely.psu"), remove = , certainty = "certainty", average = "average", adjust = adjust)
}

ordinary_design <- function(design) {
  model <- list(table = data.frame(row.names = seq_len(nrow(design))))
  if (length(design$postStrata)) {
    known <- Find(function(made) identical(made$mark, design$postStrata), calibrations)
    if (is.null(known) || nrow(known$table) != nrow(design)) refuse("Its weights were adjusted by a call that is not checked.")
    model$table <- known$table
    model$options$weights <- structure(known$number, class = "pysae_result")
  } else {
    model <- design_column(model, "weights", colnames(design$allprob)[1], 1 / design$prob, design$variables)
  }
  if (design$has.strata) {
    model <- design_column(model, "strata", colnames(design$strata)[1], design$strata[[1]], design$variables)
  }
  has_fpc <- !is.null(design$fpc$popsize)
  stages <- if (has_fpc && !isTRUE(getOption("survey.ultimate.cluster"))) ncol(design$cluster) else 1L
  for (stage in seq_len(stages)) {
    if (stage > 1L && anyDuplicated(unique(data.frame(design$cluster[[stage - 1L]], design$strata[[stage]]))[[1]])) {
      refuse("It has strata within its clusters.")
    }
    name <- colnames(design$cluster)[stage]
    model <- design_column(model, paste0("cluster", stage), name, design$cluster[[stage]], design$variables)
    if (has_fpc) {
      name <- make.names(c(colnames(design$fpc$popsize)[stage], "fpc")[1])
      model <- with_column(model, paste0("fpc", stage), name, pmin(design$fpc$popsize[, stage], 1e300))
    }
  }
  by_stage <- function(role) as.list(unname(unlist(model$columns[paste0(role, seq_len(stages))])))
  model$options <- c(model$options, list(
    cluster = by_stage("cluster"), fpc = if (has_fpc) by_stage("fpc"), single_cluster = single_cluster_rule()
  ))
  model$columns <- model$columns[intersect(c("weights", "strata"), names(model$columns))]
  c(model, list(inside = is.finite(design$prob)))
}

# list(table, columns, options, inside), with a row of the table for each row of the design.
design_parts <- function(design) {
  if (inherits(design, c("DBIsvydesign", "DBIrepdesign")) || !is.data.frame(design$variables)) refuse("Its data are in a database.")
  if (inherits(design, "svyrep.design")) return(replicate_design(design))
  if (!inherits(design, "survey.design2") || !isFALSE(c(design$pps, FALSE)[[1]])) {
    refuse("Its design has two phases, or a variance formula for unequal probabilities.")
  }
  ordinary_design(design)
}

# For a design that `subset` made: the `design` that it came from, the rows `kept` of that, and the `condition`.
# NULL if that design has no name or has changed, or if our formulas cannot state the condition.
before_subset <- function(design, caller) {
  made <- design$call
  if (!is.call(made) || !identical(made[[1]], quote(subset)) || length(made) != 3L) return(NULL)
  whole <- table_named(made[[2]], caller)
  # R's rules for a lone cluster look only at the strata of the subset.
  if (!inherits(whole, class(design)[1]) || any(whole$fpc$sampsize == 1L)) return(NULL)
  parts <- localised(stats::as.formula(call("~", call("I", made[[3]])), caller), whole$variables)
  condition <- parts$formula[[2]][[2]]
  if (!is_readable(paste("y", code_text(parts$formula))) || !all(all.vars(condition) %in% names(whole$variables))) return(NULL)
  kept <- eval(condition, whole$variables, baseenv())
  if (anyNA(kept) || anyNA(whole$variables[all.vars(condition)])) return(NULL)
  again <- whole[kept, ]
  again$call <- made
  if (!identical(again, design)) return(NULL)
  earlier <- before_subset(whole, caller)
  if (is.null(earlier)) return(list(design = whole, kept = kept, condition = made[[3]]))
  if (length(kept) == length(earlier$kept)) kept <- kept[earlier$kept]
  earlier$kept[earlier$kept] <- kept
  earlier$condition <- call("&", earlier$condition, made[[3]])
  earlier
}

# The columns and the text of a subset's condition. The notes name the numbers in it.
with_condition <- function(model, subset, caller) {
  variables <- subset$design$variables
  formula <- stats::as.formula(call("~", call("I", subset$condition)), caller)
  text <- function(parts) code_text(parts$formula[[2]][[2]])
  plain <- localised(formula, variables)
  used <- all.vars(plain$formula)
  if (!all(vapply(intersect(used, names(model$table)), function(name) identical(model$table[[name]], variables[[name]]), NA))) {
    return(model)
  }
  model$table[used] <- variables[used]
  model$options$condition <- text(plain)
  named <- localised(formula, variables, named = TRUE)
  if (length(named$constants)) model$notes <- list(formula_template = text(named), formula_constants = named$constants)
  model
}

# R numbers the units of a design that has no clusters.
without_unit_numbers <- function(model) {
  clusters <- unlist(model$options$cluster)
  if (identical(clusters, "cluster") && !anyDuplicated(model$table$cluster)) {
    model$table$cluster <- model$options$cluster <- NULL
  }
  model
}

# A subset of a design drops rows, but keeps the number of clusters in each stratum. `direct` counts the clusters
# that it sees, so each lost one comes back as a row outside the subpopulation.
with_lost_clusters <- function(model, design) {
  clusters <- unlist(model$options$cluster)
  table <- model$table
  added <- lapply(seq_along(clusters), function(stage) {
    stratum <- match(design$strata[[stage]], design$strata[[stage]])
    cluster <- match(design$cluster[[stage]], design$cluster[[stage]])
    first <- unique(stratum)
    seen <- tabulate(stratum[!duplicated(stratum * (length(cluster) + 1) + cluster)], length(stratum))[first]
    rep(first, design$fpc$sampsize[first, stage] - seen)
  })
  if (!length(unlist(added))) return(without_unit_numbers(model))
  if (!is.null(model$options$weights)) refuse("It was calibrated after rows of its design were dropped.")
  stage_of <- c(integer(nrow(table)), rep(seq_along(added), lengths(added)))
  model$table <- table[c(seq_len(nrow(table)), unlist(added)), , drop = FALSE]
  for (stage in seq_along(clusters)) {
    codes <- match(model$table[[clusters[stage]]], model$table[[clusters[stage]]])
    codes[stage_of == stage] <- which(stage_of == stage)
    # The old column may also serve as the domain.
    model$options$cluster[[stage]] <- name <- fresh_name(model$table, "cluster")
    model$table[[name]] <- codes
    # Nothing was sampled within a lost cluster that could add to the variance.
    if (!is.null(model$options$fpc)) model$table[stage_of > 0L & stage_of < stage, model$options$fpc[[stage]]] <- 1
  }
  model$inside <- c(model$inside, logical(length(unlist(added))))
  model
}
