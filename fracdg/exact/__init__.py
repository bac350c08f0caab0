"""Exact solutions on boxes, as series of eigenfunctions. They use none of the solver."""
