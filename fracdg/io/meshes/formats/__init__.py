"""One parser for each file format. Each turns a path into `Contents` and knows nothing of DOLFINx or MPI."""
