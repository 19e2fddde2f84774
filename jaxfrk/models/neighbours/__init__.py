"""The model whose fine-scale term is correlated: a nearest-neighbour (Vecchia) process."""
