# What the text of the script tells: where a call stands, which object it sets, and which files are named.

ASSIGNMENTS <- c("<-", "=", "<<-")
READERS <- "^(read[._].*|readRDS|fread|load|import|vroom)$"
WRITERS <- "^(write[._](csv2?|table|tsv|delim|xlsx|dta|sav)|fwrite|saveRDS)$"
# A path that is built with these alone can be worked out a second time, with no side effect.
PATH_FUNCTIONS <- c("file.path", "paste", "paste0", "sprintf", "here", "::", "$", "[[", "[", "(")

# The files of code that have run, each as list(name, expressions), under the file name in their source references.
code_files <- list()
# The statements now running, outermost first. Each is a function that gives list(file, statement, line).
running <- list()
names_used <- character()
last_assigned <- list()
paths_named <- list()
data_files <- character()
tables_written <- list()

code_text <- function(code) enc2utf8(paste(trimws(deparse(code, width.cutoff = 500L)), collapse = " "))

# The name of the function that a call makes, without its package.
operator_of <- function(part) {
  head <- if (is.call(part)) part[[1]]
  if (is.call(head) && identical(head[[1]], as.name("::"))) head <- head[[3]]
  if (is.symbol(head)) as.character(head) else ""
}

calls_in <- function(part) {
  if (!is.call(part) && !is.expression(part)) return(list())
  c(if (is.call(part)) list(part), unlist(lapply(as.list(part), calls_in), recursive = FALSE))
}

note_code <- function(key, name, expressions) {
  code_files[[key]] <<- list(name = name, expressions = c(code_files[[key]]$expressions, list(expressions)))
  starts_r <- any(grepl("Rscript|R CMD BATCH", deparse(expressions, control = NULL), useBytes = TRUE))
  used <- all.names(expressions, unique = TRUE)
  names_used <<- union(names_used, c(used, if (starts_r) "Rscript"))
  if (any(grepl(READERS, used))) {
    readers <- Filter(function(part) grepl(READERS, operator_of(part)) && length(part) > 1L, calls_in(expressions))
    paths_named <<- unique(c(paths_named, unlist(lapply(readers, function(part) as.list(part)[-1]), FALSE, FALSE)))
  }
}

# The value of a name, or of a path made of names and text, in the workspace. NULL for any other code.
plain_value <- function(code) {
  if (all(vapply(calls_in(code), operator_of, "") %in% PATH_FUNCTIONS)) {
    tryCatch(suppressWarnings(eval(code, globalenv())), error = function(error) NULL)
  }
}

is_text <- function(value) is.character(value) && length(value) == 1L && !is.na(value)

is_file <- function(path) is_text(path) && nchar(path, "bytes") < 1000L && utils::file_test("-f", path)

note_data_files <- function() {
  for (path in Filter(is_file, lapply(paths_named, plain_value))) {
    path <- normalizePath(path)
    if (!path %in% data_files) python$note_file(enc2utf8(path), "read")
    data_files <<- union(data_files, path)
  }
}

# After a statement at the top level: remember how it set a variable, or which table it wrote.
note_effect <- function(statement) {
  operator <- operator_of(statement)
  if (operator %in% ASSIGNMENTS && is.symbol(statement[[2]])) {
    value <- plain_value(statement[[2]])
    last_assigned[[as.character(statement[[2]])]] <<- if (is.atomic(value) && length(value) <= 100L) {
      list(code = statement[[3]], value = value)
    }
  } else if (grepl(WRITERS, operator)) {
    values <- lapply(as.list(statement)[-1], plain_value)
    table <- Filter(is.data.frame, values)
    path <- Filter(is_file, values)
    if (length(path) && (length(table) || operator != "saveRDS")) {
      # Of a huge table, or one that was built inside the call, only the file's name is kept.
      is_kept <- length(table) && nrow(table[[1]]) <= 1e5
      tables_written[[enc2utf8(basename(path[[1]]))]] <<- if (is_kept) as.data.frame(table[[1]]) else list()
    }
  }
}

# The code that computed a value; "" if the author typed the value itself.
origin <- function(code, value) {
  if (is.symbol(code)) {
    known <- last_assigned[[as.character(code)]]
    if (is.null(known) || !identical(as.vector(known$value), as.vector(value))) return(as.character(code))
    code <- known$code
  }
  if (all(all.names(code) %in% c("c", "-", ":", "(", "T", "F"))) "" else substr(code_text(code), 1L, 200L)
}

# Each place of a call within a statement, with the object that is being assigned there.
places_within <- function(part, call, line, object = "") {
  if (identical(part, call)) return(list(list(line = line, object = object)))
  operator <- operator_of(part)
  if (operator == "function") object <- ""
  if (operator %in% ASSIGNMENTS) object <- code_text(part[[2]])
  references <- if (operator == "{") attr(part, "srcref")
  unlist(lapply(seq_along(part), function(i) {
    if (is.call(part[[i]])) places_within(part[[i]], call, if (length(references)) references[[i]][1] else line, object)
  }), recursive = FALSE)
}

# The statement at the top level of a file that holds a source reference.
statement_around <- function(reference) {
  file <- code_files[[c(attr(reference, "srcfile")$filename, "")[1]]]
  for (expressions in file$expressions) {
    for (i in seq_along(expressions)) {
      span <- attr(expressions, "srcref")[[i]]
      if (span[1] <= reference[1] && reference[1] <= span[3]) {
        return(list(file = file$name, statement = expressions[[i]], line = span[1]))
      }
    }
  }
}

# R's own note of a call's line is lost in a compiled loop, and for a lazy argument it is the line that forced
# the argument. So the call is looked up in the text, and that note only decides between equal calls.
place_in_text <- function(call) {
  reference <- attr(call, "srcref")
  attr(call, "srcref") <- NULL
  around <- if (!is.null(reference)) statement_around(reference)
  found <- list()
  for (where in c(list(around), lapply(rev(running), function(now) now()))) {
    if (!is.call(where$statement)) next
    found <- c(found, lapply(places_within(where$statement, call, where$line), c, list(file = where$file)))
  }
  noted <- Filter(function(place) identical(place$file, around$file) && place$line == reference[1], found)
  c(noted, found, if (!is.null(around)) list(list(file = around$file, line = reference[1], object = "")), list(NULL))[[1]]
}

# list(file, line, object) for the call that made `frame`, or for the script's own call that led to it.
place_of <- function(frame) {
  frames <- sys.frames()
  parents <- sys.parents()
  stack <- sys.calls()
  place <- NULL
  for (k in rev(seq_len(Position(function(other) identical(other, frame), frames)))) {
    if (operator_of(stack[[k]]) %in% c("source", "sys.source")) break
    if (parents[k] > 0L && isNamespace(topenv(frames[[parents[k]]]))) next
    found <- place_in_text(stack[[k]])
    if (is.null(found)) next
    if (is.null(place)) place <- found else place$object <- found$object
    if (nzchar(place$object)) break
  }
  if (is.null(place)) c(running[[length(running)]]()[c("file", "line")], object = "") else place
}
