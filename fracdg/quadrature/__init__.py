"""Quadrature that finds singularities and jumps by itself. It knows neither meshes nor MPI."""
