"""The code inside a factor, such as `log(x)` or `I(a > 1 & !b)`, and what it may call."""
