"""Files: meshes, results and pictures."""
