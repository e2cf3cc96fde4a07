# Decides where each call of the script runs. These files see the functions of the script kit, in script/r.

# A short call that differs by more than this has other draws or another model. nlme and lme4 alone explain 1e-4.
TRIAL_TOLERANCE <- 1e-3
# A call that stays in R is repeated natively this often for each line, to find the defects that it meets.
INSPECTIONS <- 3L
# Later calls, such as benchmark(), may take one of this many latest fits.
FITS_REMEMBERED <- 20L
FASTER_IN_R <- "R does it as fast"

# Functions of Python: compute(request) and note(entry).
native <- list()
correcting <- FALSE
own_process <- Sys.getpid()
fits <- list()
inspected <- list()
in_r <- list()
answer <- NULL

leave_to_r <- function(...) {
  stop(structure(list(message = paste0(...), call = NULL), class = c("left_to_r", "error", "condition")))
}

set_random_state <- function(state) assign(".Random.seed", state, globalenv())

# An argument as Python takes it. An earlier fit becomes the number of our own result.
for_python <- function(value) {
  if (is.function(value)) return(stored_function(value))
  if (!is.list(value) || is.data.frame(value)) return(value)
  if (!is.object(value)) return(lapply(value, for_python))
  for (fit in fits) if (identical(fit$object, value)) return(structure(fit$number, class = "pysae_result"))
  leave_to_r("it takes a fit that was changed, read from a file or not computed natively")
}

# Leaves out the columns that ebp does not read, and gives text the order that it has in this R's locale.
with_plain_tables <- function(values, call) {
  formula <- values[[intersect(c("fixed", "formula"), names(values))[1]]]
  variables <- all.vars(formula)
  for (name in intersect(c("data", "combined_data", "smp_data", "pop_data"), names(values))) {
    table <- values[[name]]
    if (!is.data.frame(table) || is.null(formula)) next
    table <- as.data.frame(table)
    if (call$name == "ebp") table <- table[names(table) %in% c(variables, unlist(Filter(is_text, values)))]
    ordered <- intersect(c(variables, if (name == "pop_data") values$pop_domains), names(table))
    for (column in ordered) if (is.character(table[[column]])) table[[column]] <- factor(table[[column]])
    values[[name]] <- table
  }
  values
}

# Our result of the call, from the random state that the call began with. `changes` replace arguments.
computed <- function(call, changes = list(), correct = FALSE, estimates = NULL) {
  if (is.null(call$values)) {
    values <- given_arguments(call$package, call$frame, names(formals(call$original)), identity)$values
    call$values <- lapply(with_plain_tables(values, call), for_python)
  }
  values <- call$values
  values[names(changes)] <- changes
  # R's default depends on the operating system.
  if (call$name == "ebp") values$parallel_mode <- call$option("parallel_mode")
  found <- native$compute(list(
    package = call$package, name = call$name, arguments = values, state = call$state, correct = correct,
    estimates = estimates, cores = if (isTRUE(values$cpus > 1)) max(parallel::detectCores(), 1L, na.rm = TRUE) else 1L
  ))
  if (identical(found$problem, "interrupt")) invokeRestart("pysae_quit", 130L)
  call$met <- union(call$met, found$met)
  call$warnings <- found$warnings
  if (length(found$breakdowns) && !correcting) {
    leave_to_r("R breaks down on this input (", toString(found$breakdowns), "), and we do not follow it")
  }
  if (nzchar(found$problem)) leave_to_r(found$problem)
  found
}

# Calls the package's own function. What it prints, says and warns of is held back until its object is used.
called_in_r <- function(call, changes = list()) {
  arguments <- sapply(call$given, as.name, simplify = FALSE)
  arguments[call$bare] <- lapply(call$bare, function(name) eval(base::call("substitute", as.name(name)), call$frame))
  arguments[names(changes)] <- changes
  signals <- list()
  hold <- function(signal) {
    signals[[length(signals) + 1L]] <<- signal
    tryInvokeRestart(if (inherits(signal, "warning")) "muffleWarning" else "muffleMessage")
  }
  set_random_state(call$state)
  printed <- utils::capture.output(object <- withCallingHandlers(
    eval(as.call(c(call$original, arguments)), call$frame),
    warning = hold, message = hold
  ))
  if (inherits(object, c("ebp", "direct"))) object$call <- call$matched
  list(object = object, signals = signals, printed = printed, state = random_state())
}

