"""Turns a formula and a table into encoded inputs, and the products of them that form a design.

`parse` reads the text, `learn` fits it to the training rows, and the resulting `encoder` applies it
to any rows. `response` reads the left side.
"""
