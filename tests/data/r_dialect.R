# Writes r_dialect.json: seeded formulas, and what R makes of them. Run from this folder:
#   Rscript r_dialect.R
library(splines)
set.seed(12)
invisible(Sys.setlocale("LC_COLLATE", "C"))
pick <- function(...) { all <- c(...); all[sample.int(length(all), 1)] }

n <- 14
d <- data.frame(
  x = round(runif(n, 1, 20), 2), z = round(rnorm(n), 2), k = sample(c(1, 12, sample(2:11, n - 2, TRUE))),
  p = round(runif(n, 0.05, 0.95), 2), b = rep(c(TRUE, FALSE), n / 2),
  g = sample(rep(c("a", "b", "c"), length.out = n)), days = sample(0:30, n), y = rnorm(n)
)
d$m <- replace(d$x, c(2, 9), NA)
typed <- transform(d,
  t = as.Date("2020-01-01") + days, f = factor(g, c("c", "a", "b")),
  o = factor(g, c("b", "c", "a"), ordered = TRUE)
)

# Operators are pasted without brackets, so that precedence decides what they mean.
leaf <- function() pick("x", "z", "k", "k", "p", "b", "2", "3", "0.5", "5L", "1e1", "pi", "TRUE")
number <- function(depth) {
  if (depth == 0) return(leaf())
  a <- number(depth - 1); b <- number(sample(depth, 1) - 1)
  switch(pick("op", "op", "op", "op", "op", "sign", "bracket", "one", "two", "summary", "test"),
    op = paste(a, pick("+", "-", "*", "*", "/", "%%", "%%", "%/%"), pick(b, b, paste0(leaf(), "^", pick("2", "-1")))),
    sign = paste0("-", a), bracket = paste0("(", a, ")"),
    one = sprintf(pick("abs(%s)", "sin(%s)", "cos (%s)", "atan(%s)", "tanh(%s)", "sign(%s)", "floor(%s)",
      "ceiling(%s)", "round(%s)", "sqrt(abs(%s))", "log1p(abs(%s))", "plogis(%s)", "as.integer(%s)"), a),
    two = sprintf(pick("pmin(%s, %s)", "pmax(%s, %s)", "pmax(%s, %s, 1)"), a, b),
    summary = sprintf(pick("mean(%s)", "median(%s)", "sd(x + %s)", "min(%s, 0)", "max(%s, z)", "sum(%s)"), a),
    test = pick(sprintf("ifelse(%s, %s, %s)", truth(depth - 1), a, b), paste0("(", truth(depth - 1), ")"))
  )
}
truth <- function(depth) {
  simple <- pick(
    paste(pick("x", "z", "k"), pick("+", "*", "%%"), number(depth), pick("<", "<=", ">", ">="), "2.345"),
    paste("k", pick("%% 4 ==", "!=", "%/% 3 =="), pick("1", "2")), "b", "g == 'a'", "g != \"b\"",
    paste("k", pick("", "%% 5", "%/% 2"), "%in%", pick("c(1, 4)", "2:5", "-1:3", "seq(2, 12, 2)", "(c(1, 2) * 2)")),
    "g %in% c('a', 'c')"
  )
  if (depth == 0) return(simple)
  pick(simple, paste0("!", simple), paste(truth(depth - 1), pick("&", "|", "& !", "| !"), simple))
}
random <- c(
  replicate(220, sprintf("I(z + %s)", number(3))), replicate(60, sprintf("I(z + (%s))", truth(2)))
)

