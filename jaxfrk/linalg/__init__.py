"""Dense and sparse Cholesky factorisations behind one interface."""
