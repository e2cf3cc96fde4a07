# Poverty severity by province under three poverty lines, with an indicator of the agency's own, in sae and in
# emdi. The data are generated, so the script runs anywhere. B, MC and L are small to keep it quick.
#
#   pysae-validate script examples/poverty_lines.R

set.seed(5)

provinces <- 1:10
people <- data.frame(province = rep(provinces, times = sample(60:110, 10)))
people$age <- round(runif(nrow(people), 18, 80))
people$employed <- rbinom(nrow(people), 1, 0.45 + 0.03 * people$province)
people$income <- round(exp(
  8.7 + 0.006 * people$age + 0.45 * people$employed + rnorm(10, sd = 0.25)[people$province] +
    rnorm(nrow(people), sd = 0.45)
))
sampled <- sort(sample(nrow(people), 180))
survey <- people[sampled, ]
register <- people[c("province", "age", "employed")]

severity <- function(y, line) mean((y < line) * ((line - y) / line)^2)

estimate <- function(indicator) {
  sae::pbmseebBHF(
    income ~ age + employed, dom = province, selectdom = provinces, Xnonsample = register[-sampled, ],
    B = 2, MC = 4, data = survey, indicator = indicator
  )
}

# One random stream runs through the whole loop, and each indicator reads the line of its own turn.
results <- list()
for (share in c(0.5, 0.6, 0.7)) {
  line <- share * median(survey$income)
  fit <- estimate(function(y) severity(y, line))
  results[[paste0(100 * share, "%")]] <- fit$est$eb$eb
}
print(round(do.call(cbind, results), 4))

second_opinion <- emdi::ebp(
  income ~ age + employed, pop_data = register, pop_domains = "province", smp_data = survey,
  smp_domains = "province", transformation = "log", L = 5, seed = NULL,
  threshold = function(y) 0.6 * median(y),
  custom_indicator = list(Severity = function(y, threshold) severity(y, threshold))
)
print(emdi::estimators(second_opinion, indicator = "Severity"))
