# Notes each call that the script makes to a model.
#
# The functions of sae, emdi and povmap are repeated under their own names. Those of a package with an adapter are
# repeated through the main API. Any other model call is only listed.

COMPAT <- c("sae", "emdi", "povmap")
# These only show or reshape figures that an earlier call computed.
VIEWS <- c("print", "format", "head", "tail", "subset", "as.data.frame", "as.matrix")
# Their work is done by calls to a package that has an adapter, and those calls are checked.
FRONTS <- c("srvyr", "lmerTest")
# These call the function that the script hands them.
APPLIERS <- c("base", "purrr")

adapters <- list()
watched_packages <- character()
calls <- list()
open_calls <- list()
unchecked_calls <- list()
# The frame of the call to sae, emdi or povmap that is running. All calls inside it belong to it.
exclusive <- NULL
main_process <- Sys.getpid()
forked_log <- tempfile()

# Registers a package's adapter; see packages/__init__.py.
adapter <- function(package, checked = list(), arguments = character(), unchecked = character(), essential = TRUE) {
  adapters[[package]] <<- list(checked = checked, arguments = arguments, unchecked = unchecked, essential = essential)
}

# For an adapter: the call is one that we cannot repeat, for this reason.
refuse <- function(...) stop(structure(list(message = paste0(...), call = NULL), class = c("refusal", "error", "condition")))

# For an adapter: a function whose every call is refused.
refusing <- function(...) function(result, given, caller) refuse(...)

is_the_scripts <- function(package, name, caller, any_package) {
  home <- topenv(caller)
  calling <- if (isNamespace(home)) getNamespaceName(home)
  if (!is.null(exclusive) || any(calling %in% watched_packages)) return(FALSE)
  if (!any_package && !all(calling %in% c(APPLIERS, FRONTS))) return(FALSE)
  if (Sys.getpid() == main_process) return(TRUE)
  if (any_package) cat(package, "::", name, "\n", sep = "", file = forked_log, append = TRUE)
  FALSE
}

adapter_arguments <- function(package, frame, parameters) {
  wanted <- intersect(adapters[[package]]$arguments, parameters)
  given <- Filter(function(name) !eval(call("missing", as.name(name)), frame), setdiff(wanted, "..."))
  written <- sapply(given, function(name) eval(call("substitute", as.name(name)), frame), simplify = FALSE)
  list(
    values = c(mget(given, frame), if ("..." %in% wanted) eval(quote(list(...)), frame)),
    variables = lapply(Filter(is.symbol, written), as.character)
  )
}

enter <- function(package, name, is_method, parameters, frame, caller) {
  if (!is_the_scripts(package, name, caller, package != "stats")) return(invisible())
  place <- place_of(frame)
  read <- if (package %in% COMPAT) given_arguments else adapter_arguments
  # An argument that fails will fail again, in the script's own way, if the function needs it.
  arguments <- tryCatch(read(package, frame, parameters), error = function(error) NULL)
  note_data_files()
  record <- c(place, list(
    package = package, name = name, is_method = is_method && package %in% COMPAT,
    obstacle = if (is.null(arguments)) "Its arguments could not be evaluated." else "",
    coded_formula = c(arguments$original, "")[1], formula_template = c(arguments$template, "")[1],
    formula_constants = arguments$constants, arguments = arguments$values, variables = arguments$variables,
    origins = arguments$origins, state_before = random_state()
  ))
  if (package %in% COMPAT) exclusive <<- frame
  open_calls[[length(open_calls) + 1L]] <<- list(record = record, frame = frame, caller = caller, started = now())
}

leave <- function(frame, value) {
  open <- if (length(open_calls)) open_calls[[length(open_calls)]]
  if (!identical(frame, open$frame)) return(invisible())
  open_calls[[length(open_calls)]] <<- NULL
  record <- c(open$record, list(seconds = now() - open$started, state_after = random_state()))
  is_adapted <- !record$package %in% COMPAT
  given <- record$arguments
  if (is_adapted) record["arguments"] <- list(NULL)
  if (inherits(value, "pysae_unfinished")) {
    record$obstacle <- "R stopped with an error, so it has no result to compare."
  } else if (!is_adapted) {
    record["result"] <- list(value)
  } else if (!nzchar(record$obstacle)) {
    exclusive <<- frame
    read <- adapted(adapters[[record$package]]$checked[[record$name]], value, given, open$caller)
    record[names(read)] <- read
  }
  calls[[length(calls) + 1L]] <<- record
  exclusive <<- NULL
}

