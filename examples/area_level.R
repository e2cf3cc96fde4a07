# District unemployment rates from a labour force survey: direct estimates, a Fay-Herriot model, its spatial
# form, and estimates that add up to the national rate. The data are generated, so the script runs anywhere.
#
#   pysae-validate script examples/area_level.R

library(sae)
set.seed(2024)

# The register: 36 districts on a grid.
districts <- expand.grid(east = 1:6, north = 1:6)
districts$code <- sprintf("%03d", seq_len(nrow(districts)))
districts$labour_force <- round(runif(36, 4000, 30000))
districts$claimants <- round(runif(36, 2, 12), 1)
districts$type <- factor(rep(c("urban", "mixed", "rural"), 12), levels = c("urban", "mixed", "rural"))
touching <- as.matrix(dist(districts[c("east", "north")])) == 1
neighbours <- touching / rowSums(touching)
effect <- solve(diag(36) - 0.6 * neighbours, rnorm(36, sd = 3.5))
true_rate <- 9 + 1.1 * districts$claimants + 2 * (districts$type == "urban") + effect

# The survey: a simple random sample in each district.
sizes <- round(80 + districts$labour_force / 250)
survey <- data.frame(district = rep(districts$code, sizes))
survey$unemployed <- 100 * rbinom(nrow(survey), 1, rep(true_rate, sizes) / 100)

rates <- direct(y = unemployed, dom = district, domsize = districts[c("code", "labour_force")], data = survey)
districts$rate <- rates$Direct
districts$variance <- rates$SD^2

model <- mseFH(rate ~ claimants + type, vardir = variance, data = districts)
spatial <- mseSFH(districts$rate ~ districts$claimants, districts$variance, neighbours)
spatial_bootstrap <- pbmseSFH(rate ~ claimants, variance, neighbours, B = 10, data = districts)
print(model$est$fit$estcoef)

# Three districts fail the fieldwork checks. They get a synthetic estimate, which needs emdi.
districts[c(5, 17, 30), c("rate", "variance")] <- NA
full <- emdi::fh(
  rate ~ claimants + type + east, vardir = "variance", combined_data = districts, domains = "code",
  method = "ml", MSE = TRUE
)
chosen <- emdi::step(full, criteria = "BIC", trace = FALSE)
print(summary(chosen)$normality)

share <- districts$labour_force / sum(districts$labour_force)
published <- emdi::benchmark(chosen, benchmark = sum(share * rates$Direct), share = share, type = "ratio")
precision <- emdi::estimators(chosen, MSE = TRUE, CV = TRUE)
print(head(cbind(published, CV = precision$ind$FH_CV)))
