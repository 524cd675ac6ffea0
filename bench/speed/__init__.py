"""Throughput, memory and overheads, on a CPU, a GPU or a cluster."""
