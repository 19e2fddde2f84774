"""The entry points, which alone string the steps together."""
