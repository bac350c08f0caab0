"""A quick sample of the generated sequences, runs with many times and varying coefficients. `stress.py` runs more."""

import pytest
from hard_problems.families import FAMILIES
from helpers import COMM

PARALLEL_TRIALS = [("reuse", 48), ("times", 21), ("varying", 14)]
SERIAL_TRIALS = [("reuse", 30), ("reuse", 44), ("times", 13), ("varying", 22), ("varying", 30)]
# Rounding makes up all of Newton's residual in these, and in the first it spoils the assembled Jacobian too.
SERIAL_TRIALS += [("varying", 1008), ("varying", 1046)]
# The first has no modes at one of its changes. The second has stretched cells, and no diffusion in its linear part.
SERIAL_TRIALS += [("reuse", 40074), ("varying", 40085)]


@pytest.mark.parametrize(
    ("name", "seed"), [*(pytest.param(*trial, marks=pytest.mark.parallel) for trial in PARALLEL_TRIALS), *SERIAL_TRIALS]
)
def test_generated_trial(name, seed):
    family = FAMILIES[name]
    trial = family.generate(seed)
    results = family.solve(trial, COMM)
    verdict = COMM.bcast(family.judge(trial, results) if COMM.rank == 0 else None)
    assert not verdict.faults, f"{verdict.summary}\n{trial}"
    assert "SolverError" not in verdict.findings, f"{verdict.summary}\n{trial}"
