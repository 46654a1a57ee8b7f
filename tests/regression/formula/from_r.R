# Record what R makes of random expressions and formulas, so that the tests need no R:
#   Rscript tests/regression/formula/from_r.R tests/regression/formula/from_r.json
# A second argument multiplies the number of random ones, for a wider search.
suppressMessages({library(splines); library(jsonlite)})
options(warn = -1)
arguments <- commandArgs(TRUE)
many <- if (length(arguments) > 1) as.integer(arguments[2]) else 1
set.seed(1)
pick <- function(...) sample(c(...), 1)

table_of <- function(n) data.frame(
  x = round(runif(n, 0, 10), 2), z = round(rnorm(n), 2), k = rgeom(n, 0.4),
  f = runif(n) < 0.5, h = runif(n) < 0.5,
  a = sample(rep_len(c("p", "Q", "r"), n)), b = sample(rep_len(c("u", "v"), n)),
  d = sample(rep_len(c("s", "t"), n)),
  level = ordered(sample(rep_len(c("low", "mid", "high"), n)), c("low", "mid", "high"))
)
small <- table_of(14)
large <- table_of(48)
beyond <- data.frame(x = c(-2, 3.3, 12), z = c(-4, 0.1, 5), k = c(-1, 2, 30))

# Operators are strung together without brackets, so that their precedence decides.
operand <- function(depth) {
  inner <- function() chain(depth - 1)
  switch(pick(1:(if (depth) 12 else 5)),
    pick("x", "z", "k"), pick("f", "h"), pick("x", "k", "f"), pick("2", "3", "0.5", "TRUE"),
    pick("(level >= 'mid')", "(a == 'p')", "a %in% c('p', 'r')", "k %in% 1:2", "mean(k)", "sd(x)"),
    paste0(pick("-", "!"), operand(depth - 1)),
    paste0("(", inner(), ")"),
    paste0(pick("pmax", "pmin"), "(", inner(), ", ", inner(), ", ", operand(0), ")"),
    paste0("ifelse(", inner(), ", ", inner(), ", ", inner(), ")"),
    paste0("round(", inner(), pick("", ", 1", ", digits = 1"), ")"),
    paste0("log(1 + abs(", inner(), ")", pick("", ", 2", ", base = 3"), ")"),
    paste0(operand(0), pick("^2", "^-1", " %% 3", " %/% 2"))
  )
}
chain <- function(depth) {
  text <- operand(depth)
  for (i in seq_len(pick(0:3))) {
    symbol <- pick("+", "+", "-", "*", "/", "&", "|", ">", "<=", "==", "!=")
    text <- paste(text, symbol, operand(depth))
  }
  text
}
expressions <- list()
while (length(expressions) < 120 * many) {
  text <- chain(pick(0:2))
  value <- tryCatch(as.numeric(eval(str2lang(text), small)), error = function(e) NA)
  is_fit <- length(value) == nrow(small) && all(is.finite(value)) && sd(value) > 0
  if (is_fit && nchar(text) < 90) expressions[[text]] <- value
}
for (text in c(
  "round(x / 2, 2)", "round(k * 5, -1)", "x - max(x, z)", "x - min(x, 1) + sum(f, h)", "z %% -0.7",
  "x > quantile(x, 0.3)", "x / IQR(x) + z / mad(z) + k / var(k)", "x - median(x[f])", "xor(f, k)",
  "x / length(x)", "z > 0 & log(z) < 0", "z < 0 | log(z) < 0", "ifelse(z > 0, sqrt(z) > 1, f)",
  "k == '1'", "'mid' < level", "ceiling(z) + trunc(z)", "plogis(z) + atan(x)", "-2^k", "2^k^0.5",
  "as.numeric(f) + 1L", "k %in% seq(0, 4, by = 2)", "!k %in% c(0, 2)", "-k %% 3", "2 * k %/% 3"
)) expressions[[text]] <- as.numeric(eval(str2lang(text), small))

# Each basis is recorded on three of the fitted rows and on three new ones.
bases <- list()
for (text in c(
  "bs(x)", "bs(x, df = 6)", "bs(x, 5, degree = 2)", "bs(x, knots = c(7, 3))", "bs(x, knots = 4)",
  "bs(x, df = 5, intercept = TRUE)", "bs(x, df = 5, Boundary.knots = c(11, -1))", "bs(k, df = 6)",
  "bs(x, df = 3, degree = 1)", "bs(x, knots = quantile(x, 1:2 / 3))", "bs(-k, df = 6)",
  "bs(x, df = 5, Boundary.knots = c(2, 8))", "ns(x)", "ns(x, 4)", "ns(k, df = 3)", "ns(k, df = 4)",
  "ns(z, knots = c(0.5, -0.5))", "ns(x, df = 4, intercept = TRUE)",
  "ns(x, df = 3, Boundary.knots = c(1, 9))", "poly(x, 3)", "poly(k, degree = 2)",
  "poly(z, 2, raw = TRUE)", "scale(x)", "scale(x, center = FALSE)", "scale(x, center = 2, scale = 3)",
  "scale(z, scale = FALSE)"
)) {
  fitted <- terms(model.frame(reformulate(text), large))
  rows <- rbind(large[1:3, names(beyond)], beyond)
  bases[[text]] <- unname(model.matrix(fitted, model.frame(fitted, rows))[, -1, drop = FALSE])
}

side <- function(depth, names) {
  part <- function() {
    if (!depth || runif(1) < 0.6) return(pick(names))
    paste0("(", side(depth - 1, names), ")", pick("", "", "", "^2", "^3"))
  }
  text <- paste0(pick("", "", "", "", "", "0 + ", "-1 + ", "1 + "), part())
  for (i in seq_len(pick(1:3))) {
    text <- paste(text, pick("+", "+", "-", "*", ":", "/", "%in%"), part())
  }
  paste0(text, pick("", "", "", "", "", " - 1", " + 0", " + 1", " - 0"))
}
expansions <- list()
while (length(expansions) < 120 * many) {
  text <- side(pick(0:2), c("a", "b", "d", "x", "z"))
  found <- terms(as.formula(paste("y ~", text)))
  labels <- c(if (attr(found, "intercept")) "1", attr(found, "term.labels"))
  if (nchar(text) < 70) expansions[[text]] <- paste(labels, collapse = " ")
}

# A span is recorded as its dimension and one vector in it, which is in no other span of that size.
spans <- list()
names <- c("a", "b", "f", "x", "z", "I(f + h)", "I(f * h)", "I(k > 0 & f)", "ns(x, 2)", "log(k + 1, 2)")
while (length(spans) < 16 * many) {
  text <- side(pick(0:1), names)
  X <- model.matrix(as.formula(paste("~", text)), large)
  if (ncol(X) %in% 2:16 && nchar(text) < 70) {
    spans[[text]] <- list(rank = qr(X)$rank, vector = unname(drop(X %*% rnorm(ncol(X)))))
  }
}

entries <- function(found) {
  lines <- vapply(found, function(x) toJSON(x, auto_unbox = TRUE, digits = I(8)), "")
  paste0("{\n", paste0('"', names(found), '": ', lines, collapse = ",\n"), "\n}")
}
parts <- list(
  small = as.list(small), large = as.list(large), beyond = as.list(beyond),
  expressions = expressions, bases = bases, expansions = expansions, spans = spans
)
writeLines(
  paste0("{", paste0('"', names(parts), '": ', lapply(parts, entries), collapse = ",\n"), "}"),
  arguments[1]
)
