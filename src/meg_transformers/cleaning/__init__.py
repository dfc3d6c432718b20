"""Find the faults of a recording, and fill in what is marked bad, at its own rate."""
