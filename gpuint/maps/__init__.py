"""From the unit cube to a domain, with a weight."""
