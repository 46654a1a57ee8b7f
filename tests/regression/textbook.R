# Record R's fits of the regressions in textbook.py, so that the tests need no R:
#   python -m tests.regression.textbook FOLDER && Rscript tests/regression/textbook.R FOLDER
# Each fit gives the linear predictor of a few rows, which no coding of the factors changes.
packages <- c("base", "betareg", "glmmTMB", "lme4", "MASS", "metafor", "mgcv", "nnet", "survival")
for (name in c(packages, "splines")) suppressMessages(library(name, character.only = TRUE))

folder <- commandArgs(TRUE)[1]
read <- function(name) read.csv(file.path(folder, paste0(name, ".csv")), stringsAsFactors = TRUE)
point <- function(x) list(estimate = unname(x))
same <- function(...) setNames(c(...), c(...))

# `slopes` has R's names under our sites' names.
estimates <- function(beta, V, slopes) {
  lapply(slopes, function(name) {
    j <- match(name, names(beta))
    list(estimate = unname(beta[j]), error = sqrt(V[j, j]))
  })
}

figures <- function(X, beta, V, slopes = c(), shift = rep(0, nrow(X))) {
  index <- round(seq(1, nrow(X), length.out = 8))
  rows <- X[index, names(beta), drop = FALSE]
  found <- list(rows = list(
    index = index - 1,
    estimate = unname(drop(rows %*% beta) + shift[index]),
    error = unname(sqrt(diag(rows %*% V %*% t(rows))))
  ))
  c(found, estimates(beta, V, slopes))
}

