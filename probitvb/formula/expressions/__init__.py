"""Reads and evaluates the code inside a factor, such as `log(x)` or `I(a > 1 & !b)`."""