adapted <- function(read, value, given, caller) {
  state <- random_state()
  on.exit(assign(".Random.seed", state, globalenv()))
  tryCatch(
    suppressWarnings(suppressMessages({
      parts <- read(value, given, caller)
      c(list(arguments = lapply(parts$inputs, stored), result = parts$figures), parts$notes)
    })),
    refusal = function(reason) list(obstacle = conditionMessage(reason)),
    error = function(error) list(obstacle = paste("Its model could not be read:", conditionMessage(error)))
  )
}

notice <- function(package, name, essential, frame, caller) {
  if (!is_the_scripts(package, name, caller, essential)) return(invisible())
  title <- paste0(package, "::", name)
  same <- names(unchecked_calls)[startsWith(as.character(names(unchecked_calls)), paste0(title, " "))]
  # Finding the place takes a while, so the calls of a long loop are counted at the last place found.
  count <- sum(vapply(unchecked_calls[same], `[[`, 0L, "count"))
  key <- same[length(same)]
  if (count < 1000L) {
    place <- place_of(frame)
    key <- paste(title, place$file, place$line)
    if (!key %in% same) unchecked_calls[[key]] <<- c(place, list(title = title, essential = essential, count = 0L))
  }
  unchecked_calls[[key]]$count <<- unchecked_calls[[key]]$count + 1L
}

watch <- function(package, ...) {
  entry <- if (package %in% names(adapters)) adapters[[package]]
  is_compat <- package %in% COMPAT
  lists_all <- !is_compat && is.null(entry) && !package %in% FRONTS && is_model_package(package)
  if (!is_compat && is.null(entry) && !lists_all) return(invisible())
  if (package != "stats") watched_packages <<- c(watched_packages, package)
  namespace <- asNamespace(package)
  attached <- lapply(intersect(paste0("package:", package), search()), as.environment)
  exports <- getNamespaceExports(package)
  is_own <- function(key, home) {
    f <- get0(key, home, inherits = FALSE)
    is.function(f) && !is.primitive(f) && !isS4(f) && identical(topenv(environment(f)), namespace)
  }
  check <- function(homes, key, name, is_method) {
    if (!is_own(key, homes[[1]]) || "UseMethod" %in% all.names(body(homes[[1]][[key]]))) return()
    parameters <- as.character(names(formals(homes[[1]][[key]])))
    start <- bquote(.(enter)(.(package), .(name), .(is_method), .(parameters), environment(), parent.frame()))
    end <- bquote(.(leave)(environment(), returnValue(.(structure(list(), class = "pysae_unfinished")))))
    replace_function(homes, key, paste0(package, "::", key), function(code) with_entry_and_exit(code, start, end))
  }
  methods <- getNamespaceInfo(package, "S3methods")
  keys <- paste(methods[, 1], methods[, 2], sep = ".")
  checked <- if (is_compat) setdiff(exports, keys) else intersect(names(entry$checked), exports)
  for (key in checked) check(c(namespace, attached), key, key, FALSE)
  wanted <- if (is_compat) !methods[, 1] %in% VIEWS & methods[, 2] != "default" else methods[, 1] %in% checked
  tables <- lapply(loadedNamespaces(), function(name) asNamespace(name)[[".__S3MethodsTable__."]])
  for (i in which(wanted)) {
    holds <- function(home) is.environment(home) && exists(keys[i], home, inherits = FALSE)
    homes <- Filter(function(home) holds(home) && is_own(keys[i], home), c(tables, namespace, attached))
    if (length(homes)) check(homes, keys[i], methods[[i, 1]], TRUE)
  }
  listed <- if (lists_all) setdiff(exports, keys) else intersect(entry$unchecked, exports)
  lapply(Filter(function(key) is_own(key, namespace), listed), function(key) {
    essential <- lists_all || isTRUE(entry$essential) || key %in% entry$essential
    start <- bquote(.(notice)(.(package), .(key), .(essential), environment(), parent.frame()))
    replace_function(c(namespace, attached), key, paste0(package, "::", key), function(code) {
      with_entry_and_exit(code, start)
    })
  })
}

start_watching <- function() {
  notice_edits()
  for (package in setdiff(loadedNamespaces(), "base")) watch(package)
  # A hook needs a package's name, and we need them all.
  hooks <- getHook
  replace_in_base("getHook", function(hookName) c(if (grepl("^UserHook::.*::onLoad$", hookName)) watch, hooks(hookName)))
}

stop_watching <- function() {
  # From here on, the user's functions are only called back.
  exclusive <<- emptyenv()
  list(
    calls = calls, inputs = inputs, unchecked = unname(unchecked_calls), outputs = tables_written,
    forked = if (file.exists(forked_log)) readLines(forked_log), loaded = loadedNamespaces()
  )
}
