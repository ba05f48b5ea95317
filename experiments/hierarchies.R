# R's side of hierarchies.py. It reads a request in JSON, and writes its answer in the same place.
suppressMessages({library(mgcv); library(lme4); library(jsonlite)})
path <- commandArgs(TRUE)[1]
asked <- fromJSON(path, simplifyDataFrame = FALSE)
d <- as.data.frame(lapply(asked$data, function(x) if (is.character(x)) factor(x) else x))

smooths <- function() {
  family <- eval(parse(text = asked$family))
  fit <- suppressWarnings(gam(as.formula(asked$formula), family, d, method = "REML",
                              knots = asked$knots, drop.unused.levels = FALSE))
  X <- asked$columns
  y <- fit$y
  penalties <- lapply(seq_len(nrow(asked$penalties)), function(j) diag(asked$penalties[j, ]))
  # A design may have more columns than rows, which gam allows only with rows of weight 0.
  more <- rep(1, max(ncol(X) - nrow(X), 0))
  padded <- list(y = c(y, y[more]), X = rbind(X, X[more, , drop = FALSE]))
  ours <- gam(y ~ X - 1, family, padded, c(rep(1, nrow(X)), 0 * more), method = "REML",
              paraPen = list(X = penalties))
  c(lapply(predict(fit, se.fit = TRUE), as.numeric),
    list(on_ours = ours$linear.predictors[seq_along(y)], edf = sum(fit$edf)))
}

mixed <- function() {
  times <- c()
  for (i in 1:3) times[i] <- system.time({
    fit <- lmer(as.formula(asked$formula), d)
    capture.output(summary(fit))
  })[["elapsed"]]
  table <- as.data.frame(VarCorr(fit))
  list(time = min(times), sd = setNames(as.list(table$sdcor), table$grp),
       se = sqrt(diag(as.matrix(vcov(fit)))))
}

plants <- function() as.list(transform(as.data.frame(CO2), Plant = as.character(Plant)))

write_json(get(asked$task)(), path, digits = NA, auto_unbox = TRUE)
