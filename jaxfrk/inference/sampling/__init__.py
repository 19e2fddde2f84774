"""The samplers: NUTS, and reversible jumps for an adaptive basis."""
