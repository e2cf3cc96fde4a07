# Replaces a package's function by a copy with more code at its start and its end, as trace() would do.
#
# The copy keeps its own frame, so bare column names, missing() and match.call() work as before, and each argument
# is still evaluated once.

seconds_compiling <- 0
originals <- list()

# A clock that stands still while a copy is compiled, so that R's time is that of the package's own function.
now <- function() as.numeric(Sys.time()) - seconds_compiling

with_entry_and_exit <- function(code, entry, exit = NULL) {
  if (is.null(exit)) return(call("{", entry, code))
  arm <- call("on.exit", exit, add = TRUE)
  # The function's own on.exit() would cancel ours.
  rearmed <- function(part) {
    if (!is.call(part) || !"on.exit" %in% all.names(part)) return(part)
    if (identical(part[[1]], quote(on.exit))) call("{", part, arm) else as.call(lapply(part, rearmed))
  }
  call("{", entry, arm, rearmed(code))
}

# A function that runs `code`, but whose body() and printed form are the original's. Compiled code carries the
# expression that it stands for, and R shows that expression.
running_instead <- function(original, code) {
  compiler <- asNamespace("compiler")
  top <- compiler$make.toplevelContext(compiler$makeCenv(environment(original)), list(suppressAll = TRUE))
  context <- compiler$make.functionContext(top, formals(original), code)
  bytes <- compiler$genCode(body(original), context, function(buffer, context) compiler$cmp(code, buffer, context))
  copy <- .Internal(bcClose(formals(original), bytes, environment(original)))
  attributes(copy) <- attributes(original)
  copy
}

# Replaces the function `key` in each of the environments `homes`. `rewrite` gives the new code from the old.
# The work is put off until the function's first use.
replace_function <- function(homes, key, title, rewrite) {
  original <- get(key, homes[[1]])
  originals[[title]] <<- original
  force(rewrite)
  build <- function() {
    # The compiler looks up the functions that the code calls, and this one may be among them.
    for (home in homes) assign(key, original, home)
    started <- now()
    copy <- running_instead(original, rewrite(body(original)))
    seconds_compiling <<- seconds_compiling + now() - started
    for (home in homes) assign(key, copy, home)
    copy
  }
  delayedAssign("copy", build())
  here <- environment()
  for (home in homes) {
    unlockBinding(key, home)
    delayedAssign(key, copy, here, home)
  }
}

# `body<-` and `formals<-` build a new function through as.function(). It lacks our code, so its calls go unseen.
notice_edits <- function() {
  unchanged <- as.function
  replace_in_base("as.function", function(x, ...) {
    made <- if (is.list(x) && !is.object(x) && !...length()) unchanged(x, parent.frame()) else unchanged(x, ...)
    if (is.null(exclusive) && isNamespace(environment(made))) {
      is_source <- function(original) {
        identical(environment(original), environment(made)) &&
          (identical(formals(made), formals(original)) || identical(body(made), body(original)))
      }
      if (length(titles <- names(Filter(is_source, originals)))) {
        gaps <<- union(gaps, paste0(
          "The script edits a function of ", sub("::.*", "", titles[1]), ", and calls to the edited copy cannot be seen."
        ))
      }
    }
    made
  })
}
