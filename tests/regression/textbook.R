# Record R's fits of the regressions in textbook.py, so that the tests need no R:
#   python -m tests.regression.textbook FOLDER && Rscript tests/regression/textbook.R FOLDER
# Each fit gives the linear predictor of a few rows, which no coding of the factors changes.
suppressMessages({library(lme4); library(MASS); library(nnet); library(splines)})

folder <- commandArgs(TRUE)[1]
read <- function(name) read.csv(file.path(folder, paste0(name, ".csv")), stringsAsFactors = TRUE)
point <- function(x) list(estimate = unname(x))

figures <- function(X, beta, V, slopes = c(), shift = rep(0, nrow(X))) {
  index <- round(seq(1, nrow(X), length.out = 8))
  rows <- X[index, names(beta), drop = FALSE]
  found <- list(rows = list(
    index = index - 1,
    estimate = unname(drop(rows %*% beta) + shift[index]),
    error = unname(sqrt(diag(rows %*% V %*% t(rows))))
  ))
  for (site in names(slopes)) {
    j <- match(slopes[[site]], names(beta))
    found[[site]] <- list(estimate = unname(beta[j]), error = sqrt(V[j, j]))
  }
  found
}

plain <- function(fit, slopes = c(), ...) {
  found <- figures(model.matrix(fit), na.omit(coef(fit)), vcov(fit, complete = FALSE), slopes, ...)
  if (!inherits(fit, "glm")) found$sigma <- point(sigma(fit))
  if (inherits(fit, "negbin")) found$concentration <- point(fit$theta)
  found
}

# `sds` names our sites in the order of lme4's own table of them.
mixed <- function(fit, sds, slopes = c()) {
  found <- figures(model.matrix(fit), fixef(fit), as.matrix(vcov(fit)), slopes)
  c(found, setNames(lapply(as.data.frame(VarCorr(fit))$sdcor, point), sds))
}

electricity <- function(d) {
  fit <- lm(log(cost / fuel) ~ log(output) + log(labor / fuel) + log(capital / fuel), d)
  slopes <- setNames(names(coef(fit))[-1], c("log(output)", "log(labor)", "log(capital)"))
  plain(fit, slopes, shift = log(d$fuel))
}

# The log odds of the second food against the first.
alligators <- function(d) {
  fit <- multinom(food ~ lake + size, d, weights = count, trace = FALSE, reltol = 1e-12)
  first <- seq_len(ncol(coef(fit)))
  figures(model.matrix(~ lake + size, d), coef(fit)[1, ], vcov(fit)[first, first])
}

# The log odds of the lowest satisfaction.
housing <- function(d) {
  d$Sat <- ordered(d$Sat, c("Low", "Medium", "High"))
  fit <- polr(Sat ~ Infl + Type + Cont, d, weights = Freq, Hess = TRUE)
  beta <- c(coef(fit), fit$zeta[1])
  X <- cbind(-model.matrix(~ Infl + Type + Cont, d)[, -1], "Low|Medium" = 1)
  figures(X, beta, vcov(fit)[names(beta), names(beta)])
}

# R has no Student-t regression of its own, so this maximizes the likelihood.
houses <- function(d) {
  start <- lm(medv ~ rm + bs(lstat, df = 4), d)
  X <- model.matrix(start)
  j <- seq_len(ncol(X))
  loss <- function(p) {
    -sum(dt((d$medv - X %*% p[j]) / exp(p[["scale"]]), exp(p[["df"]]), log = TRUE) - p[["scale"]])
  }
  fit <- optim(c(coef(start), scale = 1, df = 1), loss, method = "BFGS", hessian = TRUE,
               control = list(reltol = 1e-14, maxit = 2000))
  c(figures(X, fit$par[j], solve(fit$hessian)[j, j], c(rm = "rm")),
    list(sigma = point(exp(fit$par[["scale"]])), df = point(exp(fit$par[["df"]]))))
}

careful <- glmerControl(optimizer = "bobyqa")
fits <- list(
  tooth = plain(lm(len ~ supp * factor(dose), read("tooth"))),
  salaries = plain(
    lm(salary ~ rank * discipline + yrs.service, read("salaries")), c(yrs.service = "yrs.service")
  ),
  quine = plain(glm.nb(Days ~ (Eth + Sex + Age + Lrn)^2, read("quine"))),
  cbpp = mixed(
    glmer(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), read("cbpp"), binomial),
    "1|herd_tau"
  ),
  radon = mixed(
    lmer(log.radon ~ basement + (1 | county), read("radon")),
    c("1|county_tau", "sigma"), c(basement = "basement")
  ),
  sleep = mixed(
    lmer(Reaction ~ Days + (Days | Subject), read("sleep")),
    c("1|Subject_tau", "Days|Subject_tau", "Subject_corr", "sigma"),
    c(intercept = "(Intercept)", Days = "Days")
  ),
  contraception = mixed(
    glmer(use ~ age + I((age / 10)^2) + urban + livch + (1 | district), read("contraception"),
          binomial, careful),
    "1|district_tau", c(age = "age")
  ),
  aggression = mixed(
    glmer(r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item), read("aggression"),
          binomial, careful),
    c("1|id_tau", "1|item_tau"), c(Anger = "Anger")
  ),
  nests = mixed(
    glmer(TICKS ~ factor(YEAR) + I(cHEIGHT / 100) + (1 | LOCATION / BROOD), read("nests"),
          poisson, careful),
    c("1|LOCATION:BROOD_tau", "1|LOCATION_tau")
  ),
  electricity = electricity(read("electricity")),
  alligators = alligators(read("alligators")),
  housing = housing(read("housing")),
  insurance = plain(
    glm(Claims ~ factor(District) + Group + Age + offset(log(Holders)), poisson, read("insurance"))
  ),
  houses = houses(read("houses")),
  insulation = plain(lm(Gas ~ 0 + Insul / Temp, read("insulation"))),
  growth = mixed(
    lmer(distance ~ I(age - 11) * Sex + (I(age - 11) || Subject), read("growth")),
    c("1|Subject_tau", "I(age - 11)|Subject_tau", "sigma")
  ),
  trees = plain(
    glm(Volume ~ log(Girth) + log(Height), Gamma("log"), read("trees")), c("log(Girth)" = "log(Girth)")
  ),
  glass = plain(lm(RI ~ log(Na / Ca) + log(Al / Ca) + log(Si / Ca), read("glass")))
)

versions <- sapply(c("base", "lme4", "MASS", "nnet"), function(p) format(packageVersion(p)))
jsonlite::write_json(list(versions = as.list(versions), fits = fits), "tests/regression/textbook.json",
                     auto_unbox = TRUE, digits = I(6), pretty = TRUE)
