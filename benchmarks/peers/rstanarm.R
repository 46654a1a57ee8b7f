# One of the regressions that rstanarm_race.py times: Rscript rstanarm.R NAME TABLE SEED CORES
# It prints the seconds from the call to the result, the least bulk ESS and the divergences.
suppressMessages(library(rstanarm))
given <- commandArgs(TRUE)
d <- read.csv(given[2], stringsAsFactors = TRUE)

models <- list(
  tooth = function(...) stan_glm(len ~ supp * factor(dose), data = d, ...),
  salaries = function(...) stan_glm(salary ~ rank * discipline + yrs.service, data = d, ...),
  quine = function(...) {
    stan_glm(Days ~ (Eth + Sex + Age + Lrn)^2, data = d, family = neg_binomial_2, ...)
  },
  cbpp = function(...) {
    stan_glmer(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), d, binomial, ...)
  },
  radon = function(...) stan_glmer(log.radon ~ basement + (1 | county), d, ...),
  sleep = function(...) stan_glmer(Reaction ~ Days + (Days | Subject), d, ...),
  contraception = function(...) {
    stan_glmer(use ~ age + I(age^2) + urban + livch + (1 | district), d, binomial, ...)
  },
  aggression = function(...) {
    stan_glmer(r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item), d, binomial, ...)
  },
  nests = function(...) {
    stan_glmer(TICKS ~ factor(YEAR) + cHEIGHT + (1 | LOCATION / BROOD), d, poisson, ...)
  },
  trees = function(...) stan_glm(Volume ~ log(Girth) + log(Height), Gamma("log"), d, ...),
  food = function(...) stan_betareg(share ~ income + persons, d, ...),
  motorcycle = function(...) stan_gamm4(accel ~ s(times, k = 20), data = d, ...)
)

seconds <- system.time(
  fit <- models[[given[1]]](seed = as.integer(given[3]), cores = as.integer(given[4]), refresh = 0)
)[["elapsed"]]
ess <- min(apply(as.array(fit), 3, posterior::ess_bulk), na.rm = TRUE)
cat("\n", seconds, ess, rstan::get_num_divergent(fit$stanfit), "\n")
