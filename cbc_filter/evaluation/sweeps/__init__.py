"""Many closed loops: what to run, where it runs, and the results."""
