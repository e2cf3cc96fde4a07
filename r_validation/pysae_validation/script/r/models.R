# What the adapters share, and how a package with no adapter is recognised as one that fits models.

MODEL_PACKAGES <- c(
  "blme", "brms", "CARBayes", "CARBayesST", "cmdstanr", "gamm4", "glmmTMB", "greta", "hglm", "INLA", "inlabru",
  "jagsUI", "JoSAE", "MCMCglmm", "metafor", "mme", "nimble", "R2jags", "R2OpenBUGS", "R2WinBUGS", "rjags",
  "robustlmm", "rstan", "rstanarm", "runjags", "spaMM", "SUMMER", "surveyPrev"
)
MODEL_TITLE <- paste(
  "fay.herriot", "mixed.(\\w+ )?(effect|model)", "random.effect", "multi.?level", "hierarchical (linear|gener|model)",
  "bayes", "mcmc", "markov chain monte", "\\b(stan|jags|inla|e?blups?)\\b",
  sep = "|"
)

# Whether a package is for mixed, Bayesian or small area models, by its name or by what it says of itself.
is_model_package <- function(package) {
  about <- suppressWarnings(utils::packageDescription(package, fields = c("Title", "Description")))
  says <- function(pattern, text) any(grepl(pattern, gsub("\\s+", " ", text, useBytes = TRUE), TRUE, useBytes = TRUE))
  # Such a package serves those that fit the models, as reformulas serves lme4.
  only_parses <- function() says("(pars|process)ing .*formulas?\\b", about$Title)
  package %in% MODEL_PACKAGES || says("^sae|sae$", package) ||
    (is.list(about) && (says("small.area", unlist(about)) || says(MODEL_TITLE, about$Title) && !only_parses()))
}

# A name for one more column of a table.
fresh_name <- function(table, name) utils::tail(make.unique(c(names(table), name), "_"), 1L)

# The table of a fit, if the script gave it by name. Any other expression could have side effects.
table_named <- function(code, caller) if (is.symbol(code)) get0(as.character(code), caller)

# A fitted model's outcome and covariates: list(formula, table, notes), with a row for each unit that R used.
#
# Where our formulas give R's model matrix, the table has the script's own columns. Otherwise it has the columns of
# that matrix. `frame` is the fit's model frame, and `data` the script's table if it is known.
fixed_part <- function(formula, frame, outcome, design, data = NULL) {
  attempt <- function(source, rows) {
    parts <- localised(formula, source)
    if (is.null(rows)) rows <- match(rownames(frame), rownames(parts$table))
    # A column of labels comes along, so that the Python script can tell which area a row is.
    is_label <- function(column) (is.character(column) || is.factor(column)) && !anyDuplicated(column)
    label <- utils::head(names(Filter(is_label, parts$table)), as.integer(!"." %in% all.vars(formula)))
    table <- parts$table[rows, intersect(c(label, all.vars(parts$formula)), names(parts$table)), drop = FALSE]
    table[] <- lapply(table, function(column) if (is.factor(column)) droplevels(column) else column)
    environment(parts$formula) <- environment(formula)
    again <- stats::model.frame(parts$formula, table)
    same <- function(a, b) isTRUE(all.equal(as.vector(a) + 0, as.vector(b) + 0, tolerance = 1e-13))
    if (same(stats::model.matrix(parts$formula, again), design) && same(again[[1]], outcome) &&
        is_portable(parts$formula, table)) {
      template <- localised(formula, source, named = TRUE)
      notes <- if (length(template$constants)) {
        list(formula_template = code_text(template$formula), formula_constants = template$constants)
      }
      list(formula = parts$formula, table = table, notes = notes)
    }
  }
  plain <- data.frame(as.list(frame)[vapply(frame, NCOL, 0L) == 1L], check.names = FALSE)
  for (source in list(if (is.data.frame(data)) as.data.frame(data), plain)) {
    found <- tryCatch(attempt(source, if (identical(source, plain)) seq_len(nrow(plain))), error = function(error) NULL)
    if (!is.null(found)) return(found)
  }
  c(matrix_part(outcome, design), list(notes = list(coded_formula = code_text(formula))))
}

# The same, for a model that is known only by its outcome and its model matrix.
matrix_part <- function(outcome, design) {
  design <- as.matrix(design)
  has_intercept <- ncol(design) > 0L && all(design[, 1] == 1)
  labels <- if (is.null(colnames(design))) paste0("x", seq_len(ncol(design))) else colnames(design)
  columns <- make.names(c("y", gsub("[^[:alnum:]_.]+", ".", labels)), unique = TRUE)
  table <- stats::setNames(data.frame(as.vector(outcome), unname(design)), columns)
  if (has_intercept) table <- table[-2]
  terms <- if (ncol(table) > 1L) names(table)[-1] else "1"
  list(formula = stats::reformulate(terms, "y", has_intercept), table = table)
}

# Adds a column to a model's table, and notes its name under `role`. A column that is there already is used as it is.
with_column <- function(model, role, name, values) {
  if (!identical(as.character(model$table[[name]]), as.character(values))) {
    name <- fresh_name(model$table, name)
    model$table[[name]] <- if (is.factor(values)) values else as.vector(values)
  }
  model$columns[[role]] <- name
  model
}

# What an adapter returns for such a model. `...` holds further inputs.
described <- function(model, figures, ..., data_name = NULL) {
  inputs <- c(list(formula = model$formula, data = model$table), model$columns, list(...))
  variables <- if (is.symbol(data_name)) list(variables = list(data = as.character(data_name)))
  list(inputs = Filter(Negate(is.null), inputs), figures = figures, notes = c(model$notes, variables))
}

# Adds one level of random intercepts to a model, or two nested levels, outermost first.
with_groups <- function(model, groups) {
  for (k in seq_along(groups)) model <- with_column(model, c("domain", "cluster")[k], names(groups)[k], groups[[k]])
  model
}

# A level's predicted effects, in the order in which the groups first appear in the data.
effects_in_order <- function(effects, labels, group) {
  first <- as.character(unique(group))
  data.frame(domain = first, effect = as.vector(effects)[match(first, labels)])
}
