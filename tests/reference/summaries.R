# Every number of mgcv's summary, for the models of summaries.py, which runs this.
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
models <- jsonlite::fromJSON(arguments[2])
answer <- function(name) {
  d <- read.csv(file.path(arguments[1], paste0(name, ".csv")), stringsAsFactors = TRUE)
  text <- gsub("re\\((\\w+)\\)", "s(\\1, bs='re')", gsub("k=", "bs='cr', k=", models[[name]][1]))
  fit <- gam(as.formula(text), eval(parse(text = models[[name]][2])), d, weights = w,
             method = "REML", control = list(scale.est = "pearson"))
  table <- summary(fit)
  linear <- seq_along(table$p.coeff)
  list(coef = as.list(table$p.coeff), se = I(unname(table$se[linear])),
       corrected_se = I(unname(sqrt(diag(fit$Vc))[linear])), coef_p = I(unname(table$p.pv)),
       term_p = as.list(setNames(table$pTerms.pv, rownames(table$pTerms.table))),
       edf = I(unname(table$edf)), smooth_p = I(unname(table$s.pv)),
       deviance = fit$deviance, null_deviance = fit$null.deviance, explained = table$dev.expl,
       df_residual = table$residual.df, scale = table$scale, aic = AIC(fit),
       theta = if (is.null(fit$family$getTheta)) NA else fit$family$getTheta(TRUE))
}
lines <- sapply(names(models), function(name) {
  sprintf('"%s":%s', name, jsonlite::toJSON(answer(name), digits = I(6), auto_unbox = TRUE, na = "null"))
})
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), arguments[3])
