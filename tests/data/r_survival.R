# Writes r_survival.json from r_responses.csv. Run it in this folder.
library(survival)
d <- read.csv("r_responses.csv")
train <- d[seq(1, nrow(d), 2), ]
test <- d[seq(2, nrow(d), 2), ]
cases <- list(
  plain = list(Surv(stop, event) ~ x + z + g, "efron", FALSE),
  breslow = list(Surv(stop, event) ~ x + z + g, "breslow", TRUE),
  entry = list(Surv(start, stop, event) ~ x + g + strata(site), "efron", TRUE)
)
found <- lapply(cases, function(case) {
  train$u <- if (case[[3]]) train$w else 1
  test$u <- if (case[[3]]) test$w else 1
  fit <- coxph(case[[1]], train, weights = u, ties = case[[2]], robust = FALSE, model = TRUE)
  curves <- function(...) lapply(1:2, function(k) {
    s <- summary(survfit(fit, test[k, ], ...), times = c(5, 10, 15), extend = TRUE)
    cbind(s$surv, s$std.err, s$lower, s$upper)
  })
  test$eta <- predict(fit, test, reference = "zero")
  scored <- update(case[[1]], if ("site" %in% all.vars(case[[1]])) . ~ eta + strata(site) else . ~ eta)
  scales <- c(km = "km", rank = "rank", identity = "identity", log = "log")
  list(
    formula = deparse(case[[1]]), ties = case[[2]], weighted = case[[3]],
    curves = curves(), later = curves(start.time = 3.5),
    zph = lapply(scales, function(scale) unname(cox.zph(fit, scale)$table)),
    concordance = concordance(scored, test, weights = u, reverse = TRUE)$concordance,
    slope = unname(coef(coxph(scored, test, weights = u, ties = case[[2]])))
  )
})
jsonlite::write_json(found, "r_survival.json", auto_unbox = TRUE, digits = 10)
