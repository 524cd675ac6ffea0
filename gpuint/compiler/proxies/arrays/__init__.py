"""What real NumPy code does with arrays, beyond calling functions that have a formula."""
