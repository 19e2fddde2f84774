"""From a table and a formula to a fitted model, and back."""