# One template for each function, with every choice of the arguments in braces.
choices <- function(template) {
  found <- regexpr("\\{[^{}]*\\}", template)
  if (found < 0) return(template)
  inner <- strsplit(paste0(gsub("[{}]", "", regmatches(template, found)), ";"), ";")[[1]]
  unlist(lapply(inner, function(one) { regmatches(template, found) <- one; choices(template) }))
}
listed <- unlist(lapply(c(
  "{log;log2;log10;log1p;exp;expm1;sqrt;sin;cos;tan;sinh;cosh;tanh;asin;acos;atan;qlogis}(p)",
  "log (x{;, 2;, base=10;, 3;, base=k + 1})", "floor(log(10^k, 10))", "{qlogis;plogis}(p, 1{;, 2;, scale=3})",
  "round({x;z;p;k * 5}{;, 1;, digits=-1})", "round(k / 20 + 0.1, 1)", "round(x, {1.6;20})",
  "I(2 * k {%%;%/%} 3)", "I(k + 1 %in% c(3, 4))", "I(x * k %in% 1:6)", "I(-k %% 3)", "I(2^-z^2 %% 3)",
  "I(x * !b)", "I(x + !k > 3)", "I(k %% 3 {&;|} !b)", "I(!k %% 3)", "I(!b == (k > 3))", "I(b + b)", "I(k %% 0.1 + k %/% 0.1)", "I(k ** 2)",
  "I(x * {mean;median;sd;min;max;sum}(m, na.rm={TRUE;T}))", "I(x * {median;sd}(m, TRUE))",
  "I(x * mean(z, {0.2;trim=0.1;0.5}))", "I(x * {min;max;sum}(z, {0;k;c(-5, 50)}))",
  "I(x - quantile({x;m}, {0.3;probs=0.9}, na.rm=TRUE))", "I(x - mean(x[g == 'a']))",
  "ifelse(is.na(m), {0;median(m, na.rm=TRUE);mean(m)}, m)", "I(is.na(m) {|;&;+} (m > 9))", "I(!is.na(m) & m > 9)",
  "ifelse(is.na(m), FALSE, m > 9):x", "{pmin;pmax}(m, 10, na.rm=TRUE)", "I(log(z) > 0)",
  "ifelse({b;k %% 2;z > 0}, {'u';g}, {'v';1})", "ifelse(test=b, yes=x, no=z)",
  "I(x * sum(seq({5;2, 6;6, 2;1.5, 4;2, 9, 3;9, 2, by=-3;0, 0.3, 0.1;1, 9, -1;3, 3, 0;to=4;from=2, to=3, length.out=4})^2))",
  "I(x * sum(seq({2, by=3;to=9, by=2;2;to=9;1, 9;9, 1}, {length.out=3;length=2.5;length.out=1})^2))",
  "I(x * sum(seq(1, 9, 2, 3)))", "I(x * sum({1:3 * 2;2 * 1:3;-1:2;3:1^2;c(1, c(2, 3)) + 1;c(1, 2) * c(3, 4);c(1, NULL)}))",
  "cut(k, {c(1, 4, 8, 12);c(12, 0, 5, 20);c(-Inf, 4, Inf);3;c(0, 2, 4) * 3}{;, right=FALSE}{;, include.lowest=TRUE})",
  "cut(x, c(0, 7, 14, 21), {labels=FALSE;c('l', 'm', 'h');labels=c('e', 'm', 'e');NULL, TRUE, FALSE})",
  "cut(x, quantile(x), include.lowest=TRUE)", "cut(x, {1;c(0, 5, 5, 21)})", "cut(x, c(0, 9, 21), labels=c('a'))",
  "I(cut(x, c(0, 7, 14, 21), c('l', 'm', 'h'), ordered_result=TRUE) > 'l')",
  "{factor;as.factor;as.character}({g;f;k;b;p > 0.5;k %% 3 / 10})", "factor(k %% 3 * 0.1 + k - k)", "I(as.character(k * 1e4) == '1e+04')",
  "factor(g, {levels=;}c('c', 'a', 'b'){;, labels=c('C', 'A', 'B');, labels=c('u', 'v', 'u')})", "factor(k %% 3, levels={c(2, 0, 1);c('1', '2', '0');2:0;0:1})",
  "I({factor(g, c('c', 'a', 'b'), ordered=TRUE);ordered(g, c('c', 'a', 'b'));ordered(g);o;factor(o)} {>;<=;==} 'a')", "I(g < 'b')", "I(o > 'q')",
  "relevel({f;factor(g);factor(k %% 4 + 2)}, {2;ref=3;9})", "relevel(f, {'b';ref='q'})", "relevel(factor(k %% 4), '2')", "relevel(factor(b), 'TRUE')",
  "relevel(relevel(f, 'b'), {'a';2})", "{factor;I}(relevel(f, 'b'))", "C({f;relevel(f, 'b')}, contr.{sum;helmert;poly;SAS;treatment})",
  "as.numeric({b;t;as.character(k)})", "I(t {>;==;!=;%in%} '2020-01-11')", "I(t %in% c('2020-01-03', '2020-01-11', '2020-01-20'))",
  "I(t {==;>;%in%} 18272)", "I(as.numeric(t - min(t)) %% 7)",
  "bs(x{;, 5;, df=4, degree=2;, knots=c(3, 6) * 2;, knots=seq(6, 14, length.out=3);, df=5, intercept=TRUE;, NULL, 9, 2, FALSE, c(0, 25);, knots=median(x);, df=4, Boundary.knots=c(0, 30)})",
  "ns(x{;, 3;, knots=c(6, 12);, df=3, intercept=TRUE;, NULL, 9, FALSE, c(4, 15);, knots=quantile(x, 1:2 / 3)})",
  "poly(x, {2;degree=3;2, raw=TRUE})", "scale(x{;, FALSE;, scale=FALSE;, 2, 3;, center=median(x);, FALSE, FALSE})"
), choices))
# R honours these, but glfit is free to refuse them.
beyond <- unlist(lapply(c(
  "I(x - x[{1;2;-1}])", "I(c(10, 20, 30)[k %% 3 + 1])", "I(x * c(1, 2))", "I(k == c(1, 2))", "I(x - quantile(x, c(0.2, 0.8))[1])",
  "I(x - quantile(x, 0.3, type=1))", "cut(x, c(0, 9, 21), dig.lab=1)", "I(cut(x, c(0, 9, 21)) == '(0,9]')", "ifelse(test=b, x, z)",
  "factor(g, labels=c('u', 'v', 'w'))", "factor(g, c('a', 'b', 'c'), c('u', 'v', 'w'), 'q')", "C(factor(k %% 3 + 1), contr.treatment(3))",
  "C(f, {sum;contr.sum, 1})", "I(k == '3')", "I(k %in% c('3', 4))", "as.numeric(f)", "bs(x, df=5, knots=9)", "bs(x, deg=2)", "poly(x, z, degree=2)",
  "plogis(z, lower.tail=FALSE)", "I(x * sum(seq(z)))", "I(x * mean(x, weights=k))", "round(x, k)", "bs(x, Boundary.knots=range(x))"
), choices))

