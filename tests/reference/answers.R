# R's answers for cases.py, which runs this: mgcv's for a formula with smooths, else glm's.
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
cases <- jsonlite::fromJSON(arguments[2])
answers <- lapply(setNames(nm = names(cases)), function(name) {
  d <- read.csv(file.path(arguments[1], paste0(name, ".csv")), stringsAsFactors = TRUE)
  text <- cases[[name]][3]
  family <- eval(parse(text = cases[[name]][5]))
  if (!grepl("k=", text)) {
    fit <- glm(as.formula(text), family, d, control = list(epsilon = 1e-14, maxit = 100))
    table <- unname(coef(summary(fit)))
    return(list(coef = table[, 1], se = table[, 2], deviance = fit$deviance,
                null_deviance = fit$null.deviance, aic = fit$aic,
                residuals = residuals(fit)[1:5], leverage = hatvalues(fit)[1:5],
                cooks = cooks.distance(fit)[1:5]))
  }
  fit <- gam(as.formula(gsub("k=", "bs='cr', k=", text)), family, d, method = "REML")
  rows <- seq(1, nrow(d), length.out = 50) %/% 1
  own <- seq_along(fit$sp)
  moves <- model.matrix(fit)[rows, ] %*% fit$db.drho[, own, drop = FALSE]
  spread <- solve(fit$outer.info$hess)[own, own]
  list(rows = rows - 1, eta = c(predict(fit))[rows],
       first_order = sqrt(c(predict(fit, se.fit = TRUE)$se.fit)[rows]^2 +
                          rowSums((moves %*% spread) * moves)),
       se = c(predict(fit, se.fit = TRUE)$se.fit)[rows],
       corrected = c(predict(fit, se.fit = TRUE, unconditional = TRUE)$se.fit)[rows])
})
jsonlite::write_json(answers, arguments[3], digits = I(9), auto_unbox = TRUE, na = "null")
