# Writes r_mixed.csv and r_mixed.json: seeded data, and lme4's fits of them. Run it in this folder.
suppressMessages({library(lme4); library(jsonlite)})
set.seed(1)
n <- 700
d <- data.frame(g = sample(230, n, TRUE), h = sample(70, n, TRUE), x = round(rnorm(n), 3),
                a = sample(c("p", "q", "r"), n, TRUE), w = round(runif(n, 0.5, 2), 2))
d$site <- d$g %/% 10
d$u <- round(rnorm(24), 3)[d$site + 1]
eta <- 0.8 * rnorm(230)[d$g] + 0.5 * rnorm(70)[d$h] + 0.6 * rnorm(24)[d$site + 1] +
  d$x * (0.5 + 0.5 * rnorm(230)[d$g]) + 0.3 * (d$a == "q")
d$y <- round(eta + rnorm(n), 3)
d$b <- rbinom(n, 1, plogis(eta))
d$count <- rpois(n, exp(0.5 + 0.6 * rnorm(70)[d$h] + 0.3 * d$x))
write.csv(d, "r_mixed.csv", row.names = FALSE, quote = FALSE)

control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
case <- function(formula, family = "gaussian", weights = NULL, nodes = 1) {
  d$given <- if (is.null(weights)) 1 else d[[weights]]
  fit <- if (family == "gaussian") lmer(as.formula(formula), d, weights = given, control = control)
         else glmer(as.formula(formula), d, family, nAGQ = nodes, control = glmerControl("bobyqa"))
  sd <- as.data.frame(VarCorr(fit))
  list(formula = formula, family = family, weights = weights, params = fixef(fit),
       bse = sqrt(diag(as.matrix(vcov(fit)))), sd = sort(sd$sdcor[sd$grp != "Residual"]))
}
write_json(list(
  case("y ~ x + a + u + (1 | site)"),
  case("y ~ x + a + (1 | g)", weights = "w"),
  case("y ~ x + a + u + (x || g) + (1 | h) + (1 | site)"),
  case("y ~ x + u + (1 | site/a)"),
  case("b ~ x + a + (1 | g)", "binomial", nodes = 25),
  case("b ~ x + u + (1 | g) + (1 | h)", "binomial"),
  case("count ~ x + (x || h)", "poisson"),
  case("count ~ x + a + (1 | h)", "poisson", nodes = 25)
), "r_mixed.json", digits = 8, auto_unbox = TRUE, null = "null")
