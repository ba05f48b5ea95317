# survreg's and survfit's errors on the veteran data. Run it in this folder to write survival.json.
library(survival)
new <- data.frame(karno = c(30, 60, 90), trt = c(1, 2, 1), celltype = c("adeno", "large", "adeno"))
levels <- c(0.1, 0.5, 0.9)
parametric <- sapply(c("weibull", "lognormal", "loglogistic"), simplify = FALSE, function(dist) {
  fit <- survreg(Surv(time, status) ~ karno + trt, veteran, dist = dist)
  at <- predict(fit, new, type = "quantile", p = levels, se.fit = TRUE)
  list(log_scale = log(fit$scale), se = unname(sqrt(diag(vcov(fit)))),
       quantile = unname(at$fit), quantile_se = unname(at$se.fit))
})
times <- c(0.5, 20, 60, 150)
cox <- sapply(c("efron", "breslow"), simplify = FALSE, function(ties) {
  fit <- coxph(Surv(time, status) ~ karno + trt + strata(celltype), veteran, ties = ties)
  curves <- survfit(fit, new, conf.type = "log-log")
  at <- summary(curves, times = times, extend = TRUE)
  c(at[c("surv", "std.err", "lower", "upper")], list(median = lapply(quantile(curves, 0.5), c)))
})
jsonlite::write_json(list(new = as.list(new), levels = levels, parametric = parametric, times = times, cox = cox),
                     "survival.json", digits = I(10), auto_unbox = TRUE)
