# mgcv's bands for inference.py. Argument: a CSV file with a column `draw`.
# It prints each draw's mean width of the four smooths' 95% bands.
suppressMessages(library(mgcv))
rows <- read.csv(commandArgs(TRUE)[1])
for (data in split(rows, rows$draw)) {
  fit <- gam(y ~ s(null) + s(straight) + s(gentle) + s(curved), data = data, method = "REML")
  pdf(NULL)
  bands <- plot(fit, seWithMean = TRUE, se = qnorm(0.975), n = 200)
  invisible(dev.off())
  cat(sapply(bands, function(band) 2 * mean(band$se)), "\n")
}
