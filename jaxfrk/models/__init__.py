"""What all engines share: their inputs, their interface, and all that is worked out from their results."""
