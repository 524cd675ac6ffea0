"""Format 6's methods that `auto` does not choose among."""
