# A poverty map as an agency would script it, with emdi's defaults: Box-Cox and 50 draws.
suppressMessages(library(emdi))
source("country.R")
map <- ebp(model, census, "district", survey, "district", threshold = 2600, MSE = TRUE, B = replicates)
print(summary(map))
write.csv(as.data.frame(estimators(map, MSE = TRUE, CV = TRUE)), "figures.csv", row.names = FALSE)
saveRDS(map, "map.rds")
