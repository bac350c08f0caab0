"""Mesh files: parsed into plain arrays, cleaned and checked on one rank, then handed to DOLFINx."""
