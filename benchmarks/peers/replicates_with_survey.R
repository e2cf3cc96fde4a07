# Domain means under Fay's replicate weights with survey: FOLDER and ROWS in, survey.csv out, seconds printed.
arguments <- commandArgs(TRUE)
rows <- as.integer(arguments[2])
input <- file(file.path(arguments[1], "survey.bin"), "rb")
table <- as.data.frame(lapply(setNames(nm = c("area", "y", "w", paste0("r", 1:96))),
                              function(name) readBin(input, "double", rows)))
close(input)
invisible(loadNamespace("survey"))
seconds <- system.time({
  design <- survey::svrepdesign(data = table[1:3], repweights = table[-(1:3)], weights = ~w, type = "Fay",
                                rho = 0.5, mse = TRUE)
  found <- survey::svyby(~y, ~area, design, survey::svymean)
})
write.csv(data.frame(area = found$area, estimate = coef(found), se = survey::SE(found)),
          file.path(arguments[1], "survey.csv"), row.names = FALSE)
cat(seconds[["elapsed"]], seconds[["user.self"]] + seconds[["sys.self"]], "\n")
