# mgcv's side of calibration.py: one row of figures for each data set in a file.
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
sets <- split(d <- read.csv(arguments[1]), d$run)
formula <- as.formula(paste("y ~", paste(sprintf("s(x%d, bs = 'cr', k = 20)", 0:3), collapse = "+")))
set.seed(0)
figures <- t(sapply(sets, function(d) {
  fit <- gam(formula, arguments[2], d, method = "REML")
  X <- predict(fit, type = "lpmatrix")
  error <- X %*% coef(fit) - rowSums(d[paste0("f", 0:3)])
  covered <- mean(abs(error) < 1.96 * sqrt(rowSums(X %*% fit$Vc * X)))
  terms <- sapply(1:4, function(j) {
    k <- fit$smooth[[j]]$first.para:fit$smooth[[j]]$last.para
    root <- X[, k] %*% mroot(fit$Vc[k, k])
    se <- sqrt(rowSums(root^2))
    miss <- abs(X[, k] %*% coef(fit)[k] - d[[paste0("f", j - 1)]]) / se
    draws <- (root / se)[seq(1, nrow(d), 2), , drop = FALSE] %*% matrix(rnorm(ncol(root) * 1000), ncol(root))
    c(mean(miss < 1.96), max(miss) < quantile(apply(abs(draws), 2, max), 0.95))
  })
  c(sqrt(mean(error^2)), covered, terms[1, ], terms[2, ], summary(fit)$s.pv < 0.05, NA)
}))
write.csv(figures, arguments[3], row.names = FALSE, na = "nan")
