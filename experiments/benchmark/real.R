# mgcv's side of real.py: the seconds to the printed summary, by the faster of its fitters.
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[1], stringsAsFactors = TRUE)
formula <- as.formula(arguments[2])
family <- function() eval(parse(text = arguments[3]))
seconds <- function(fit) {
  once <- function() system.time(capture.output(summary(fit())))[["elapsed"]]
  once()
  median(replicate(as.integer(arguments[4]), once()))
}
best <- seconds(function() bam(formula, family(), d, discrete = TRUE))
# Above 10,000 rows gam is many times slower.
if (nrow(d) <= 10000) best <- min(best, seconds(function() gam(formula, family(), d, method = "REML")))
cat(best)
