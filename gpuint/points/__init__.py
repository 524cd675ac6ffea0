"""Points in the unit cube, as pure functions of (seed, stream, index)."""