# R's object from a short call, which we must repeat, with the figures of our full call.
from_trial <- function(call, plan) {
  cheap <- plan$cheap(call$option)
  cheap <- cheap[names(cheap) %in% names(formals(call$original))]
  trial <- computed(call, cheap)
  # What a trial warns of comes from its few draws.
  call$warnings <- character()
  theirs <- called_in_r(call, cheap)
  if (!length(trial$breakdowns)) {
    difference <- largest_difference(theirs$object, grafted(theirs$object, trial$value), plan$compared)
    if (!(difference <= TRIAL_TOLERANCE)) {
      leave_to_r("a short trial differs from R's by ", signif(difference, 2))
    }
    if (!identical(trial$state, theirs$state)) leave_to_r("a short trial draws other random numbers than R")
    call$remark <- paste("a short trial agrees with R to", format(difference, digits = 1))
  }
  is_wild <- identical(call$option("boot_type"), "wild") && !length(trial$breakdowns)
  ours <- computed(call, correct = correcting, estimates = if (is_wild) estimates_of_nlme(theirs$object))
  object <- if (is.null(plan$widen)) theirs$object else plan$widen(theirs$object, ours$value)
  object <- grafted(object, ours$value, c(plan$missing, NA)[1])
  # The number of replicates is part of what a short bootstrap prints and says, so that is dropped.
  signals <- Filter(function(signal) !grepl("bootstrap", conditionMessage(signal), ignore.case = TRUE), theirs$signals)
  list(object = object, ours = ours, signals = signals)
}

# list(object, ours, signals), unless it leaves the call to R.
natively <- function(call, plan) {
  table <- intersect(c("data", "combined_data", "vardir"), call$given)[1]
  is_slow <- !is.null(plan$is_slow) && isTRUE(plan$is_slow(call$option, NROW(call$option(table))))
  if (!is_slow && !is.null(plan$cheap) && correcting) return(from_trial(call, plan))
  if (!is_slow) {
    if (!correcting && !is.null(plan$meets)) {
      call$met <- plan$meets
      leave_to_r(FASTER_IN_R)
    }
    key <- paste(call$title, call$place$file, call$place$line)
    inspected[[key]] <<- sum(inspected[[key]], 1L)
    if (!correcting && inspected[[key]] > INSPECTIONS) leave_to_r(FASTER_IN_R)
    ours <- computed(call, if ("Ydump" %in% call$given) list(Ydump = NULL), correcting)
    call$twin <- ours$number
    if (!correcting || !length(c(ours$defects, ours$breakdowns))) leave_to_r(FASTER_IN_R)
    call$remark <- "to correct R"
  } else if (!is.null(plan$cheap)) {
    return(from_trial(call, plan))
  } else {
    ours <- computed(call, correct = correcting)
  }
  if (!is.null(plan$build)) return(list(object = plan$build(ours$value, call), ours = ours))
  theirs <- called_in_r(call)
  writeLines(theirs$printed)
  list(object = grafted(theirs$object, ours$value), ours = ours, signals = theirs$signals)
}

remember <- function(object, number) {
  if (inherits(object, "emdi") && !is.null(number)) {
    fits <<- utils::head(c(list(list(object = object, number = number)), fits), FITS_REMEMBERED)
  }
}

log_call <- function(call, where, remark) {
  native$note(list(
    title = call$title, file = call$place$file, line = call$place$line, object = call$place$object, where = where,
    remark = c(remark, "")[1], seconds = now() - call$started, met = call$met, warnings = call$warnings
  ))
}

