# Empirical best head counts in sae, with the indicator written in R.
suppressMessages(library(sae))
source("country.R")
head_count <- function(y) mean(y < 2600)
fit <- pbmseebBHF(
  model, district, selectdom = 1:75, Xnonsample = census[-drawn, ], B = replicates, MC = 50, data = survey,
  indicator = head_count
)
write.csv(merge(fit$est$eb, fit$mse), "figures.csv", row.names = FALSE)
