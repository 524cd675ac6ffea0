"""The one driver loop: rounds, stopping, threads, devices, executors, checkpoints and progress."""
