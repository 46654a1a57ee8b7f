# For ../smooths.py: Rscript smooths.R mgcv|scam FILE
# The file's first row is x, and each other a response. Each row that replaces them holds one fit's
# estimates, and then its standard errors.
arguments <- commandArgs(TRUE)
suppressMessages(library(arguments[1], character.only = TRUE))
table <- as.matrix(read.table(arguments[2]))

fitted <- apply(table[-1, ], 1, function(y) {
  d <- data.frame(x = table[1, ], y = y)
  fit <- switch(arguments[1],
    mgcv = gam(y ~ s(x), data = d, method = "REML"),
    scam = scam(y ~ s(x, bs = "mpi"), data = d)
  )
  unlist(predict(fit, se.fit = TRUE)[c("fit", "se.fit")])
})
write.table(t(fitted), arguments[2], row.names = FALSE, col.names = FALSE)
