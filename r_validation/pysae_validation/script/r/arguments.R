# The arguments of a call to sae, emdi or povmap, in a form that Python can take.

BARE_COLUMNS <- c("vardir", "dom", "y", "sweight", "ps")

inputs <- list()

random_state <- function() {
  # R seeds itself from the clock at its first draw. Doing that now makes the state known.
  if (!exists(".Random.seed", globalenv(), inherits = FALSE)) set.seed(NULL)
  get(".Random.seed", globalenv())
}

# A function with the values that its free variables have now, since a loop will change them before the replay.
frozen <- function(f, seen = list()) {
  if (!is_own_function(f)) return(f)
  for (earlier in seen) if (identical(earlier$original, f)) return(earlier$copy)
  copy <- f
  environment(copy) <- home <- new.env(parent = environment(f))
  seen <- c(seen, list(list(original = f, copy = copy)))
  used <- c(all.names(body(f)), unlist(lapply(formals(f), all.names)))
  for (name in setdiff(used, c(names(formals(f)), "...", ""))) {
    found <- tryCatch(mget(name, environment(f), inherits = TRUE), error = function(error) NULL)
    if (length(found)) assign(name, if (is.function(found[[1]])) frozen(found[[1]], seen) else found[[1]], home)
  }
  copy
}

is_own_function <- function(f) is.function(f) && !is.primitive(f) && !isNamespace(topenv(environment(f)))

# The names that a function reads before it has set them.
free_names <- function(f) {
  free <- character()
  walk <- function(part, bound) {
    if (is.symbol(part)) free <<- union(free, setdiff(as.character(part), c(bound, "", "...")))
    if (!is.call(part)) return(bound)
    parts <- as.list(part)
    operator <- operator_of(part)
    if (operator %in% c("<-", "=") && is.symbol(part[[2]])) return(c(walk(part[[3]], bound), as.character(part[[2]])))
    if (operator %in% c("$", "@")) parts <- parts[2]
    if (operator %in% c("::", ":::")) parts <- list()
    if (operator == "for") bound <- c(bound, as.character(part[[2]]))
    inner <- c(bound, if (operator == "function") names(part[[2]]))
    for (i in seq_along(parts)) inner <- walk(parts[[i]], inner)
    # What a branch or an inner function sets may not be set afterwards.
    if (operator == "{") inner else bound
  }
  walk(as.call(c(as.name("{"), formals(f), body(f))), names(formals(f)))
  free
}

# Code as nested lists: a call is its function, followed by its arguments.
code_tree <- function(part) {
  if (is.call(part) && operator_of(part) != "function") lapply(as.list(part), code_tree) else part
}

# What one of the script's own functions is made of. `variables` holds the values and the functions of the script
# that it uses.
definition <- function(f, seen = list()) {
  found <- mget(free_names(f), environment(f), inherits = TRUE, ifnotfound = list(NULL))
  is_new <- function(value) !is.function(value) || (is_own_function(value) && !any(vapply(seen, identical, NA, value)))
  variables <- lapply(Filter(is_new, Filter(Negate(is.null), found)), function(value) {
    if (is.function(value)) stored_function(value, c(seen, f)) else stored(value)
  })
  origins <- Map(origin, lapply(names(variables), as.name), found[names(variables)])
  list(
    defaults = lapply(formals(f), code_tree), body = code_tree(body(f)), variables = variables,
    origins = stats::setNames(origins, names(variables))
  )
}

stored_function <- function(f, seen = list()) {
  if (!is_own_function(f)) return(f)
  structure(list(f = frozen(f), definition = definition(f, c(seen, f))), class = "pysae_function")
}

