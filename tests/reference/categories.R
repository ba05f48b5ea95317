# Prints the numbers in tests/families/test_categorical_and_cox.py.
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
}
