# The R half of the transfer: any object as nested plain lists, and back.

# Text for a function. One that belongs to a package is named, never printed.
function_text <- function(f) {
  if (is.primitive(f)) return(sub('^\\.Primitive\\("(.*)"\\)$', "base::\\1", deparse(f)))
  home <- topenv(environment(f))
  if (!isNamespace(home)) return(paste(deparse(f), collapse = "\n"))
  same <- Filter(function(name) identical(get0(name, home), f), getNamespaceExports(home))
  if (length(same)) paste0(getNamespaceName(home), "::", sort(same)[1])
  else paste0("<a function made by ", getNamespaceName(home), ">")
}

# Bytes that are no text in their declared encoding appear as <e9>.
as_utf8 <- function(text) iconv(enc2utf8(text), "UTF-8", "UTF-8", sub = "byte")

one_line <- function(x, ...) paste(trimws(deparse(x, width.cutoff = 500L, ...)), collapse = " ")

# list(kind, contents, attribute names, attributes)
describe <- function(x) {
  leaf <- function(kind, ...) list(kind, list(...), character(), list())
  if (is.null(x)) return(leaf("null"))
  if (is.function(x)) {
    shape <- args(x)
    parameters <- if (is.function(shape)) names(formals(shape))
    return(leaf("function", as_utf8(function_text(x)), x, enc2utf8(as.character(parameters))))
  }
  if (is.symbol(x)) return(leaf("symbol", enc2utf8(as.character(x))))
  if (inherits(x, "formula") && is.call(x)) {
    attributes(x) <- NULL
    return(leaf("formula", as_utf8(one_line(x))))
  }
  # A call made by do.call holds whole tables, so its text is cut short.
  if (is.call(x)) return(leaf("call", as_utf8(one_line(x, nlines = 4L))))
  if (isS4(x) && inherits(x, "Matrix")) x <- as.matrix(x)
  if (inherits(x, "POSIXlt")) x <- as.POSIXct(x)
  kind <- typeof(x)
  if (isS4(x) || !kind %in% c("logical", "integer", "double", "character", "list")) {
    return(leaf("opaque", class(x)[1]))
  }
  extras <- attributes(x)
  if (is.data.frame(x) && .row_names_info(x) <= 0L) extras$row.names <- .row_names_info(x, 0L)
  attributes(x) <- NULL
  contents <- switch(kind,
    list = lapply(x, describe),
    character = {
      distinct <- unique(x[!is.na(x)])
      list(as_utf8(distinct), match(x, distinct, nomatch = 0L))
    },
    logical = list(as.integer(x)),
    list(x)
  )
  list(kind, contents, as.character(names(extras)), unname(lapply(extras, describe)))
}

assemble <- function(parts) {
  contents <- parts[[2]]
  x <- switch(parts[[1]],
    null = NULL,
    list = lapply(contents, assemble),
    character = contents[[1]][contents[[2]]],
    logical = as.logical(contents[[1]]),
    symbol = as.name(contents[[1]]),
    call = str2lang(contents[[1]]),
    formula = ,
    "function" = eval(str2lang(contents[[1]]), globalenv()),
    contents[[1]]
  )
  if (length(parts[[3]])) attributes(x) <- stats::setNames(lapply(parts[[4]], assemble), parts[[3]])
  x
}

# list(value) or list(NULL, message). Whatever the code prints is dropped.
quietly <- function(code, variables) {
  scope <- list2env(variables, parent = globalenv())
  sink(nullfile())
  on.exit(sink())
  tryCatch(
    suppressWarnings(suppressMessages(list(eval(parse(text = code, encoding = "UTF-8"), scope)))),
    error = function(error) list(NULL, enc2utf8(conditionMessage(error)))
  )
}
