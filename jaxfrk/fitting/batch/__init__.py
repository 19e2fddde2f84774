"""Many small fits with neighbours, as stacks that a few compiled calls work on."""
