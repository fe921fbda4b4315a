"""Tables, plots and the report, as functions of a fit."""