# All coefficients of the formula for one of the family's parameters.
of_parameter <- function(parameter, beta, V) {
  sites <- paste0(parameter, "_", sub("(Intercept)", "intercept", names(beta), fixed = TRUE))
  estimates(beta, V, setNames(names(beta), sites))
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

# The probability of the lowest category, through the link.
ordinal <- function(fit) {
  beta <- c(coef(fit), fit$zeta[1])
  X <- cbind(-model.matrix(fit)[, -1], 1)
  colnames(X) <- names(beta)
  figures(X, beta, vcov(fit)[names(beta), names(beta)])
}

housing <- function(d, method) {
  d$Sat <- ordered(d$Sat, c("Low", "Medium", "High"))
  ordinal(polr(Sat ~ Infl + Type + Cont, d, weights = Freq, Hess = TRUE, method = method))
}

# `dispersion` is our name for what glmmTMB calls sigma, and `convert` gives our value.
template <- function(fit, slopes = c(), dispersion = NULL, convert = identity) {
  beta <- fixef(fit)
  V <- vcov(fit)
  found <- figures(model.matrix(fit), beta$cond, V$cond, slopes)
  if (length(beta$zi) == 1) found$zero <- point(plogis(beta$zi))
  if (length(beta$zi) > 1) found <- c(found, of_parameter("zero", beta$zi, V$zi))
  if (length(beta$disp) == 1) found[[dispersion]] <- point(convert(sigma(fit)))
  if (length(beta$disp) > 1) found <- c(found, of_parameter(dispersion, beta$disp, V$disp))
  found
}

# The two parts of this hurdle share no parameter, so each is fitted alone.
wages <- function(d) {
  fit <- lm(log(wage) ~ education + experience, d, wage > 0)
  c(figures(model.matrix(~ education + experience, d), coef(fit), vcov(fit), same("education")),
    list(sigma = point(sigma(fit)), zero = point(mean(d$wage == 0))))
}

proportions <- function(fit, slopes) {
  V <- vcov(fit, "precision")
  concentration <- coef(fit, "precision")
  c(figures(model.matrix(fit), coef(fit, "mean"), vcov(fit, "mean"), slopes),
    if (length(V) == 1) list(concentration = point(concentration))
    else of_parameter("concentration", concentration, V))
}

# survreg's scale is one over the Weibull shape.
censored <- function(fit, slopes, scale = "sigma") {
  j <- names(coef(fit))
  found <- figures(model.matrix(fit), coef(fit), vcov(fit)[j, j], slopes)
  found[[scale]] <- point(if (scale == "shape") 1 / fit$scale else fit$scale)
  found
}

meta <- function(fit, slopes, sd) {
  c(figures(model.matrix(fit), coef(fit), vcov(fit), slopes),
    setNames(list(point(sqrt(fit$tau2))), sd))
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
  housing = housing(read("housing"), "logistic"),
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
  glass = plain(lm(RI ~ log(Na / Ca) + log(Al / Ca) + log(Si / Ca), read("glass"))),
  menarche = plain(
    glm(cbind(Menarche, Total - Menarche) ~ Age, binomial("probit"), read("menarche")), same("Age")
  ),
  births = plain(
    glm(low ~ lwt + smoke + factor(race), binomial("cloglog"), read("births")), same("lwt", "smoke")
  ),
  wine = ordinal(
    polr(ordered(rating) ~ temp + contact, read("wine"), Hess = TRUE, method = "probit")
  ),
  tenants = housing(read("tenants"), "cloglog"),
  braking = plain(glm(dist ~ log(speed), gaussian("log"), read("braking")), same("log(speed)")),
  food = proportions(betareg(share ~ income + persons, read("food")), same("income", "persons")),
  seeds = template(
    glmmTMB(cbind(y, n - y) ~ seed + root, read("seeds"), betabinomial), c(), "concentration"
  ),
  articles = template(
    glmmTMB(art ~ fem + mar + kid5 + ment, read("articles"), poisson, ~1), same("kid5", "ment")
  ),
  # Quality all but separates the structural zeros, so R's errors for them describe no posterior.
  trips = template(
    glmmTMB(trips ~ quality + ski + income + userfee + costC + costS + costH, read("trips"),
            nbinom2, ~ quality + income),
    same("quality", "costS"), "concentration"
  )[c("rows", "quality", "costS", "concentration")],
  mentors = template(
    glmmTMB(art ~ fem + kid5 + ment, read("mentors"), truncated_poisson, ~ kid5 + ment),
    same("kid5", "ment")
  ),
  visits = template(
    glmmTMB(visits ~ health1 + children + program + offset(log(exposure)), read("visits"),
            truncated_nbinom2, ~1),
    same("health1", "children"), "concentration"
  ),
  hours = template(
    glmmTMB(hours ~ experience + youngkids, read("hours"), ziGamma("log"), ~ education + youngkids),
    same("experience", "youngkids"), "shape", function(cv) cv^-2
  ),
  wages = wages(read("wages")),
  lung = censored(
    survreg(Surv(time, status) ~ age + sex, read("lung"), model = TRUE),
    same("age", "sex"), "shape"
  ),
  veterans = censored(
    survreg(Surv(time, status) ~ karno + celltype, read("veterans"), dist = "lognormal",
            model = TRUE),
    same("karno")
  ),
  affairs = censored(
    survreg(Surv(affairs, affairs > 0, type = "left") ~ age + yearsmarried + religiousness +
              occupation + rating, read("affairs"), dist = "gaussian", model = TRUE),
    same("age", "rating")
  ),
  vaccine = meta(
    rma(yi, sei = sei, data = read("vaccine")), c(intercept = "intrcpt"), "1|Study_tau"
  ),
  latitude = meta(rma(yi ~ Latitude, sei = sei, data = read("latitude")), same("Latitude"), "sigma"),
  stopping = template(
    glmmTMB(dist ~ speed, read("stopping"), dispformula = ~speed), same("speed"), "sigma"
  ),
  reading = proportions(
    betareg(accuracy ~ dyslexia * iq | dyslexia + iq, read("reading"), hessian = TRUE),
    c(intercept = "(Intercept)", same("dyslexia", "iq", "dyslexia:iq"))
  ),
  hearts = censored(
    survreg(Surv(Hwt) ~ Bwt, read("hearts"), dist = "logistic", model = TRUE), same("Bwt"), "scale"
  ),
  motorcycle = plain(
    gam(accel ~ s(times, k = 20, bs = "ps"), data = read("motorcycle"), method = "REML")
  )
)

versions <- sapply(packages, function(p) format(packageVersion(p)))
jsonlite::write_json(list(versions = as.list(versions), fits = fits), "tests/regression/textbook.json",
                     auto_unbox = TRUE, digits = I(6), pretty = TRUE)
