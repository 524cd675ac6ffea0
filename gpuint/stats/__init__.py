"""Where pickles of a `Result` look for the class of its histograms."""
