"""What a whole default run of 32,768 steps costs, in steady Poisson solves on the same mesh."""

from common import COMM, fractional_run, peak_gigabytes, poisson, timed, unit_box

import fracdg

GRID = fracdg.TimeGrid.uniform(1.0, 32768)

for dimension, cells in ((2, 512), (3, 48)):
    poisson(unit_box(dimension, 4))  # compiles the forms
    fractional_run(unit_box(dimension, 4), GRID)
    # Each side gets a new mesh, so that each pays for its facets.
    seconds, (solution, _) = timed(fractional_run, unit_box(dimension, cells), GRID)
    unit, _ = timed(poisson, unit_box(dimension, cells))
    line = f"{cells}^{dimension}: {seconds:.2f} s, {seconds / unit:.1f} Poisson solves, peak {peak_gigabytes():.2f} GB"
    if COMM.rank == 0:
        print(line, solution.stats)
