"""Turns the caller's frames into clean columns, and makes every check of labels and codes.

`containers` opens a frame of any library, `columns` reads one column, and `table` holds those that
are used. `roles` then checks each of them, by the rules in the other modules.
"""
