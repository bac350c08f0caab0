"""Methods: each joins a spatial system to the scheme in time."""
