# A weighted log model in povmap, with an indicator of the agency's own.
suppressMessages(library(povmap))
source("country.R")
severity <- function(y, threshold) mean((y < threshold) * (1 - y / threshold)^2)
map <- ebp(
  model, census, "district", survey, "district", threshold = 2600, transformation = "log", weights = "weight",
  custom_indicator = list(severity = severity), MSE = TRUE, B = replicates
)
write.csv(as.data.frame(estimators(map, MSE = TRUE)), "figures.csv", row.names = FALSE)
