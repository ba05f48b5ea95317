# mgcv's side of real.py: predictions for the held-out rows, and the total edf on all the rows.
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[1], stringsAsFactors = TRUE)
fit <- function(rows) {
  formula <- as.formula(arguments[2])
  family <- eval(parse(text = arguments[3]))
  if (nrow(d) > 5000) bam(formula, family, rows, discrete = TRUE)
  else gam(formula, family, rows, method = "REML")
}
predicted <- predict(fit(d[d$held_out == 0, ]), d[d$held_out == 1, ], type = "response")
answer <- list(predicted = as.vector(predicted), edf = sum(fit(d)$edf))
jsonlite::write_json(answer, arguments[4], digits = NA, auto_unbox = TRUE)