# An argument as it is stored. A table that many calls use is stored once.
stored <- function(value) {
  if (is.function(value)) return(stored_function(value))
  if (is.list(value) && is.object(value) && !is.data.frame(value)) {
    for (i in rev(seq_along(calls))) {
      if (identical(calls[[i]]$result, value)) return(structure(i, class = "pysae_result"))
    }
  } else if (is.data.frame(value) || (is.atomic(value) && length(value) > 100L)) {
    for (i in utils::head(rev(seq_along(inputs)), 200L)) {
      if (identical(inputs[[i]], value)) return(structure(i, class = "pysae_input"))
    }
    # data.table changes its tables in place.
    inputs[[length(inputs) + 1L]] <<- if (inherits(value, "data.table")) data.table::copy(value) else value
    return(structure(length(inputs), class = "pysae_input"))
  } else if (is.list(value)) {
    return(lapply(value, stored))
  }
  value
}

# R lets a formula reach outside its table: `milk$yi`, an attached column, a constant. Such constants are written
# into the formula, and such vectors become columns. With `named`, a constant is written as `{its name}` instead.
localised <- function(formula, table, named = FALSE) {
  added <- constants <- list()
  add <- function(name, values) {
    for (known in names(added)) if (identical(added[[known]], values) && startsWith(known, name)) return(known)
    name <- utils::tail(make.unique(c(names(table), names(added), name)), 1L)
    added[[name]] <<- values
    name
  }
  walk <- function(part, as_terms) {
    operator <- if (is.call(part)) deparse(part[[1]])[1] else ""
    if (is.call(part) && !operator %in% c("$", "[[", "[")) {
      as_terms <- as_terms && operator %in% c("~", "+", "-", "*", ":", "(")
      return(as.call(c(part[[1]], lapply(as.list(part)[-1], walk, as_terms))))
    }
    if (!is.language(part) || (is.symbol(part) && as.character(part) %in% c(names(table), ".", ""))) return(part)
    value <- tryCatch(eval(part, table, environment(formula)), error = function(error) NULL)
    if (is.null(value) || !is.atomic(value)) return(part)
    if (!is.object(value) && (length(value) == 1L || (!is.null(table) && NROW(value) != nrow(table)))) {
      value <- if (is.integer(value)) as.numeric(value) else as.vector(value)
      if (!named || length(value) != 1L || !is.numeric(value)) return(value)
      name <- gsub("[^[:alnum:]_.]+", ".", deparse(part)[1])
      constants[[name]] <<- list(value = value, origin = origin(part, value))
      return(as.name(paste0("{", name, "}")))
    }
    name <- make.names(gsub("[^[:alnum:]_.]+", ".", deparse(part)[1]))
    if (NCOL(value) == 1L) return(as.name(add(name, drop(value))))
    if (!as_terms) return(part)
    columns <- lapply(seq_len(ncol(value)), function(j) as.name(add(paste0(name, j), value[, j])))
    call("(", Reduce(function(left, right) call("+", left, right), columns))
  }
  rewritten <- structure(walk(formula, TRUE), class = "formula")
  if (length(added) && is.null(table)) table <- data.frame(added[1], check.names = FALSE)
  for (name in names(added)) table[[name]] <- added[[name]]
  list(formula = rewritten, table = table, constants = constants)
}

# Whether our formulas give R's model matrix. They lack most of R's functions, and all contrasts but the default.
is_portable <- function(formula, table) {
  if (!is_readable(code_text(formula))) return(FALSE)
  is_category <- function(column) is.factor(column) || is.character(column) || is.logical(column)
  frame <- stats::model.frame(formula, table, na.action = stats::na.pass)
  all(vapply(Filter(is_category, frame[-1]), function(column) {
    is.null(attr(column, "contrasts")) && getOption("contrasts")[[1L + is.ordered(column)]] == "contr.treatment"
  }, NA))
}

