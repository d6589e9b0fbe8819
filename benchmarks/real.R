# The R side of real.py. Arguments: folder, peer, formula, family.
# It reads data.csv and held_out.csv there, and writes each split's predictions and CPU seconds.
args <- commandArgs(TRUE)
suppressMessages(library(args[2], character.only = TRUE))
data <- read.csv(file.path(args[1], "data.csv"), stringsAsFactors = TRUE)
held_out <- read.csv(file.path(args[1], "held_out.csv")) == 1
formula <- as.formula(args[3])
family <- switch(args[4],
  gamma = Gamma("log"),
  tweedie = if (args[2] == "mgcv") Tweedie(1.5, "log") else statmod::tweedie(1.5, 0),
  if (args[2] == "mgcv") get(args[4])() else args[4]
)

lasso <- function(test) {
  frame <- model.frame(formula, data)
  X <- model.matrix(formula, frame)[, -1]
  y <- model.response(frame)
  if (is.matrix(y)) y <- y[, 2:1]  # glmnet's event is the second column
  offset <- model.offset(frame)
  rows <- if (is.matrix(y)) y[!test, ] else y[!test]
  fit <- cv.glmnet(X[!test, ], rows, family = family, offset = offset[!test], nfolds = 5)
  predict(fit, X[test, ], s = "lambda.min", type = "response", newoffset = offset[test])
}

additive <- function(test) {
  fit <- gam(formula, family, data[!test, ], method = "REML", select = TRUE,
             drop.unused.levels = FALSE)
  predict(fit, data[test, ], type = "response")
}

set.seed(0)
for (k in seq_len(ncol(held_out))) {
  fit <- if (args[2] == "mgcv") additive else lasso
  seconds <- sum(system.time(mean <- suppressWarnings(fit(held_out[, k])))[1:2])
  write(c(seconds, mean), file.path(args[1], paste0(k - 1, ".txt")), 1)
}
