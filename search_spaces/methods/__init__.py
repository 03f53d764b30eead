"""Each method's settings, with the ranges that are searched by default."""
