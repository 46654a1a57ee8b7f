# One of the fits that lme4_race.py times: Rscript lme4.R TABLE FORMULA FITTER
# It prints the seconds from the data frame to the result.
given <- commandArgs(TRUE)
d <- read.csv(given[1], stringsAsFactors = TRUE)
formula <- as.formula(given[2])
invisible(loadNamespace(if (given[3] == "glmmTMB") "glmmTMB" else "lme4"))

fitters <- list(
  lmer = function() lme4::lmer(formula, d),
  glmer = function() lme4::glmer(formula, d, binomial, nAGQ = 0),
  glmmTMB = function() glmmTMB::glmmTMB(formula, d, binomial)
)
cat(system.time(fitters[[given[3]]]())[["elapsed"]], "\n")
