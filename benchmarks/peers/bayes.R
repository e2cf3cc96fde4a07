# The R side of bayes_speed.py. Arguments: the job, the folder of its tables, and the number of draws.
arguments <- commandArgs(trailingOnly = TRUE)
table <- function(name) read.csv(file.path(arguments[2], paste0(name, ".csv")))
seconds <- function(call) sum(system.time(call)[c("user.self", "sys.self")])

if (arguments[1] == "hbsae") {
  areas <- table("plain")
  X <- model.matrix(~ x1 + x2 + x3, areas)
  fit <- function() hbsae::fSAE.Area(setNames(areas$y, rownames(X)), setNames(areas$v, rownames(X)), X, silent = TRUE)
  cat(min(seconds(fit()), seconds(fit())), "\n")
  quit()
}

suppressMessages(library(mcmcsae))
set.seed(1)
areas <- table("areas")
pairs <- table("pairs")
first <- match(c(pairs$domain, pairs$neighbour), areas$county)
second <- match(c(pairs$neighbour, pairs$domain), areas$county)
links <- lapply(seq_len(nrow(areas)), function(i) if (any(first == i)) sort(unique(second[first == i])) else 0L)
areas$county <- factor(areas$county, levels = areas$county)
graph <- structure(links, class = "nb", region.id = levels(areas$county))
effects <- ~ reg(~ x1 + x2, name = "beta") +
  gen(factor = ~ spatial(county, graph = graph), strucA = GMRF_structure("bym2"), name = "u")
model <- function(outcome) as.formula(call("~", as.name(outcome), effects[[2]]), globalenv())
sampler <- if (arguments[1] == "normal") {
  create_sampler(model("unemployment"), sigma.fixed = TRUE, Q0 = 1 / areas$variance, data = areas)
} else {
  create_sampler(model("cases"), family = "binomial", ny = areas$n, data = areas)
}
run <- function(...) MCMCsim(sampler, n.chain = 1, store.all = TRUE, verbose = FALSE, ...)
# Only the kept draws are timed: not the set-up, nor the burn-in.
warm <- run(burnin = 150, n.iter = 1)
took <- seconds(chain <- run(start = warm[["_state"]], burnin = 0, n.iter = as.integer(arguments[3])))
parameters <- setdiff(par_names(chain), c("u", "llh_", "u_xi"))
worst <- min(unlist(lapply(parameters, function(name) n_eff(chain[[name]]))), na.rm = TRUE)
cat(took, median(n_eff(fitted(chain))), worst, "\n")
