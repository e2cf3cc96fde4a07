# The benchmark's jobs in R: Rscript with_r.R PACKAGE JOB FOLDER OUTPUT WARM_CALLS
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[1], character.only = TRUE))
for (path in list.files(arguments[3], "csv$", full.names = TRUE)) {
  assign(sub(".csv$", "", basename(path)), read.csv(path))
}
if (arguments[2] == "spatial") {
  W <- matrix(0, nrow(areas), nrow(areas))
  W[as.matrix(pairs)] <- 1
  W <- W / rowSums(W)
}

from_sae <- function(fit) data.frame(area = areas$area, estimate = c(fit$est$eblup), mse = fit$mse)
from_fastsae <- function(fit) data.frame(area = areas$area, estimate = fit$df_eblup$eblup, mse = fit$df_eblup$mse)
poverty_map <- function() {
  fit <- ebp(income ~ x1 + x2 + x3 + x4 + x5 + x6, census, "area", survey, "area",
             L = 50, threshold = 9000, transformation = "log")
  setNames(fit$ind, c("area", tolower(names(fit$ind)[-1])))
}
job <- switch(paste(arguments[1], arguments[2]),
  "sae fay_herriot" = function() from_sae(mseFH(y ~ x1 + x2 + x3, v, data = areas)),
  "sae spatial" = function() from_sae(mseSFH(y ~ x1 + x2 + x3, v, W, data = areas)),
  "fastsae fay_herriot" = function() from_fastsae(eblup_area(y ~ x1 + x2 + x3, "v", areas, print_result = FALSE)),
  "fastsae spatial" = function() {
    from_fastsae(eblup_area(y ~ x1 + x2 + x3, "v", areas, spatial = TRUE, W = W, print_result = FALSE))
  },
  "sae nested_bootstrap" = function() {
    set.seed(1)
    fit <- pbmseBHF(y ~ x1 + x2 + x3 + x4 + x5 + x6, area, meanxpop = means[1:7],
                    popnsize = means[c("area", "size")], B = 200, data = survey)
    data.frame(area = fit$mse$domain, estimate = fit$est$eblup$eblup, mse = fit$mse$mse)
  },
  "emdi ten_indicators" = poverty_map,
  "emdi ebp" = poverty_map
)

times <- numeric()
for (call in 0:as.integer(arguments[5])) {
  started <- Sys.time()
  answers <- job()
  times <- c(times, as.numeric(Sys.time() - started, units = "secs"))
}
writeLines(format(times, digits = 10), paste0(arguments[4], ".times"))
status <- "/proc/self/status"
writeLines(if (file.exists(status)) readLines(status) else "", paste0(arguments[4], ".status"))
write.csv(answers, paste0(arguments[4], ".answers"), row.names = FALSE)
