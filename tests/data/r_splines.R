# Writes r_splines.csv: fits of lm and mgcv, predicted inside and beyond the training range.
# Run from this folder with: Rscript r_splines.R
library(splines)
x <- 10 * ((1:40) / 40)^1.5
d <- data.frame(x = x, y = sin(x) + cos(7 * x) / 3)
new <- data.frame(x = c(-3, 0, 0.5, 2.2, 5, 9.9, 10, 12, 20))
terms <- c("bs(x)", "bs(x, df=6)", "bs(x, df=4, degree=2)", "bs(x, knots=c(6, 2))",
           "bs(x, df=5, Boundary.knots=c(-1, 11))", "bs(x, df=5, Boundary.knots=c(1, 9))",
           "ns(x)", "ns(x, df=4)", "ns(x, knots=c(3, 5))", "ns(x, 3, Boundary.knots=c(1, 8))",
           "ns(x, knots=quantile(x, c(0.3, 0.6)))", "poly(x, 3)", "poly(x, 2, raw=TRUE)")
rows <- lapply(terms, function(term) {
  fit <- suppressWarnings(lm(as.formula(paste("y ~", term)), d))
  values <- list(coef = coef(fit), predict = suppressWarnings(predict(fit, new)))
  data.frame(term, what = rep(names(values), lengths(values)), value = unlist(values))
})
for (basis in c("cr", "cc")) {
  fit <- mgcv::gam(y ~ s(x, bs = basis, k = 6, fx = TRUE), data = d)
  term <- sprintf("%s(x, df=%d)", basis, if (basis == "cr") 6 else 5)
  rows <- c(rows, list(data.frame(term, what = "predict", value = as.vector(predict(fit, new)))))
}
write.csv(do.call(rbind, rows), "r_splines.csv", row.names = FALSE)
