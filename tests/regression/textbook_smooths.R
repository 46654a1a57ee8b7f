# Record mgcv's and scam's fits of the smooths in textbook_smooths.py, so that the tests need no R:
#   python -m tests.regression.textbook_smooths FOLDER
#   Rscript tests/regression/textbook_smooths.R FOLDER
suppressMessages({library(mgcv); library(scam)})

folder <- commandArgs(TRUE)[1]
read <- function(name) read.csv(file.path(folder, paste0(name, ".csv")), stringsAsFactors = TRUE)

# The linear predictors of eight rows, which are spread over the column that is smoothed.
figures <- function(name, column, fitter, formula, ...) {
  d <- read(name)
  rows <- order(d[[column]])[round(nrow(d) * (1:8 - 0.5) / 8)]
  found <- predict(fitter(formula, data = d, ...), d[rows, ], se.fit = TRUE, unconditional = TRUE)
  each <- lapply(seq_len(NCOL(found$fit)), function(j) list(
    estimate = unname(as.matrix(found$fit)[, j]), error = unname(as.matrix(found$se.fit)[, j])
  ))
  c(list(rows = rows - 1), setNames(each, c("linear", "log_sigma")[seq_along(each)]))
}
reml <- function(formula, ...) gam(formula, method = "REML", ...)

fits <- list(
  helmet = figures("helmet", "times", reml, accel ~ s(times, k = 20)),
  noise = figures(
    "noise", "times", reml, list(accel ~ s(times, k = 20), ~ s(times)), family = gaulss(b = 0)
  ),
  spines = figures("spines", "Age", reml, Kyphosis ~ s(Age) + Start, family = binomial),
  insulation = figures("insulation", "Temp", reml, Gas ~ Insul + s(Temp, by = Insul)),
  exhaust = figures("exhaust", "E", reml, NOx ~ s(E) + s(E, by = C)),
  seasons = figures(
    "seasons", "month", reml, value ~ s(month, bs = "cc", k = 11), knots = list(month = c(0, 12))
  ),
  braking = figures("braking", "speed", scam, dist ~ s(speed, bs = "mpi")),
  prestige = figures("prestige", "income", scam, prestige ~ s(income, bs = "cv")),
  urine = figures("urine", "Age", scam, log(GAG) ~ s(Age, bs = "mdcx", k = 20))
)

versions <- sapply(c("base", "mgcv", "scam"), function(p) format(packageVersion(p)))
jsonlite::write_json(
  list(versions = as.list(versions), fits = fits), "tests/regression/textbook_smooths.json",
  auto_unbox = TRUE, digits = I(6), pretty = TRUE
)
