# Direct estimates of emdi's ten indicators, with bootstrap variances.
suppressMessages(library(emdi))
source("country.R")
found <- direct("income", survey, "district", weights = "weight", threshold = 2600, var = TRUE, B = replicates)
write.csv(as.data.frame(estimators(found, MSE = TRUE)), "figures.csv", row.names = FALSE)
