# The spatial Fay-Herriot model in sae.
suppressMessages(library(sae))
source("country.R")
fit <- pbmseSFH(y ~ x, variance, neighbours, B = replicates, data = areas)
write.csv(data.frame(estimate = fit$est$eblup, fit$mse), "figures.csv", row.names = FALSE)