matrix_of <- function(term, optional) {
  X <- tryCatch(suppressWarnings({
    frame <- model.frame(as.formula(paste("y ~", term)), typed, na.action = na.fail)
    unname(model.matrix(terms(frame), frame)[, -1, drop = FALSE])
  }), error = function(e) NULL)
  if (!all(is.finite(X))) X <- NULL
  list(term = term, optional = optional, columns = if (!is.null(X)) t(X))
}

# Operators between terms. The fit shows what the terms span.
big <- expand.grid(a = c("p", "q", "r"), b = c("u", "v"), c = c("s", "t"), again = 1:5, stringsAsFactors = FALSE)[1:3]
big <- transform(big, x = round(rnorm(60), 2), z = round(rnorm(60), 2), y = round(rnorm(60), 2))
side <- function(depth) {
  if (depth == 0) return(pick("a", "b", "c", "x", "z", "exp (z)"))
  one <- side(depth - 1)
  pick(rep(paste(one, pick("+", "+", "-", "*", ":", "/", "%in%"), side(sample(depth, 1) - 1)), 4),
    paste0("(", one, " + ", side(0), ")"), paste0("(", one, " + a + x)^2"))
}
sides <- c(
  replicate(150, paste(side(3), pick("", "", "", "- 1", "+ 0", "+ offset(z)"))),
  choices("{x %in% a;x + -z + z;z + x + -z;x - (z - 1);x - 0;0 + (x + 1);x + (z - 1);x - (-1);-1 + x;.^2 - x;. - a + a:x;(a + b)/x}")
)
terms_of <- function(side) {
  fit <- lm(as.formula(paste("y ~", side)), big)
  # R may drop a column of x:a because an earlier x:z contains x. With all levels kept, none is lost.
  every <- lapply(Filter(is.character, fit$model), function(v) contrasts(factor(v), FALSE))
  cells <- lm.fit(model.matrix(terms(fit), fit$model, if (length(every)) every), big$y, offset = fit$offset)
  list(side = side, terms = I(attr(terms(fit), "term.labels")), intercept = attr(terms(fit), "intercept") == 1,
    deviance = deviance(fit), with_all_cells = sum(cells$residuals^2))
}

line <- function(value) jsonlite::toJSON(value, auto_unbox = TRUE, digits = I(12), null = "null", na = "null", dataframe = "columns")
lines <- function(cases) paste0("[\n", paste(sapply(cases, line), collapse = ",\n"), "\n]")
cases <- c(lapply(unique(c(random, listed)), matrix_of, FALSE), lapply(beyond, matrix_of, TRUE))
writeLines(sprintf('{"data": %s,\n"factors": %s,\n"big": %s,\n"formulas": %s}',
  line(d), lines(cases), line(big), lines(lapply(unique(sides), terms_of))), "r_dialect.json")
