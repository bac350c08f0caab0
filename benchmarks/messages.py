"""What the busiest rank does as ranks and cube grow together. Counts need no more cores than there are."""

import ctypes
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from common import COMM, child, fractional_run, peak_gigabytes, unit_box

from fracdg import TimeGrid

RUNS = {"modal": (32768, None), "exponential": (32, [1.0])}
CELLS = {2: 50, 4: 63, 8: 79}
# Ranks that wait must leave their core to the others.
SHARING = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "100",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}


def count(method, cells):
    calls = [ctypes.c_long.in_dll(ctypes.CDLL(None), name) for name in ("collective_calls", "message_calls")]
    mesh, (steps, save) = unit_box(3, cells), RUNS[method]
    PETSc.Log.begin()
    before = [counter.value for counter in calls]
    stats = fractional_run(mesh, TimeGrid.uniform(1, steps), method=method, save=save)[0].stats
    figures = [counter.value - start for counter, start in zip(calls, before, strict=True)]
    figures += [PETSc.Log.Event("MatMult").getPerfInfo()["messageLength"] / 1e6, PETSc.Log.getFlops() / 1e9]
    largest = np.array([*figures, peak_gigabytes()])
    COMM.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    if COMM.rank == 0:
        print(json.dumps([stats.unknowns, stats.solves, stats.iterations, *largest]))


def report():
    print("| method | ranks | unknowns | solves | iterations | collectives | messages | halo MB | Gflop | GB |")
    print("| --- |" + " ---: |" * 9)
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/count_calls.so"
        source = Path(__file__).with_name("count_calls.c")
        subprocess.run(["cc", "-shared", "-fPIC", "-Wl,-z,lazy", source, "-o", library], check=True)
        library += ":" + re.search(r"/\S*/libmpi(ch)?\.so\S*", Path("/proc/self/maps").read_text())[0]
        for method in RUNS:
            for ranks, cells in CELLS.items():
                row = child("messages.py", method, cells, ranks=ranks, LD_PRELOAD=library, **SHARING)
                columns = [f"{value:,.0f}" for value in row[:5]] + [f"{value:.2f}" for value in row[5:]]
                print(f"| `{method}` | {ranks} | {' | '.join(columns)} |", flush=True)


if __name__ == "__main__":
    count(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else report()
