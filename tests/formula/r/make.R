# Writes R's own answers, which test_against_r.py reads:  Rscript make.R [random cases] [folder]
# The tables here were made by R 4.2.2.
library(splines)
given <- commandArgs(trailingOnly = TRUE)
cases <- if (length(given)) as.integer(given[1]) else 200
if (length(given) > 1) setwd(given[2])

d <- data.frame(
  x = c(-2.5, -1.15, -0.5, 0, 0.15, 0.35, 0.5, 1, 1.5, 2.675, 3.2, 0.8, -0.25, 2),
  z = c(4, 1, 9, 2.5, 7.75, 3, 6, 1000, 0.125, 5, 8.5, 2, 4.5, 6.25),
  age = c(23, 35, 40, 18, 67, 51, 29, 45, 80, 33, 58, 72, 25, 60),
  tied = c(0, 0, 0, 0, 0, 1, 2, 3, 5, 5, 5, 5, 1, 4),
  k = c(1, 2, 3, 3, 1, 2, 2, 3, 1, 1, 2, 3, 2, 1),
  m = c(10, 30, 20, 10, 20, 30, 30, 10, 20, 20, 10, 30, 10, 20),
  b = c(TRUE, FALSE, FALSE, TRUE, TRUE, FALSE, TRUE, FALSE, FALSE, TRUE, FALSE, TRUE, TRUE, FALSE),
  g = c("a", "b", "c", "a", "b", "c", "a", "b", "c", "c", "b", "a", "c", "a")
)
write.csv(d, "data.csv", row.names = FALSE)
train <- d[1:12, ]  # the last two rows are new

# One line: the term, then its columns on all rows, one after another, as learnt from `train`.
line <- function(term) {
  layout <- terms(model.frame(as.formula(paste("~", term)), train))
  values <- model.matrix(layout, model.frame(layout, d))[, -1]
  paste(term, paste(signif(values, 12), collapse = " "), sep = "\t")
}
suppressWarnings(writeLines(sapply(readLines("terms.txt"), line), "terms.tsv"))

set.seed(1)
pick <- function(...) sample(c(...), 1)
number <- function(depth) {
  if (depth == 0) return(pick("x", "z", "age", "k", "b", "x", "age", "2", "3", "10", "0.5", "pi", "T"))
  one <- function() number(sample(0:(depth - 1), 1))
  switch(pick("chain", "chain", "chain", "sign", "call", "call", "two", "test", "bracket"),
    chain = paste(one(), pick("+", "-", "*", "/", "%%", "%/%"), one(),
                  pick("+", "-", "*", "/", "%%", "%/%", "^"), one()),
    sign = paste0(pick("-", "+", "!"), one()),
    call = paste0(pick("floor", "ceiling", "round", "trunc", "sign", "abs", "sqrt", "exp", "log1p",
                       "sin", "atan", "tanh", "plogis", "pnorm", "as.integer"), "(", one(), ")"),
    two = switch(pick("round", "extreme", "ifelse"),
      round = paste0(pick("round", "signif"), "(", one(), ", ", pick("-1", "1", "2"), ")"),
      extreme = paste0(pick("pmin", "pmax"), "(", one(), ", ", one(), ", ", one(), ")"),
      ifelse = paste0("ifelse(x > 0 & ", truth(depth - 1), ", ", one(), ", ", one(), ")")),
    test = paste0("(", truth(depth - 1), ")"),
    bracket = paste0("(", one(), ")"))
}
truth <- function(depth) {
  switch(if (depth == 0) pick("compare", "plain") else pick("compare", "logic", "not"),
    compare = paste(number(depth), pick("<", "<=", ">", ">=", "==", "!="), number(0)),
    plain = pick("b", "g == 'a'", "g != 'c'", "k %in% c(1, 3)", "age %in% 20:40", "g %in% 'b'"),
    logic = paste(truth(depth - 1), pick("&", "|"), truth(depth - 1)),
    not = paste0("!", truth(depth - 1)))
}
lines <- character()
while (length(lines) < cases) {
  text <- if (runif(1) < 0.8) number(3) else truth(2)
  values <- tryCatch(as.numeric(eval(str2lang(text), d)), condition = function(e) NA)
  if (length(values) == nrow(d) && all(is.finite(values)) && length(unique(values)) > 1)
    lines <- union(lines, paste0("I(", text, ")\t", paste(signif(values, 12), collapse = " ")))
}
writeLines(lines, "expressions.tsv")
