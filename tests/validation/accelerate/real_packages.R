# Makes each call twice, accelerated and with the package's own code, and stops if the script could tell.
suppressMessages(library(emdi))

shape <- function(x) {
  if (is.list(x)) list(names(x), class(x), lapply(unclass(x), shape))
  else list(typeof(x), sort(names(attributes(x))), if (is.double(x)) which(is.nan(x)))
}
# A function that is rebuilt from body() holds the package's code alone.
own_code <- function(f) as.function(c(formals(f), body(f)), environment(f))

both_ways <- function(package, code) {
  code <- substitute(code)
  name <- as.character(code[[1]])
  accelerated <- getExportedValue(package, name)
  runs <- lapply(list(accelerated, own_code(accelerated)), function(f) {
    assign(name, f, globalenv())
    set.seed(8)
    list(suppressMessages(eval(code, globalenv())), .Random.seed)
  })
  same <- all.equal(runs[[1]], runs[[2]], tolerance = 5e-5)
  if (!isTRUE(same) || !identical(shape(runs[[1]]), shape(runs[[2]]))) stop(deparse(code), "\n", toString(same))
  invisible(runs[[1]][[1]])
}

set.seed(1)
d <- data.frame(a = paste0(c("B", "a"), 1:30), x = rnorm(30), g = c("Z", "a", "b"), v = runif(30, 0.5, 1), n = 20)
rownames(d) <- paste0("r", 1:30)
d$y <- d$x + rnorm(30, sd = 2) + sin(1:30 / 2)
d$p <- replace(plogis(d$y / 3), 3, NA)
W <- (diag(30)[c(2:30, 1), ] + diag(30)[c(30, 1:29), ]) / 2
colnames(W) <- d$a
both_ways("sae", mseFH(d$y ~ as.factor(d$g) + splines::ns(d$x, 2), d$v, B = 3))
both_ways("sae", pbmseSFH(y ~ x, v, W, B = 2, data = d))
both_ways("emdi", fh(y ~ x + g, "v", d, method = "ml", B = c(0, 2), MSE = TRUE))
both_ways("emdi", fh(y ~ x, "v", d, "a", correlation = "spatial", corMatrix = W, MSE = TRUE, mse_type = "spatialparboot", B = 2))
both_ways("emdi", fh(
  p ~ x, "v", d, "a", transformation = "arcsin", backtransformation = "bc", eff_smpsize = "n", MSE = TRUE,
  mse_type = "boot", B = 2
))

census <- data.frame(a = rep(d$a[1:16], each = 60), k = rep(1:16, each = 60), x = rnorm(960), g = c("Z", "a"))
census$y <- exp(9 + 0.3 * census$x + rnorm(16, sd = 0.3)[census$k] + rnorm(960, sd = 0.4))
survey <- cbind(census[sample(840, 250), ], w = runif(250, 2, 6))
both_ways("sae", pbmseebBHF(
  y ~ x, k, Xnonsample = census[c("k", "x")], B = 2, MC = 3, data = survey, indicator = function(y) mean(y < 6000)
))
both_ways("emdi", direct("y", survey, "a", "w", var = TRUE, B = 3))
map <- both_ways("emdi", ebp(
  y ~ x + g, census, "a", survey, "a", L = 2, transformation = "log", MSE = TRUE, B = 2, boot_type = "wild",
  custom_indicator = list(`my max` = function(y) max(y))
))
both_ways("emdi", ebp(y ~ x, census, "a", survey, "a", 2, 6000, "log", MSE = TRUE, B = 3, cpus = 2))
print(summary(map))
write.excel(map, "map.xlsx", indicator = "Head_Count", CV = TRUE)
