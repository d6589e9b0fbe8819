# Quantile regression with splines. The arguments: a folder with train.csv and test.csv, a formula.
suppressMessages({library(quantreg); library(splines)})
arguments <- commandArgs(TRUE)
read <- function(name) read.csv(file.path(arguments[1], name), stringsAsFactors = TRUE)
fit <- suppressWarnings(rq(as.formula(arguments[2]), c(0.1, 0.5, 0.95), read("train.csv"), method = "fn"))
write.csv(predict(fit, read("test.csv")), file.path(arguments[1], "rq.csv"), row.names = FALSE)
