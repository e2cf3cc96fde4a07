# Runs a user's script and notes each call that it makes to the watched packages.
#
# A watched function is replaced by a copy that starts with enter() and ends with leave(), as trace() would do.
# It keeps its own frame, so bare column names, missing() and match.call() work as before, and each argument is
# still evaluated once.

WATCHED <- c("sae", "emdi")
BARE_COLUMNS <- c("vardir", "dom", "y", "sweight", "ps")
# These only show or reshape figures that an earlier call computed.
VIEWS <- c("print", "format", "head", "tail", "subset", "as.data.frame", "as.matrix")

calls <- list()
inputs <- list()
active <- NULL
statement <- NULL
top_line <- 0L
script_file <- NULL
names_used <- character()
is_readable <- NULL
compiling <- 0
main_process <- Sys.getpid()
forked_log <- tempfile()

now <- function() as.numeric(Sys.time())

random_state <- function() {
  # R seeds itself from the clock at its first draw. Doing that now makes the state known.
  if (!exists(".Random.seed", globalenv(), inherits = FALSE)) set.seed(NULL)
  get(".Random.seed", globalenv())
}

# A function with the values that its free variables have now, since a loop will change them before the replay.
frozen <- function(f, seen = list()) {
  if (is.primitive(f) || isNamespace(topenv(environment(f)))) return(f)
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

# An argument as it is stored. A table that many calls use is stored once.
stored <- function(value) {
  if (is.function(value)) return(frozen(value))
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
# into the formula, and such vectors become columns.
localised <- function(formula, table) {
  added <- list()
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
      return(if (is.integer(value)) as.numeric(value) else as.vector(value))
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
  list(formula = rewritten, table = table)
}

# Whether our formulas give R's model matrix. They lack most of R's functions, and all contrasts but the default.
is_portable <- function(formula, table) {
  if (!is_readable(enc2utf8(paste(deparse(formula, width.cutoff = 500L), collapse = " ")))) return(FALSE)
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

given_arguments <- function(package, frame, parameters) {
  given <- Filter(function(name) !eval(call("missing", as.name(name)), frame), setdiff(parameters, "..."))
  bare <- if (package == "sae" && "data" %in% given) intersect(given, BARE_COLUMNS)
  written <- sapply(given, function(name) eval(call("substitute", as.name(name)), frame), simplify = FALSE)
  values <- mget(setdiff(given, bare), frame)
  values[bare] <- lapply(written[bare], function(name) paste(deparse(name, backtick = FALSE), collapse = ""))
  values <- c(values[given], if ("..." %in% parameters) eval(quote(list(...)), frame))
  formula <- intersect(c("formula", "fixed"), given)[1]
  table <- c(intersect(c("combined_data", "smp_data"), given), "data")[1]
  original <- ""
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
      original <- paste(trimws(deparse(values[[formula]], width.cutoff = 500L)), collapse = " ")
      parts <- coded
      values$pop_data <- coded$census
    }
    values[[formula]] <- parts$formula
    if (!identical(names(parts$table), names(values[[table]]))) values[[table]] <- parts$table
  }
  list(values = lapply(values, stored), variables = lapply(Filter(is.symbol, written), as.character),
       original = original)
}

# The line of a call within a statement. R's own note of it is lost in a compiled loop, and for a lazy argument
# is the line that forced it.
line_within <- function(part, call, line) {
  if (!is.call(part)) return(NULL)
  places <- if (identical(part[[1]], as.name("{"))) attr(part, "srcref")
  if (identical(part, call)) return(line)
  unlist(lapply(seq_along(part), function(i) {
    if (is.call(part[[i]])) line_within(part[[i]], call, if (length(places)) places[[i]][1] else line)
  }))[1]
}

enter <- function(package, name, is_method, parameters, frame, caller, call) {
  # A call that the packages make themselves belongs to the user's call that led to it.
  if (!is.null(active) || environmentName(topenv(caller)) %in% WATCHED) return(invisible())
  if (Sys.getpid() != main_process) {
    cat(package, "::", name, "\n", sep = "", file = forked_log, append = TRUE)
    return(invisible())
  }
  place <- attr(call, "srcref")
  attr(call, "srcref") <- NULL
  lines <- c(line_within(statement, call, top_line), if (identical(attr(place, "srcfile"), script_file)) place[1])
  # An argument that fails will fail again, in the script's own way, if the function needs it.
  arguments <- tryCatch(given_arguments(package, frame, parameters), error = function(error) NULL)
  record <- list(
    package = package, name = name, is_method = is_method, line = c(lines, top_line)[1],
    captured = !is.null(arguments), coded_formula = c(arguments$original, "")[1],
    arguments = arguments$values, variables = arguments$variables, state_before = random_state()
  )
  active <<- list(record = record, frame = frame, started = now() - compiling)
}

leave <- function(frame, value) {
  if (is.null(active) || !identical(frame, active$frame)) return(invisible())
  finished <- !inherits(value, "pysae_unfinished")
  calls[[length(calls) + 1L]] <<- c(active$record, list(
    seconds = now() - compiling - active$started, state_after = random_state(), finished = finished,
    result = if (finished) value
  ))
  active <<- NULL
}

watched <- function(original, package, name, is_method) {
  unfinished <- structure(list(), class = "pysae_unfinished")
  arm <- bquote(on.exit(.(leave)(environment(), returnValue(.(unfinished))), add = TRUE))
  # The function's own on.exit() would cancel ours.
  rearmed <- function(part) {
    if (!is.call(part) || !"on.exit" %in% all.names(part)) return(part)
    if (identical(part[[1]], quote(on.exit))) call("{", part, arm) else as.call(lapply(part, rearmed))
  }
  start <- bquote(.(enter)(
    .(package), .(name), .(is_method), .(as.character(names(formals(original)))),
    environment(), parent.frame(), sys.call()
  ))
  body(original) <- call("{", start, arm, rearmed(body(original)))
  original
}

# Compiles at first use and off the clock, so that R's time is that of a compiled function, as in a package.
compiled <- function(f, key, homes) {
  # The compiler looks up the functions that f calls, and f may be among them.
  for (home in homes) assign(key, f, home)
  started <- now() - compiling
  f <- compiler::cmpfun(f, list(suppressAll = TRUE))
  compiling <<- now() - started
  for (home in homes) assign(key, f, home)
  f
}

watch <- function(package, ...) {
  namespace <- asNamespace(package)
  replace <- function(homes, key, name, is_method) {
    force(name)
    original <- get(key, homes[[1]])
    if (!is.function(original) || !identical(topenv(environment(original)), namespace)) return()
    if ("UseMethod" %in% all.names(body(original))) return()
    delayedAssign("copy", compiled(watched(original, package, name, is_method), key, homes))
    here <- environment()
    for (home in homes) {
      unlockBinding(key, home)
      delayedAssign(key, copy, here, home)
    }
  }
  attached <- lapply(intersect(paste0("package:", package), search()), as.environment)
  methods <- getNamespaceInfo(package, "S3methods")
  keys <- paste(methods[, 1], methods[, 2], sep = ".")
  exports <- getNamespaceExports(package)
  for (key in setdiff(exports, keys)) replace(c(namespace, attached), key, key, FALSE)
  tables <- lapply(loadedNamespaces(), function(name) asNamespace(name)[[".__S3MethodsTable__."]])
  for (i in which(!methods[, 1] %in% VIEWS & methods[, 2] != "default")) {
    holds <- function(home) is.environment(home) && exists(keys[i], home, inherits = FALSE)
    homes <- Filter(holds, c(tables, namespace, attached))
    if (length(homes)) replace(homes, keys[i], methods[[i, 1]], TRUE)
  }
}

replace_in_base <- function(name, value) {
  unlockBinding(name, baseenv())
  assign(name, value, baseenv())
}

note_names <- function(expressions) {
  starts_r <- any(grepl("Rscript|R CMD BATCH", deparse(expressions, control = NULL), useBytes = TRUE))
  names_used <<- union(names_used, c(all.names(expressions, unique = TRUE), if (starts_r) "Rscript"))
}

note_sourced <- function(file) {
  if (is.character(file) && isTRUE(file.exists(file))) try(note_names(parse(file, keep.source = FALSE)), silent = TRUE)
}

run_script <- function(path, lines, arguments, readable) {
  is_readable <<- readable
  for (package in WATCHED) {
    if (isNamespaceLoaded(package)) watch(package)
    setHook(packageEvent(package, "onLoad"), watch)
  }
  # The script sees what Rscript would show it, and ends itself rather than this process.
  finish <- function(save, status = 0, ...) invokeRestart("pysae_quit", status)
  replace_in_base("quit", finish)
  replace_in_base("q", finish)
  replace_in_base("commandArgs", function(trailingOnly = FALSE) {
    c(if (!trailingOnly) c("R", "--no-echo", paste0("--file=", path), if (length(arguments)) "--args"), arguments)
  })
  noting <- source
  body(noting) <- call("{", bquote(if (!missing(file)) .(note_sourced)(file)), body(source))
  replace_in_base("source", noting)
  options(warn = 1)
  failure <- absent <- NULL
  withRestarts(
    tryCatch({
      expressions <- parse(text = lines, srcfile = srcfilecopy(path, lines), keep.source = TRUE, encoding = "UTF-8")
      script_file <<- attr(expressions, "srcfile")
      note_names(expressions)
      for (i in seq_along(expressions)) {
        top_line <<- attr(expressions, "srcref")[[i]][1]
        statement <<- expressions[[i]]
        outcome <- do.call(withVisible, list(statement), envir = globalenv())
        if (outcome$visible) eval(quote(print(value)), outcome, globalenv())
      }
    }, error = function(error) {
      failure <<- conditionMessage(error)
      if (inherits(error, "packageNotFoundError")) absent <<- error$package
    }, interrupt = function(signal) failure <<- "It was interrupted."),
    pysae_quit = function(status) if (status != 0) failure <<- paste0("It quit with status ", status, ".")
  )
  closeAllConnections()
  grDevices::graphics.off()
  # From here on, the user's functions are only called back.
  active <<- list()
  list(
    calls = calls, inputs = inputs, failure = failure, line = top_line, absent = absent, names_used = names_used,
    forked = if (file.exists(forked_log)) readLines(forked_log), loaded = loadedNamespaces()
  )
}

# list(number) or list(NULL, why not)
call_back <- function(f, arguments) {
  before <- random_state()
  tryCatch({
    value <- suppressWarnings(do.call(f, arguments))
    if (!identical(before, random_state())) stop("it draws random numbers")
    if (length(value) != 1L || !(is.numeric(value) || is.logical(value))) stop("it does not return one number")
    list(as.double(value))
  }, error = function(error) list(NULL, enc2utf8(conditionMessage(error))))
}
