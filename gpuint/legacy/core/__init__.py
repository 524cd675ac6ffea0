"""The schedule, the samplers and the doubts of format 6."""
