"""Elementary and special functions as straight vector code."""
