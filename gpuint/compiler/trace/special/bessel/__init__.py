"""Bessel functions of a real argument and any real order, and the functions that follow from them."""
