"""Factorising layers: the best two factors of each, their error at every rank, and putting them in place."""
