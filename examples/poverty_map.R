# A poverty map by municipality: empirical best prediction from a household survey and a census, with a
# bootstrap MSE, beside the direct estimates. The data are generated, so the script runs anywhere.
# L and B are small to keep it quick; published figures need many more draws.
#
#   pysae-validate script examples/poverty_map.R

library(emdi)
set.seed(11)

municipalities <- c(
  "Alba", "Belmonte", "Cañada", "Dos Ríos", "El Llano", "Fuentes", "Granja", "Huerta", "Isla", "Jara",
  "Laguna", "Molinos", "Nava", "Olmos", "Peñas", "Robledo"
)
households <- sample(70:130, length(municipalities), replace = TRUE)
census <- data.frame(municipality = factor(rep(municipalities, households), levels = municipalities))
size <- nrow(census)
census$members <- 1 + rpois(size, 2)
census$schooling <- rbinom(size, 16, rep(runif(length(municipalities), 0.35, 0.7), households))
census$tenure <- factor(sample(c("owner", "tenant", "other"), size, TRUE, c(0.6, 0.3, 0.1)),
                        levels = c("owner", "tenant", "other"))
income <- exp(
  8.6 + 0.07 * census$schooling - 0.09 * census$members - 0.2 * (census$tenure != "owner") +
    rep(rnorm(length(municipalities), sd = 0.22), households) + rnorm(size, sd = 0.4)
)

# The survey reaches every municipality but the last three.
chance <- ifelse(as.integer(census$municipality) <= 13, ifelse(census$tenure == "owner", 0.18, 0.28), 0)
drawn <- which(runif(size) < chance)
survey <- droplevels(cbind(census[drawn, ], income = round(income[drawn]), weight = 1 / chance[drawn]))
poverty_line <- 0.6 * median(survey$income)

from_survey <- direct(
  y = "income", smp_data = survey, smp_domains = "municipality", weights = "weight",
  threshold = poverty_line, var = TRUE, B = 5, seed = 7
)

map <- ebp(
  fixed = income ~ members + schooling + tenure,
  pop_data = census, pop_domains = "municipality", smp_data = survey, smp_domains = "municipality",
  threshold = poverty_line, transformation = "box.cox", L = 5, MSE = TRUE, B = 5, seed = 2024
)
diagnostics <- summary(map)
print(diagnostics$normality)

table <- estimators(map, indicator = c("Head_Count", "Poverty_Gap", "Gini"), MSE = TRUE, CV = TRUE)
print(head(table))
