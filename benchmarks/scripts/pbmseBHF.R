# Means from the nested error model in sae.
suppressMessages(library(sae))
source("country.R")
means <- aggregate(census[-1], census[1], mean)
sizes <- aggregate(list(size = census$district), census[1], length)
fit <- pbmseBHF(model, district, meanxpop = means, popnsize = sizes, B = replicates, data = survey)
write.csv(merge(fit$est$eblup, fit$mse), "figures.csv", row.names = FALSE)
