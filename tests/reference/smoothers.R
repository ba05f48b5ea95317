# R's local smoothers and acepack on data made here. Run it in this folder to write smoothers.json.
set.seed(1)
n <- 150
d <- data.frame(x = round(runif(n), 4), z = round(rexp(n), 4), w = round(runif(n, 0.5, 2), 2))
d$y <- round(sin(6 * d$x) + sqrt(d$z) + rnorm(n, sd = 0.3), 4)
d$tied <- round(d$x * 20)
d$b <- rbinom(n, 1, plogis(d$y - 1))
d$v <- round(exp(d$y), 4)
new <- data.frame(x = seq(0.03, 0.97, length.out = 15), z = seq(0.1, 2, length.out = 15))
new$tied <- new$x * 20

settings <- list(list("x", 0.5, 1), list("x", 0.2, 2), list("z", 0.3, 0), list("tied", 0.4, 1),
                 list("x", 2, 1), list("x, z", 0.4, 1), list("x, z", 0.6, 2))
local <- lapply(settings, function(one) {
  fit <- loess(as.formula(paste("y ~", sub(",", " +", one[[1]]))), d, weights = w, span = one[[2]],
               degree = one[[3]], surface = "direct", statistics = "exact")
  at <- predict(fit, new, se = TRUE)
  list(term = sprintf("lo(%s, span=%g, degree=%d)", one[[1]], one[[2]], one[[3]]),
       fitted = unname(fitted(fit)), new = unname(at$fit), se = unname(at$se.fit), trace = fit$trace.hat)
})
super <- function(x, w, bass = 0) {
  fit <- supsmu(x, d$y, w, bass = bass)
  fit$y[match(x, fit$x)]
}
suppressMessages(library(gam))
additive <- list(gaussian = deviance(gam(y ~ lo(x) + lo(z), data = d)),
                 binomial = deviance(gam(b ~ lo(x) + lo(z, span = 0.7), binomial, d)))
terms <- matrix(0, n, 2)
for (sweep in 1:100) {  # the same model, without the interpolation
  line <- lm.fit(cbind(1, d$x, d$z), d$y - rowSums(terms))$fitted.values
  for (j in 1:2) {
    x <- d[[j]]
    partial <- d$y - line - terms[, -j]
    smooth <- fitted(loess(partial ~ x, span = 0.5, degree = 1, surface = "direct"))
    terms[, j] <- lm.fit(cbind(1, x), smooth)$residuals
  }
}
additive$direct <- sum((d$y - line - rowSums(terms))^2)
predictors <- as.matrix(d[c("x", "z")])
transformations <- lapply(list(ace = acepack::ace, avas = acepack::avas), function(method) {
  fit <- method(predictors, d$v)
  list(response = fit$ty, terms = unname(matrix(fit$tx, n)))
})
jsonlite::write_json(
  list(data = as.list(d), new = as.list(new), loess = local, gam = additive, acepack = transformations,
       supsmu = list(x = super(d$x, d$w), "z, bass=5" = super(d$z, d$w, 5), tied = super(d$tied, d$w))),
  "smoothers.json", digits = I(10), auto_unbox = TRUE
)
