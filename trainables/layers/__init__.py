"""A model's layers: their kinds, and how to find, copy, watch and count them."""
