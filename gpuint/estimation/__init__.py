"""From an integrand to an estimate: jobs, their sums, samplers and intervals."""
