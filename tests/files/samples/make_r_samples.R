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

# The compact forms in which R stores some vectors, text in two encodings, and names that repeat.
town <- c("Bogot\u00e1", iconv("M\u00f6dling", "UTF-8", "latin1"), NA)
forms <- data.frame(
  whole = as.character(c(100000L, 7L, NA)), real = as.character(c(1200000, 0.1, NA)),
  sorted = sort(c(3, 1, 2)), town = town, twin = 1:3, twin = c(0.5, NA, -Inf), check.names = FALSE
)
forms$nested <- list(1, "a", NULL)
saveRDS(forms, "forms.rds", compress = FALSE)
saveRDS(forms, "forms-ascii.rds", ascii = TRUE)
writeBin(serialize(forms, NULL, xdr = FALSE), "forms-native.rds")
compiled <- compiler::cmpfun(function(x, ...) for (i in seq_along(x)) if (x[i] > 1) print(sum(x)))
others <- list(new.env(), asNamespace("stats"), sum, quote(a + b), 1i, as.raw(1), methods::new("externalptr"))
attr(forms, "pointer") <- others[[7]]
save(compiled, others, forms, file = "workspace.rda")
# The type of a labelled column, in the form in which R's arrow package stores it in Parquet.
type <- structure(double(), labels = c(Piped = 1, Well = 2), class = c("haven_labelled", "vctrs_vctr", "double"))
saveRDS(type, "labelled-type.txt", ascii = TRUE, compress = FALSE)
