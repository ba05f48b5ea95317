# Prints the numbers in tests/families/test_categorical_and_cox.py and test_resistant.py.
library(MASS)
options(digits = 8)
ordinal <- polr(Sat ~ Infl + Cont, housing, Freq, Hess = TRUE, control = list(reltol = 1e-14))
print(coef(summary(ordinal))[, 1:2])
print(coef(nnet::multinom(Sat ~ Cont, housing, Freq, reltol = 1e-14, trace = FALSE)))
library(survival)
for (ties in c("efron", "breslow")) {
  cox <- coxph(Surv(time, status) ~ karno + age + strata(celltype), veteran, ties = ties)
  cat(sprintf("('%s', [%.8g, %.8g], [%.8g, %.8g], %.9g),", ties, coef(cox)[1], coef(cox)[2],
              sqrt(vcov(cox)[1, 1]), sqrt(vcov(cox)[2, 2]), cox$loglik[2]))
  new <- data.frame(karno = 60, age = 50, celltype = "large")
  print(summary(survfit(cox, new), times = c(50, 200))$surv)
}
# One case in each set, and then several.
for (sets in c("stratum", "pooled.stratum")) {
  infert$set <- infert[[sets]]
  print(coef(summary(clogit(case ~ spontaneous + induced + strata(set), infert)))[, c(1, 3)])
}
for (psi in c(psi.huber, psi.bisquare)) {
  fit <- rlm(stack.loss ~ ., stackloss, psi = psi, acc = 1e-12, maxit = 500)
  print(c(coef(fit), fit$s, fit$w[c(4, 21)]))
}
