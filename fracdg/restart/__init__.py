"""Checkpoints of stepping runs."""
