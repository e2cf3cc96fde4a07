# The generated tables of the scripts in this folder. Each script's argument is its number of replicates.
set.seed(1)
replicates <- as.numeric(commandArgs(TRUE)[1])

# A census of 25,000 households in 100 districts, with ten covariates, and a survey of 75 of the districts.
district <- rep(1:100, times = rmultinom(1, 25000, runif(100, 0.3, 1.7)))
x <- matrix(rnorm(25000 * 10), ncol = 10, dimnames = list(NULL, paste0("x", 1:10)))
census <- data.frame(district, x)
income <- (15 + drop(x %*% seq(0.1, 0.6, length.out = 10)) + rnorm(100, sd = 0.5)[district] + rnorm(25000))^3
drawn <- sort(sample(which(district <= 75), 2000))
survey <- cbind(census[drawn, ], income = income[drawn], weight = runif(2000, 5, 20))
model <- reformulate(colnames(x), "income")

# Areas on a square grid, whose effects are like their neighbours'. There are 196, unless the script sets `side`.
side <- get0("side", ifnotfound = 14)
m <- side^2
neighbours <- 1 * (as.matrix(dist(expand.grid(1:side, 1:side))) == 1)
neighbours <- neighbours / rowSums(neighbours)
areas <- data.frame(area = 1:m, x = rnorm(m), variance = runif(m, 0.5, 2))
areas$y <- 10 + areas$x + solve(diag(m) - 0.6 * neighbours, rnorm(m)) + rnorm(m, sd = sqrt(areas$variance))
areas$n <- round(60 / areas$variance)
areas$share <- rbinom(m, areas$n, plogis(-1 + 0.5 * areas$x + rnorm(m, sd = 0.4))) / areas$n
