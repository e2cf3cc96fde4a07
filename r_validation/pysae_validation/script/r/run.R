# Runs a script as Rscript would, and a notebook as knitr would.

# Functions of Python: is_readable(formula), note_file(path, role) and read_notebook(path).
python <- list()
gaps <- character()

is_readable <- function(formula) python$is_readable(formula)

replace_in_base <- function(name, value) {
  unlockBinding(name, baseenv())
  assign(name, value, baseenv())
}

# Gives the number of statements that were running before this file.
begin_source <- function(file, frame) {
  depth <- length(running)
  # R loads each package by sourcing a file into its namespace.
  if (!is_file(file) || isNamespace(frame$envir)) return(depth)
  name <- python$note_file(enc2utf8(normalizePath(file)), "sourced")
  expressions <- tryCatch(suppressWarnings(parse(file, keep.source = TRUE)), error = function(error) NULL)
  code_files[[file]] <<- NULL
  note_code(file, name, expressions)
  running[[depth + 1L]] <<- function() {
    # source() and sys.source() count their statements in `i`.
    i <- c(frame$i, 1L)[1]
    own <- if (i <= length(frame$exprs)) frame$exprs[[i]]
    list(file = name, statement = own, line = if (i <= length(expressions)) attr(expressions, "srcref")[[i]][1] else 0L)
  }
  depth
}

end_source <- function(depth) running <<- running[seq_len(depth)]

follow_sourced_files <- function() {
  for (name in c("source", "sys.source")) {
    original <- get(name, baseenv())
    body(original) <- with_entry_and_exit(
      body(original),
      bquote({
        keep.source <- TRUE
        .depth <- .(begin_source)(if (!missing(file)) file, environment())
      }),
      bquote(.(end_source)(.depth))
    )
    replace_in_base(name, original)
  }
}

run_statements <- function(document, piece, chosen = TRUE) {
  lines <- c(character(piece$line - 1L), piece$code)
  depth <- length(running)
  now <- list(file = document$name, statement = NULL, line = if (document$is_notebook) piece$line else 0L)
  running[[depth + 1L]] <<- function() now
  expressions <- parse(text = lines, srcfile = srcfilecopy(document$path, lines), keep.source = TRUE, encoding = "UTF-8")
  note_code(document$path, document$name, expressions)
  for (i in intersect(seq_along(expressions)[chosen], seq_along(expressions))) {
    now <- list(file = document$name, statement = expressions[[i]], line = attr(expressions, "srcref")[[i]][1])
    show <- function() {
      outcome <- do.call(withVisible, list(expressions[[i]]), envir = globalenv())
      if (outcome$visible && piece$prints) eval(quote(print(value)), outcome, globalenv())
      note_effect(expressions[[i]])
      NULL
    }
    if (!isTRUE(piece$survives_errors)) {
      show()
    } else if (inherits(absent <- attr(try(show()), "condition"), "packageNotFoundError")) {
      gaps <<- union(gaps, paste0("The package ", absent$package, " is not installed, so its calls were not made."))
    }
  }
  end_source(depth)
}

run_notebook <- function(document, folder) {
  for (piece in document$pieces) {
    depth <- length(running)
    running[[depth + 1L]] <<- function() list(file = document$name, line = piece$line)
    has_knitr <- isNamespaceLoaded("knitr")
    setwd(c(if (has_knitr) knitr::opts_knit$get("root.dir"), folder)[1])
    option <- function(name, default = NULL) {
      if (name %in% names(piece$options)) eval(str2lang(piece$options[[name]]), globalenv())
      else if (has_knitr && piece$prints && name %in% names(changed_in_knitr())) changed_in_knitr()[[name]]
      else if (piece$prints && name %in% names(document$options)) document$options[[name]] == "TRUE"
      else default
    }
    chosen <- option("eval", TRUE)
    piece$survives_errors <- option("error", FALSE)
    if (!isFALSE(chosen)) {
      if (nzchar(piece$obstacle)) gaps <<- c(gaps, piece$obstacle)
      for (child in option("child")) run_notebook(notebook_at(file.path(dirname(document$path), child), child), folder)
      for (file in option("file")) source(file, print.eval = TRUE)
      if (length(code <- option("code"))) eval(parse(text = code), globalenv())
      run_statements(document, piece, chosen)
    }
    end_source(depth)
  }
}

# The options that the notebook has set for all chunks. knitr's own default for `error` is not that of a render.
changed_in_knitr <- function() {
  now <- knitr::opts_chunk$get()
  c(if (!isTRUE(now$eval)) now["eval"], if ("error" %in% names_given_to_knitr()) now["error"])
}

names_given_to_knitr <- function() {
  is_setting <- function(part) endsWith(code_text(part[[1]]), "opts_chunk$set")
  code <- unlist(lapply(code_files, `[[`, "expressions"), recursive = FALSE)
  unlist(lapply(Filter(is_setting, unlist(lapply(code, calls_in), recursive = FALSE)), names))
}

notebook_at <- function(beside, path) {
  document <- python$read_notebook(enc2utf8(normalizePath(if (is_file(beside)) beside else path, mustWork = TRUE)))
  if (is.character(document)) stop(document, call. = FALSE)
  document
}

run_document <- function(document) {
  if (!document$is_notebook) return(run_statements(document, document$pieces[[1]]))
  # A render puts its figures in the page, and leaves no Rplots.pdf.
  options(device = function(...) grDevices::pdf(NULL))
  if (length(document$parameters)) {
    setwd(dirname(document$path))
    assign("params", lapply(knitr::knit_params(document$parameters), `[[`, "value"), globalenv())
  }
  run_notebook(document, dirname(document$path))
}

run_script <- function(document, path, arguments, functions) {
  python <<- functions
  # The script sees what Rscript would show it, and ends itself rather than this process.
  finish <- function(save, status = 0, ...) invokeRestart("pysae_quit", status)
  replace_in_base("quit", finish)
  replace_in_base("q", finish)
  replace_in_base("commandArgs", function(trailingOnly = FALSE) {
    c(if (!trailingOnly) c("R", "--no-echo", paste0("--file=", path), if (length(arguments)) "--args"), arguments)
  })
  follow_sourced_files()
  options(warn = 1)
  failure <- absent <- place <- NULL
  status <- 0L
  note_place <- function(...) if (length(running)) place <<- running[[length(running)]]()[c("file", "line")]
  withRestarts(
    tryCatch(
      withCallingHandlers(run_document(document), error = note_place, interrupt = note_place),
      error = function(error) {
        failure <<- conditionMessage(error)
        if (inherits(error, "packageNotFoundError")) absent <<- error$package
      },
      interrupt = function(signal) failure <<- "It was interrupted."
    ),
    pysae_quit = function(code) {
      note_place()
      status <<- as.integer(code)
      if (code != 0) failure <<- paste0("It quit with status ", code, ".")
    }
  )
  closeAllConnections()
  grDevices::graphics.off()
  list(
    failure = failure, status = if (is.null(failure) || status != 0L) status else 1L, place = place, absent = absent,
    names_used = names_used, gaps = gaps
  )
}
