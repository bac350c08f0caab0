"""The scheme in time. NumPy and SciPy only: it never sees a mesh."""