# The same model on the columns of R's own model matrix, which are added to the sample and to the census.
coded_in_r <- function(formula, table, census) {
  frame <- stats::model.frame(formula, table, na.action = stats::na.pass, drop.unused.levels = TRUE)
  model <- stats::terms(frame)
  design <- stats::model.matrix(model, frame)
  kept <- which(attr(design, "assign") > 0)
  added <- utils::tail(make.names(
    c(names(table), names(census), gsub("[^[:alnum:]_.]+", ".", c(names(frame)[1], colnames(design)[kept]))),
    unique = TRUE
  ), length(kept) + 1L)
  plain <- colnames(design)[kept] %in% Filter(function(name) is.numeric(table[[name]]), attr(model, "term.labels"))
  added[-1][plain] <- colnames(design)[kept][plain]
  if (is.null(table)) table <- data.frame(row.names = seq_len(nrow(frame)))
  outcome <- if (is.symbol(formula[[2]]) && names(frame)[1] %in% names(table)) names(frame)[1] else added[1]
  table[[outcome]] <- drop(frame[[1]])
  for (j in which(!plain)) table[[added[j + 1L]]] <- unname(design[, kept[j]])
  if (!is.null(census)) {
    covariates <- stats::delete.response(model)
    units <- stats::model.frame(covariates, census, na.action = stats::na.pass, xlev = stats::.getXlevels(model, frame))
    design <- stats::model.matrix(covariates, units, contrasts.arg = attr(design, "contrasts"))
    for (j in which(!plain)) census[[added[j + 1L]]] <- unname(design[, kept[j]])
  }
  terms <- if (length(kept)) added[-1] else "1"
  list(formula = stats::reformulate(terms, as.name(outcome), attr(model, "intercept") == 1), table = table, census = census)
}

# `keep` is applied to each value.
given_arguments <- function(package, frame, parameters, keep = stored) {
  given <- Filter(function(name) !eval(call("missing", as.name(name)), frame), setdiff(parameters, "..."))
  bare <- if (package == "sae" && "data" %in% given) intersect(given, BARE_COLUMNS)
  written <- sapply(given, function(name) eval(call("substitute", as.name(name)), frame), simplify = FALSE)
  values <- mget(setdiff(given, bare), frame)
  values[bare] <- lapply(written[bare], function(name) paste(deparse(name, backtick = FALSE), collapse = ""))
  values <- c(values[given], if ("..." %in% parameters) eval(quote(list(...)), frame))
  formula <- intersect(c("formula", "fixed"), given)[1]
  table <- c(intersect(c("combined_data", "smp_data"), given), "data")[1]
  original <- ""
  template <- NULL
  if (!is.na(formula) && inherits(values[[formula]], "formula")) {
    plain <- function(name) if (!is.null(values[[name]])) as.data.frame(values[[name]])
    parts <- localised(values[[formula]], plain(table))
    environment(parts$formula) <- environment(values[[formula]])
    # The script's own functions may run here, and must leave its random stream as it was.
    state <- random_state()
    coded <- tryCatch(suppressWarnings(
      if (!is_portable(parts$formula, parts$table)) coded_in_r(values[[formula]], plain(table), plain("pop_data"))
    ), error = function(error) NULL)
    assign(".Random.seed", state, globalenv())
    if (!is.null(coded)) {
      original <- code_text(values[[formula]])
      parts <- coded
      values$pop_data <- coded$census
    } else {
      template <- localised(values[[formula]], plain(table), named = TRUE)
    }
    values[[formula]] <- parts$formula
    if (!identical(names(parts$table), names(values[[table]]))) values[[table]] <- parts$table
  }
  short <- Filter(function(name) is.numeric(values[[name]]) && length(values[[name]]) <= 100L, given)
  list(
    values = lapply(values, keep), variables = lapply(Filter(is.symbol, written), as.character),
    origins = Map(origin, written[short], values[short]), original = original,
    template = if (length(template$constants)) code_text(template$formula), constants = template$constants
  )
}

# The first argument holds `count` vectors of one length, and the function is called on each.
# The result is list(numbers) or list(NULL, why not).
call_back <- function(f, arguments, count) {
  before <- random_state()
  populations <- matrix(arguments[[1]], ncol = count)
  answer <- function(column) {
    arguments[[1]] <- populations[, column]
    value <- do.call(f, arguments)
    if (length(value) != 1L || !(is.numeric(value) || is.logical(value))) stop("it does not return one number")
    as.double(value)
  }
  tryCatch({
    values <- suppressWarnings(vapply(seq_len(count), answer, 0))
    if (!identical(before, random_state())) stop("it draws random numbers")
    list(values)
  }, error = function(error) list(NULL, enc2utf8(conditionMessage(error))))
}
