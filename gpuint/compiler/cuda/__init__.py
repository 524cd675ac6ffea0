"""The GPU back end: CUDA C++ that needs no header."""
