# Runs one R contender on the data sets in a folder; see worker.py for the protocol.
job <- jsonlite::fromJSON(commandArgs(TRUE)[1], simplifyDataFrame = FALSE)
package <- if (job$contender == "bam") "mgcv" else job$contender
if (!requireNamespace(package, quietly = TRUE)) quit(status = 3)
suppressMessages(library(package, character.only = TRUE))

read_matrix <- function(index, name) {
  shape <- job$shapes[[index + 1]][[name]]
  path <- file.path(job$folder, sprintf("%s%d.bin", name, index))
  matrix(readBin(path, "double", prod(shape)), nrow = shape[length(shape)])
}
as_frame <- function(x) setNames(as.data.frame(x), paste0("x", seq_len(ncol(x))))
terms <- function(pattern) paste(sprintf(pattern, seq_len(job$shapes[[1]]$x[1])), collapse = " + ")
model <- function(pattern, left = "y") as.formula(paste(left, "~", terms(pattern)))
cubic <- "s(x%d, bs = 'cr', k = 20)"
spread <- ~ s(x1, bs = "cr", k = 20)

summarised <- function(fit) {
  capture.output(summary(fit))
  fit
}
automatic <- function(d) {
  if (job$contender == "bam") {
    bam(model(cubic), binomial, d, discrete = TRUE, nthreads = job$threads)
  } else {
    gam(model(cubic), binomial, d, method = "REML")
  }
}
fixed <- function(d, df, ...) gam(model(sprintf("s(x%%d, df = %g)", df)), binomial, d, ...)

# Each task does its untimed set-up, then returns the call to time. That call returns a
# function that gives the estimate, so that scoring is not timed either.
tasks <- list(
  fixed = function(d, y, new) function() {
    fit <- summarised(fixed(d, job$df))
    function() if (is.null(new)) fit$additive.predictors else predict(fit, new)
  },
  loess = function(d, y, new) function() {
    fit <- summarised(gam(model("lo(x%d)"), binomial, d))
    function() fit$additive.predictors
  },
  auto = function(d, y, new) function() {
    fit <- summarised(automatic(d))
    function() fit$linear.predictors
  },
  predict = function(d, y, new) {
    fit <- automatic(d)
    function() {
      eta <- predict(fit, new, discrete = TRUE, n.threads = job$threads, block.size = nrow(new))
      function() eta
    }
  },
  bootstrap = function(d, y, new) function() {
    n <- nrow(d)
    if (job$contender == "mgcv") {
      setup <- gam(model(cubic), binomial, d, fit = FALSE)
      fit <- gam(G = setup, method = "REML")
      refit <- function(w) {
        setup$w <- w
        gam(G = setup, sp = fit$sp, start = coef(fit))$linear.predictors
      }
    } else {
      formula <- model("s(x%d, df = 6)")
      refit <- function(w) {
        d$w <- w
        gam(formula, binomial, d, weights = w)$additive.predictors
      }
    }
    eta <- replicate(1000, refit(tabulate(sample.int(n, n, TRUE), n)))
    function() rowMeans(eta)
  },
  many = function(d, y, new) function() {
    setup <- gam(y ~ s(x1, bs = "cr", k = 10), nb(), d, fit = FALSE)
    eta <- apply(y, 2, function(response) {
      setup$y <- response
      setup$family <- nb()
      fit <- gam(G = setup, method = "REML")
      summary(fit)$s.table
      fit$linear.predictors
    })
    function() eta
  },
  groups = function(d, y, new) function() {
    means <- lapply(split(d, d$x2), function(own) {
      fit <- gam(y ~ s(x1, bs = "cr"), data = own, method = "REML")
      summary(fit)$s.table
      as.vector(predict(fit, own))
    })
    function() unsplit(means, d$x2)
  },
  spline = function(d, y, new) function() {
    fit <- smooth.spline(d$x1, d$y, all.knots = TRUE)
    function() predict(fit, d$x1)$y
  },
  cox = function(d, y, new) function() {
    d$event <- y[, 2]
    fit <- summarised(gam(model(cubic), cox.ph, d, weights = event))
    function() fit$linear.predictors
  },
  ordinal = function(d, y, new) function() {
    fit <- summarised(gam(model(cubic, "I(y + 1)"), ocat(R = 4), d, method = "REML"))
    function() fit$linear.predictors
  },
  multinomial = function(d, y, new) function() {
    fit <- summarised(gam(list(model(cubic), model(cubic, "")), multinom(K = 2), d))
    function() fit$linear.predictors[, 1]
  },
  gaussian_location_scale = function(d, y, new) function() {
    fit <- summarised(gam(list(model(cubic), spread), gaulss(), d))
    function() fit$linear.predictors[, 1]
  }
)

seconds <- c()
for (index in seq_len(job$runs) - 1) {
  y <- read_matrix(index, "y")
  d <- cbind(as_frame(read_matrix(index, "x")), y = y[, 1])
  new <- if (!is.null(job$shapes[[1]]$new)) as_frame(read_matrix(index, "new"))
  call <- tasks[[job$task]](d, y, new)
  start <- Sys.time()
  estimate <- suppressWarnings(call())
  seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
  writeBin(as.double(estimate()), file.path(job$folder, sprintf("estimate%d.bin", index)))
  rm(call, estimate)
  if (sum(seconds) > job$patience) break
}
cat(jsonlite::toJSON(seconds, digits = NA), "\n")
