local({
  `%or%` <- function(value, default) if (is.null(value)) default else value

  columns_of <- function(x, design) {
    if (is.symbol(x) || is.call(x) && !inherits(x, "formula")) x <- eval(x, design$variables)
    if (!inherits(x, "formula")) return(as.data.frame(x))
    stats::model.frame(x, design$variables, na.action = stats::na.pass)
  }

  # The outcomes as numbers. For a mean or a total, R makes a column of each category, also of TRUE and FALSE.
  outcomes_of <- function(x, design, expand) {
    frame <- columns_of(x, design)
    columns <- unlist(lapply(names(frame), function(name) {
      values <- frame[[name]]
      if (NCOL(values) > 1L) return(as.list(as.data.frame(unclass(values))))
      if (is.numeric(values) || !expand) return(stats::setNames(list(as.numeric(values)), name))
      levels <- if (is.logical(values)) c(FALSE, TRUE) else levels(as.factor(values))
      stats::setNames(lapply(levels, function(level) as.numeric(values == level)), paste0(name, levels))
    }), recursive = FALSE)
    names(columns) <- sub(".*__SRVYR_TEMP_([A-Z]+)__`?", "\\L\\1", names(columns), perl = TRUE)
    stats::setNames(columns, make.names(gsub("[^[:alnum:]_.]+", "_", names(columns)), unique = TRUE))
  }

  table_name <- function(design) {
    name <- if (is.call(design$call)) design$call$data
    list(variables = list(data = if (is.symbol(name)) as.character(name) else "survey"))
  }

  joined <- function(table) do.call(paste, c(unname(lapply(table, as.character)), sep = " / "))

  standard_errors <- function(result, statistic) {
    found <- tryCatch(as.vector(as.matrix(survey::SE(result))), error = function(error) NULL)
    if (is.null(found) && inherits(result, "svyby") && statistic %in% c("mean", "total", "ratio")) {
      limits <- lapply(c("^ci_l", "^ci_u"), function(side) unlist(as.data.frame(result)[grep(side, names(result))]))
      if (length(limits[[1]])) found <- unname(limits[[2]] - limits[[1]]) / (2 * stats::qnorm(0.975))
    }
    found
  }

  quantile_options <- function(given) {
    rule <- c(math = "lower", hf1 = "lower", school = "midpoint", hf2 = "midpoint")[as.character(given$qrule %or% "math")[1]]
    if (is.na(rule)) refuse("Its rule for quantiles interpolates, and ours does not.")
    # Some versions move a quantile that is the smallest value towards the next one. This shows how far.
    probe <- evalq(svydesign(~1, weights = c(6, 4), data = data.frame(y = 0:1)), asNamespace("survey"))
    slip <- stats::coef(survey::svyquantile(~y, probe, 0.1, ci = FALSE, qrule = names(rule)))
    list(
      slip = as.numeric(slip), probabilities = as.list(given$quantiles), tie = unname(rule), alpha = given$alpha %or% 0.05,
      interval = (given$interval.type %or% "mean")[1]
    )
  }

  # A subset as its whole design, if the `columns` that the call needs come out the same there.
  widened <- function(design, caller, columns, columns_in) tryCatch(error = function(error) NULL, {
    subset <- before_subset(design, caller)
    if (!is.null(subset)) {
      subset$columns <- columns_in(subset$design)
      rows <- if (nrow(design) == length(subset$kept)) TRUE else subset$kept
      cut <- function(parts, rows) lapply(parts, lapply, `[`, rows)
      is_whole <- all(unlist(lapply(subset$columns, lengths)) == length(subset$kept))
      if (is_whole && identical(cut(subset$columns, rows), cut(columns, TRUE))) subset
    }
  })

  # The inputs and the figures of one estimator, for the whole design or by the domains in `by`.
  estimated <- function(statistic, result, given, caller, x, domain = NULL) {
    design <- given$design
    if (isTRUE(given$separate)) refuse("It has a separate ratio for each stratum.")
    expand <- statistic %in% c("mean", "total") && (inherits(x, "formula") || is.factor(x))
    columns_in <- function(design) {
      y <- outcomes_of(x, design, expand)
      if (statistic == "proportion") y <- lapply(y, function(values) as.numeric(values == max(values, 1, na.rm = TRUE)))
      below <- if (statistic == "ratio") outcomes_of(given$denominator, design, FALSE)
      list(y = y, below = below, by = if (!is.null(domain)) columns_of(domain, design))
    }
    columns <- columns_in(design)
    subset <- widened(design, caller, columns, columns_in)
    if (!is.null(subset)) {
      design <- subset$design
      columns <- subset$columns
    }
    model <- design_parts(design)
    model$inside <- model$inside & subset$kept %or% TRUE
    y <- columns$y
    below <- columns$below
    by <- columns$by
    is_complete <- stats::complete.cases(as.data.frame(c(y, below)))
    key <- if (is.null(by)) rep("all", nrow(design)) else ifelse(stats::complete.cases(by), joined(by), NA)
    labels <- if (is.null(by)) "all" else joined(as.data.frame(result)[attr(result, "svyby")$margins])
    # Without na.rm, R gives no figure for a domain that has a missing value.
    drops <- isTRUE(given$na.rm) || statistic %in% c("count", "proportion")
    model$inside <- model$inside & !is.na(key) & (drops | !key %in% key[!is_complete & model$inside]) & is_complete
    rows <- lapply(split(which(model$inside), factor(key[model$inside], labels)), as.vector)
    kept <- lengths(rows) > 0L
    if (!any(kept)) refuse("R gives no figure for it.")

    added <- function(columns) lapply(names(columns), function(name) {
      values <- columns[[name]]
      model <<- with_column(model, "last", name, if (anyNA(values)) ifelse(is.na(values), 0, values) else values)
      model$columns$last
    })
    options <- c(list(statistic = statistic, y = added(y), denominator = if (length(below)) added(below)))
    model$columns$last <- NULL
    domains <- data.frame(label = labels[kept])
    if (!is.null(by)) {
      values <- if (ncol(by) == 1L && !is.logical(by[[1]])) by[[1]] else key
      values[is.na(values)] <- values[model$inside][1]
      model <- with_column(model, "domain", if (ncol(by) == 1L) make.names(names(by)) else "domain", values)
      domains$label <- values[vapply(rows[kept], `[`, 0L, 1L)]
    }
    if (statistic == "quantile") {
      options <- c(options, quantile_options(given))
      domains$df <- given$df %or% vapply(rows[kept], function(at) survey::degf(design[at, ]) + 0, 0)
    }
    if (!inherits(design, "svyrep.design")) model <- with_lost_clusters(model, design)
    if (!all(model$inside)) {
      model <- with_column(model, "where", "inside", model$inside)
      if (!is.null(subset) && all(model$inside == subset$kept)) model <- with_condition(model, subset, caller)
    }

    estimates <- as.vector(stats::coef(result))
    parts <- list(
      estimate = estimates, standard_error = if (statistic != "count") standard_errors(result, statistic),
      design_effect = if (!isFALSE(given$deff %or% FALSE)) as.vector(as.matrix(survey::deff(result)))
    )
    figures <- data.frame(domain = labels, n = unname(lengths(rows)), Filter(length, parts))[rep_len(kept, length(estimates)), ]
    has_interval <- statistic == "proportion" && (is.null(by) || "ci" %in% given$vartype)
    options$absent <- if (statistic == "quantile") as.list(which(is.na(figures$standard_error)))
    inputs <- c(
      list(data = model$table, domains = domains), model$columns, model$options, options,
      list(without_replacement = if (isTRUE(given$deff)) TRUE)
    )
    rownames(inputs$data) <- NULL
    list(
      inputs = Filter(length, inputs), figures = c(list(estimates = figures), if (has_interval) list(intervals = TRUE)),
      notes = c(table_name(design), model$notes)
    )
  }

  whole <- function(statistic, argument = "x") function(result, given, caller) {
    estimated(statistic, result, given, caller, given[[argument]] %or% given$formula)
  }

  by_domain <- function(result, given, caller) {
    known <- c(
      svymean = "mean", svytotal = "total", svyratio = "ratio", svyquantile = "quantile", svyciprop = "proportion",
      unwtd.count = "count"
    )
    name <- Find(function(name) identical(match.fun(given$FUN), getExportedValue("survey", name)), names(known))
    if (is.null(name)) refuse("Its function is none of ", paste(names(known), collapse = ", "), ".")
    # The denominator and the probabilities may come without a name.
    second <- c(svyratio = "denominator", svyquantile = "quantiles")[name]
    if (!is.na(second) && is.null(given[[second]])) {
      given[[second]] <- given[[which(startsWith(second, names(given)) & names(given) != "by")[1]]]
    }
    estimated(known[[name]], result, given, caller, given$formula, given$by)
  }

  # list(design matrix, totals), from a formula and a vector of totals, or from margins and their tables.
  known_totals <- function(formula, population, design) {
    if (inherits(formula, "formula") && !is.list(population) && !is.table(population)) {
      x <- stats::model.matrix(formula, stats::model.frame(formula, design$variables))
      by_name <- setequal(names(population), colnames(x))
      return(list(x = x, totals = as.vector(if (by_name) population[colnames(x)] else population)))
    }
    if (inherits(formula, "formula") || is.data.frame(formula)) return(known_totals(list(formula), list(population), design))
    margins <- Map(function(margin, counts) {
      sample <- columns_of(margin, design)
      counts <- as.data.frame(counts)
      cells <- joined(if (ncol(sample) == 1L && ncol(counts) == 2L) counts[names(counts) != "Freq"] else counts[names(sample)])
      x <- outer(joined(sample), cells, "==") + 0
      colnames(x) <- paste0(names(sample)[1], cells)
      list(x = x[, colSums(x) > 0, drop = FALSE], totals = counts$Freq[colSums(x) > 0])
    }, formula, population)
    list(x = do.call(cbind, lapply(margins, `[[`, "x")), totals = unlist(lapply(margins, `[[`, "totals")))
  }

  calibrated <- function(result, given, caller) {
    design <- given$design
    others <- intersect(c("aggregate.stage", "aggregate.index", "stage", "variance", "trim"), names(Filter(length, given)))
    if (length(others)) refuse("Its option ", others[1], " has no counterpart.")
    if (length(design$postStrata)) refuse("Its design was calibrated before.")
    distance <- given$calfun %or% "linear"
    method <- if (is.character(distance)) match.arg(distance[1], c("linear", "raking", "logit")) else {
      Find(function(name) identical(distance, getExportedValue("survey", paste0("cal.", name))), c("linear", "raking", "logit"))
    }
    if (is.null(method)) refuse("Its distance function has no counterpart.")
    model <- design_parts(design)
    weights <- as.vector(unlist(stats::weights(result, "sampling")))
    bounds <- unlist(given$bounds, use.names = FALSE) %or% c(-Inf, Inf)
    ratio <- range(weights / model$table[[model$columns$weights]], na.rm = TRUE)
    if (length(bounds) != 2L || isTRUE(given$bounds.const) || method != "logit" && any(abs(ratio - bounds) < 1e-8)) {
      refuse("Its weights are cut off at bounds, which only our logit distance has.")
    }
    known <- known_totals(given$formula %or% given$strata, given$population, design)
    coded <- matrix_part(weights, known$x)
    has_size <- ncol(coded$table) == ncol(known$x)
    terms <- vapply(names(coded$table)[-1], function(name) {
      model <<- with_column(model, "last", name, coded$table[[name]])
      model$columns$last
    }, "")
    has_replicates <- inherits(design, "svyrep.design")
    if (!has_replicates) {
      model$table <- model$table[c(model$columns$weights, terms)]
      made <- list(mark = result$postStrata, number = length(calls) + 1L, table = model$table)
      calibrations <<- c(calibrations, list(made))
    }
    inputs <- list(
      formula = stats::reformulate(if (length(terms)) terms else "1", intercept = has_size), data = model$table,
      weights = model$columns$weights, totals = as.list(stats::setNames(known$totals, c(if (has_size) "(size)", terms))),
      method = method, bounds = if (method == "logit") bounds, replicates = model$options$replicates, epsilon = given$epsilon
    )
    replicates <- if (has_replicates) list(replicate_weights = as.vector(as.matrix(stats::weights(result, "analysis"))))
    list(
      inputs = Filter(length, inputs), figures = c(list(weights = weights), replicates),
      notes = table_name(design)
    )
  }

  adapter(
    "survey",
    list(
      svymean = whole("mean"), svytotal = whole("total"), svyratio = whole("ratio", "numerator"),
      svyquantile = whole("quantile"), svyby = by_domain, calibrate = calibrated, postStratify = calibrated
    ),
    c(
      "x", "formula", "numerator", "denominator", "by", "design", "FUN", "na.rm", "deff", "vartype", "separate",
      "quantiles", "alpha", "interval.type", "qrule", "df", "population", "strata", "calfun", "bounds", "bounds.const",
      "epsilon", "aggregate.stage", "aggregate.index", "stage", "trim", "variance", "..."
    ),
    unchecked = c(
      "svyglm", "svyolr", "svynls", "svymle", "svycoxph", "svyloglin", "svyciprop", "svyvar", "svycontrast", "svytable",
      "svychisq", "svyttest", "oldsvyquantile", "rake", "trimWeights", "withReplicates", "svysmoothArea", "svysmoothUnit"
    ),
    essential = c("svysmoothArea", "svysmoothUnit")
  )
})