# Runs at the start of a replaced function. TRUE if the call is done, and `taken()` gives its result.
took_over <- function(package, key, frame, caller, matched) {
  # A forked process must not use Python's threads. A call that a package makes itself belongs to an outer call.
  if (Sys.getpid() != own_process || environmentName(topenv(caller)) %in% names(PLANS)) return(FALSE)
  original <- originals[[paste0(package, "::", key)]]
  parameters <- names(formals(original))
  name <- sub("\\.ebp$", "", key)
  call <- list2env(list(
    package = package, name = name, title = paste0(package, "::", name), original = original, frame = frame,
    matched = matched, place = place_of(frame), met = character(), warnings = character(),
    option = function(name) if (name %in% parameters) get(name, frame)
  ))
  call$given <- Filter(function(name) !eval(base::call("missing", as.name(name)), frame), setdiff(parameters, "..."))
  call$bare <- if (package == "sae" && "data" %in% call$given) intersect(call$given, BARE_COLUMNS) else character()
  # An argument may draw random numbers, so all are evaluated first. One that fails will fail again, in the
  # script's own way, if the function needs it.
  values <- tryCatch(mget(setdiff(call$given, call$bare), frame), error = function(error) NULL)
  had_state <- exists(".Random.seed", globalenv(), inherits = FALSE)
  call$started <- now()
  call$state <- random_state()
  done <- tryCatch({
    if (is.null(values)) leave_to_r("its arguments could not be read")
    natively(call, PLANS[[package]][[key]])
  }, left_to_r = identity, error = function(error) {
    simpleError(paste("it could not be handed over:", conditionMessage(error)))
  })
  if (inherits(done, "error")) {
    if (had_state) set_random_state(call$state) else rm(".Random.seed", envir = globalenv())
    call$remark <- conditionMessage(done)
    in_r[[length(in_r) + 1L]] <<- call
    return(FALSE)
  }
  set_random_state(done$ours$state)
  remember(done$object, done$ours$number)
  log_call(call, "native", call$remark)
  for (signal in done$signals) if (inherits(signal, "warning")) warning(signal) else message(signal)
  answer <<- done$object
  TRUE
}

taken <- function() {
  on.exit(answer <<- NULL)
  answer
}

# Runs at the end of a replaced function that ran in R.
finished_in_r <- function(frame, object) {
  call <- if (length(in_r)) in_r[[length(in_r)]]
  if (!identical(frame, call$frame)) return(invisible())
  in_r[[length(in_r)]] <<- NULL
  remember(object, call$twin)
  log_call(call, "R", call$remark)
}

take_over_package <- function(package, ...) {
  namespace <- asNamespace(package)
  attached <- lapply(intersect(paste0("package:", package), search()), as.environment)
  for (key in names(PLANS[[package]])) {
    is_home <- function(home) {
      f <- get0(key, home, inherits = FALSE)
      is.function(f) && identical(topenv(environment(f)), namespace)
    }
    homes <- Filter(is_home, c(namespace, attached, .BaseNamespaceEnv$.__S3MethodsTable__.))
    if (length(homes)) replace_function(homes, key, paste0(package, "::", key), taking_over(package, key))
  }
}

taking_over <- function(package, key) {
  entry <- bquote(
    if (.(took_over)(.(package), .(key), environment(), parent.frame(), match.call())) return(.(taken)())
  )
  exit <- bquote(.(finished_in_r)(environment(), returnValue()))
  function(code) with_entry_and_exit(code, entry, exit)
}

# `of_kit` is any function of the script kit.
start_accelerating <- function(of_kit, functions, correct) {
  home <- environment(start_accelerating)
  parent.env(home) <- environment(of_kit)
  native <<- functions
  correcting <<- correct
  for (package in names(PLANS)) {
    if (isNamespaceLoaded(package)) take_over_package(package)
    setHook(packageEvent(package, "onLoad"), take_over_package)
  }
}
