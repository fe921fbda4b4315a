"""From frames to clean columns, with every check of labels and codes."""
