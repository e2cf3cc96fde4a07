# Makes the R files of this folder: Rscript make_r_samples.R
areas <- data.frame(
  code = c("007", "NA", NA, "\u00e9"),
  level = factor(c("low", "high", NA, "mid"), levels = c("low", "mid", "high", "unused")),
  rank = factor(c("b", "a", "b", "a"), levels = c("b", "a"), ordered = TRUE),
  count = c(1L, NA, 3L, 4L),
  position = 1:4,
  y = c(1.5, NA, NaN, 1 / 3),
  urban = c(TRUE, NA, FALSE, TRUE),
  day = as.Date(c("2020-01-31", NA, "1960-02-29", "2021-01-01"))
)
areas$tenure <- structure(
  c(2, 1, 9, NA),
  labels = c(rents = 1, owns = 2, refused = 9), na_values = 9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
class(areas) <- c("tbl_df", "tbl", "data.frame")
weights <- matrix(c(0, 1, 0, 0.5, 0, 0.5, 0, 1, 0), 3, byrow = TRUE, dimnames = rep(list(c("01", "02", "03")), 2))
weights <- weights[, c(3, 1, 2)]
saveRDS(areas, "areas.rds")
saveRDS(weights, "weights.rds")
saveRDS(list(1, "a"), "list.rds")
helper <- function(x) x
model <- lm(dist ~ speed, cars[1:5, ])
save(helper, areas, model, weights, file = "both.rda", compress = "xz", version = 2)
