"""Step 1: from tables to arrays."""
