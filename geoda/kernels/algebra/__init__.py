"""Linear algebra in a fixed order of sums, without BLAS: vector loops, products, roots and iterations."""
