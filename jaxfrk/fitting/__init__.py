"""Step 3: running a posed problem, alone, in groups or from a stream."""
