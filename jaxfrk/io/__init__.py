"""Tables, shapes and grids, from files and to files."""
