# Writes grouped.json, from lme4, nlme and mgcv on their own data: Rscript grouped.R
suppressMessages({library(lme4); library(nlme); library(mgcv); library(jsonlite)})

mixed <- function(fit, profiled = FALSE) {
  table <- as.data.frame(VarCorr(fit))
  found <- list(coef = unname(fixef(fit)), se = I(unname(sqrt(diag(as.matrix(vcov(fit)))))),
                sd = setNames(as.list(table$sdcor), table$grp))
  if (profiled) found$limits <- unname(confint(fit, parm = "theta_", quiet = TRUE))
  found
}

serial <- function(fit) {
  rho <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
  table <- summary(fit)$tTable
  list(rho = unname(rho), coef = unname(table[, 1]), se = unname(table[, 2]), sigma = fit$sigma,
       innovations = unname(head(residuals(fit, type = "normalized"), 12)))
}

weight <- as.data.frame(BodyWeight)
weight$w <- 1 + weight$Time %% 3
ovary <- as.data.frame(Ovary)
ovary$visit <- ave(ovary$Time, ovary$Mare, FUN = seq_along)
gapped <- ovary[seq_len(nrow(ovary)) %% 5 != 0 & seq_len(nrow(ovary)) %% 7 != 0, ]
waves <- follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time)
nile <- data.frame(flow = diff(as.numeric(Nile)), year = 1:99)
huron <- data.frame(level = as.numeric(LakeHuron), year = 1875:1972)
trend <- gamm(level ~ s(year, bs = "cr", k = 10), data = huron, method = "REML",
              correlation = corAR1(form = ~year))
with_mares <- lme(waves, ovary, ~ 1 | Mare, corAR1(form = ~ visit | Mare))

chicks <- transform(as.data.frame(ChickWeight), Chick = factor(Chick, ordered = FALSE))
curves <- suppressWarnings(gam(log(weight) ~ s(Time, k = 6) + s(Time, Chick, k = 5, bs = "fs"),
                               data = chicks, method = "REML"))
diets <- gam(log(weight) ~ Diet + s(Time, by = Diet, bs = "cr", k = 6) + s(Chick, bs = "re"),
             data = chicks, method = "REML")
at <- function(diet) data.frame(Time = c(0, 10, 21), Diet = diet, Chick = "1")
rows <- function(diet) predict(diets, at(diet), type = "lpmatrix", exclude = "s(Chick)")
apart <- rows("3") - rows("1")
errors <- function(x) unname(sqrt(rowSums((x %*% vcov(diets, unconditional = TRUE)) * x)))

spells <- subset(ovary, follicles > 0)
spells$wait <- spells$follicles^4
skewed <- gam(wait ~ s(Time, bs = "cr", k = 8) + s(Mare, bs = "re"), Gamma("log"),
              transform(spells, Mare = factor(Mare, ordered = FALSE)), method = "REML")

answers <- list(
  skewed = list(edf = sum(skewed$edf)),
  nested = mixed(lmer(strength ~ 1 + (1 | batch) + (1 | batch:cask), Pastes)),
  crossed = mixed(lmer(diameter ~ 1 + (1 | plate) + (1 | sample), Penicillin)),
  slopes = mixed(lmer(Reaction ~ Days + (1 | Subject) + (0 + Days | Subject), sleepstudy)),
  schools = mixed(lmer(MathAch ~ SES + (1 | School), MathAchieve), profiled = TRUE),
  lectures = mixed(lmer(y ~ service + (1 | s) + (1 | d), InstEval[InstEval$dept == "15", ])),
  regular = serial(gls(waves, ovary, corAR1(form = ~ visit | Mare))),
  gaps = serial(gls(waves, gapped, corAR1(form = ~ visit | Mare))),
  continuous = serial(gls(waves, ovary, corCAR1(0.01, form = ~ I(10 * Time) | Mare))),
  negative = serial(gls(flow ~ year, nile, corAR1(form = ~year))),
  weighted = serial(gls(weight ~ Time, weight, corCAR1(0.9, form = ~ Time | Rat), varFixed(~ 1 / w))),
  given = serial(gls(waves, ovary, corAR1(0.4, form = ~ visit | Mare, fixed = TRUE))),
  with_mares = c(serial(with_mares), sd = as.numeric(VarCorr(with_mares)[1, 2])),
  trend = c(lapply(predict(trend$gam, se.fit = TRUE), as.numeric), rho = serial(trend$lme)$rho),
  curves = lapply(predict(curves, se.fit = TRUE), as.numeric),
  population = list(fit = as.numeric(rows("3") %*% coef(diets)), se = errors(rows("3"))),
  contrast = list(fit = as.numeric(apart %*% coef(diets)), se = errors(apart))
)
write_json(answers, "grouped.json", digits = 8, auto_unbox = TRUE)
