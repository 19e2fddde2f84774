"""Step 2: choosing the basis, the prior and the starting values from the training data."""
