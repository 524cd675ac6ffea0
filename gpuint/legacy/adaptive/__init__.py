"""Format 6's `auto`, VEGAS and Laplace."""
