"""Stand-ins for the objects of libraries, whose methods dispatch on nothing."""
