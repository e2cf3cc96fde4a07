# A poverty map as an agency would script it, with emdi's defaults. Its argument is the number of replicates.
suppressMessages(library(emdi))
set.seed(1)

districts <- sprintf("D%03d", 1:100)
district <- rep(1:100, times = rmultinom(1, 25000, runif(100, 0.3, 1.7)))
x <- matrix(rnorm(25000 * 10), ncol = 10, dimnames = list(NULL, paste0("x", 1:10)))
census <- data.frame(district = districts[district], x)
income <- (15 + drop(x %*% seq(0.1, 0.6, length.out = 10)) + rnorm(100, sd = 0.5)[district] + rnorm(25000))^3
drawn <- sample(which(district <= 75), 2000)
survey <- cbind(census[drawn, ], income = income[drawn])

map <- ebp(
  income ~ x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8 + x9 + x10,
  pop_data = census, pop_domains = "district", smp_data = survey, smp_domains = "district",
  threshold = 2600, MSE = TRUE, B = as.numeric(commandArgs(TRUE)[1])
)
print(summary(map))
write.csv(as.data.frame(estimators(map, MSE = TRUE, CV = TRUE)), "map.csv", row.names = FALSE)
saveRDS(map, "map.rds")
