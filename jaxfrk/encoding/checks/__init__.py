"""Training rows that would leave the likelihood without a maximum: finding them, and mending or refusing them."""
