# Residuals and influence from survival, and mgcv's coefficients beside curves by a factor.
# Run it in this folder to write diagnostics.json.
suppressMessages({library(survival); library(mgcv)})

influence_of <- function(fit) {
  change <- residuals(fit, "dfbeta", weighted = TRUE)
  list(martingale = unname(residuals(fit, "martingale")),
       deviance = unname(residuals(fit, "deviance")),
       cooks = unname(rowSums(change %*% solve(vcov(fit)) * change) / ncol(change)))
}
cox <- coxph(Surv(time, status) ~ karno + trt + strata(celltype), veteran)
matched <- clogit(case ~ spontaneous + induced + strata(stratum), infert, method = "efron")

cats <- transform(MASS::cats, heavy = 1 * (Hwt > 10), w = 1 + seq_along(Hwt) %% 3)
knots <- c(2, 2.4, 2.8, 3.3, 3.9)
by_sex <- function(response, family, weights) {
  formula <- reformulate(c("Sex", "s(Bwt, by = Sex, bs = 'cr', k = 5)"), response)
  environment(formula) <- environment()
  fit <- gam(formula, family, cats, weights, knots = list(Bwt = knots), method = "REML")
  list(coef = unname(coef(fit)[1:2]), se = unname(sqrt(diag(vcov(fit)))[1:2]))
}
jsonlite::write_json(
  list(cox = influence_of(cox), conditional_logistic = influence_of(matched), knots = knots,
       gaussian = by_sex("Hwt", gaussian, rep(1, nrow(cats))),
       binomial = by_sex("heavy", binomial, cats$w)),
  "diagnostics.json", digits = I(7), auto_unbox = TRUE)
