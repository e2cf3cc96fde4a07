# Runs on the stand-ins for sae and emdi. Each call that a test looks for sets an object of its own.
library(emdi)
set.seed(3)
survey <- data.frame(region = rep(c("north", "east", "west"), 40), income = rlnorm(120, 9), weight = 5)
line <- 7000
out <- list(arguments = commandArgs(TRUE))

shares <- direct("income", survey, "region", threshold = line, var = TRUE, B = 40, seed = 5, custom_indicator = list(
  translated = function(y, weights, threshold) mean(y < threshold),
  called_back = function(y, weights, threshold) unname(stats::fivenum(y)[2])
))
out$shares <- shares
out$next_draw <- runif(1)

for (turn in 1:5) small <- sae::mseFH(income ~ 1, weight, data = survey[1:10, ])
totals <- sae::direct(income, region, weight, data.frame(unique(survey$region), 200), data = survey, replace = TRUE)
out$totals <- totals

areas <- data.frame(x = rnorm(500), v = runif(500, 0.5, 2))
areas$y <- areas$x + rnorm(500, sd = sqrt(1 + areas$v))
large <- sae::mseFH(y ~ x, v, data = areas)
out$large <- unname(large$est$eblup)

RNGkind("Wichmann-Hill")
other_generator <- direct("income", survey, "region", var = TRUE, B = 9)
out$other_generator <- other_generator
RNGkind("default")

# From here on the stand-in computes something else than we do.
mean.numeric <- function(x, ...) max(x)
unlike_ours <- direct("income", survey, "region", var = TRUE, B = 9)
out$unlike_ours <- unlike_ours

print(shares)
saveRDS(out, "out.rds")
quit(status = 4)
