"""The readers of data, one for each form in which users hold it."""
