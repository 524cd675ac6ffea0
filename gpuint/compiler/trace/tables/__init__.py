"""Interpolation in tables. A table's numbers are arguments of the kernel, and only its shape is structure."""
