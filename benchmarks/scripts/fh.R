# An arcsine Fay-Herriot model of shares, with a bootstrap MSE.
suppressMessages(library(emdi))
source("country.R")
areas$variance <- areas$share * (1 - areas$share) / areas$n
fit <- fh(
  share ~ x, "variance", areas, "area", transformation = "arcsin", backtransformation = "bc", eff_smpsize = "n",
  MSE = TRUE, mse_type = "boot", B = c(replicates, 0)
)
write.csv(as.data.frame(estimators(fit, MSE = TRUE)), "figures.csv", row.names = FALSE)
