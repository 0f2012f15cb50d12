"""Applications of CAMR: matrix-vector products and word counts."""
