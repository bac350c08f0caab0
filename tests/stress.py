"""Compare fracdg with an independent reference on generated hard problems.

    python tests/stress.py --first-seed 0 --jobs 2
    python tests/stress.py --family single --count 200 --models new
    python tests/stress.py --seed 17
    python tests/stress.py --family reuse --seed 17

The families are single problems, sequences of changes that share a ReducedModel (reuse), Adaptive with hundreds of
times (times), and coefficients in u or in time (varying).

It fails if a result is outside its tolerance, an estimate is below the true error, a run crashes or hangs, the
reference doubts itself, or more than 1% of the runs end in SolverError.
"""

import argparse
import contextlib
import gc
import itertools
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import numpy as np
from hard_problems.comparison import FAULTS, Result, Verdict
from hard_problems.families import FAMILIES
from hard_problems.generator import features_of, generate, ranks_for
from helpers import COMM, launch

# The problems that one child process solves. Starting it costs as much as a few of them.
BATCH = 40
MOST_REFUSED = 0.01


def solve_and_save(name, seeds, folder):
    """The work of a child process, on all of its ranks."""
    family = FAMILIES[name]
    for seed in seeds:
        try:
            result = family.solve(family.generate(seed), COMM)
        except Exception:
            result = Result(crash=traceback.format_exc())
            print(result.crash, file=sys.stderr, flush=True)  # the other ranks may never hear of it
        if COMM.rank == 0:
            partial = folder / f"{seed}.partial"
            partial.write_bytes(pickle.dumps(result))
            partial.rename(folder / str(seed))
        if COMM.size > 1:
            gc.collect()  # PETSc and MPI objects must be freed on all ranks together


def solve_in_children(name, seeds, ranks, limit):
    """{seed: result}. A problem that kills its process or takes over `limit` seconds counts as crashed."""
    results = {}
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        while remaining := [seed for seed in seeds if seed not in results]:
            child = launch(
                [Path(__file__).resolve(), "--child", folder, name, *remaining], ranks if ranks > 1 else None
            )
            ending = _watch(child, folder, limit)
            for seed in remaining:
                if not (folder / str(seed)).exists():
                    results[seed] = Result(crash=ending)
                    break
                results[seed] = pickle.loads((folder / str(seed)).read_bytes())
    return results


def _watch(child, folder, limit):
    """Wait while the child keeps writing results, and say how it ended."""
    started = time.time()
    try:
        while time.time() - max(folder.stat().st_mtime, started) < limit:
            with contextlib.suppress(subprocess.TimeoutExpired):
                errors = child.communicate(timeout=1)[1]
                return f"{errors[-2000:]}\nthe process ended with the code {child.returncode}"
        os.killpg(child.pid, signal.SIGKILL)
        return f"{child.communicate()[1][-2000:]}\nno answer in {limit:g} s"
    finally:
        if child.poll() is None:
            os.killpg(child.pid, signal.SIGKILL)
            child.communicate()


def judge(name, seed, result):
    if isinstance(result, Result) and result.crash is not None:
        return Verdict(("crashed",), result.crash)
    return FAMILIES[name].judge(FAMILIES[name].generate(seed), result)


def judge_batch(name, seeds, results, limit):
    """{seed: verdict}. Without results, the problems are first solved on one rank."""
    results = results or solve_in_children(name, seeds, 1, limit)
    return {seed: judge(name, seed, results[seed]) for seed in seeds}


def survey(name, seeds, jobs, limit, ranks=None):
    """{seed: verdict}. Faults are printed as they are found."""
    batches = {count: [] for count in (1, 2, 3)} if ranks is None else {ranks: []}
    for count, found in batches.items():
        chosen = [seed for seed in seeds if (ranks or ranks_for(seed)) == count]
        size = max(1, min(BATCH, -(-len(chosen) // (jobs if count == 1 else 1))))
        found += [chosen[start : start + size] for start in range(0, len(chosen), size)]
    # Ranks that wait for each other keep their cores busy, so the MPI jobs run alone, before anything else.
    work = [
        (batch, solve_in_children(name, batch, count, limit) if count > 1 else None)
        for count, found in batches.items()
        for batch in found
    ]
    verdicts = {}
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        for done in as_completed([pool.submit(judge_batch, name, batch, results, limit) for batch, results in work]):
            verdicts |= done.result()
            for seed, verdict in done.result().items():
                if verdict.faults or "SolverError" in verdict.findings:
                    findings = ", ".join(verdict.faults or verdict.findings)
                    last_line = verdict.summary.strip().splitlines()[-1]
                    print(f"{name}, seed {seed} on {ranks or ranks_for(seed)} ranks: {findings}: {last_line}")
                    print(f"    {FAMILIES[name].generate(seed)}", flush=True)
    return verdicts


def report(name, verdicts):
    """Print the table and the failing seeds, and return whether all is well."""
    columns = _by_timing(verdicts) if name == "single" else {}
    columns["all"] = sorted(verdicts)

    def having(finding, seeds):
        return [seed for seed in seeds if finding in verdicts[seed].findings]

    rows = {name: list(columns), "problems": [len(seeds) for seeds in columns.values()]}
    for finding in (*FAULTS, "SolverError", "fell back", "no estimate"):
        rows[finding] = [len(having(finding, seeds)) for seeds in columns.values()]
    rows["largest error / tolerance"] = [
        f"{max((verdicts[seed].share_of_tolerance for seed in seeds), default=0):.2g}" for seeds in columns.values()
    ]
    print()
    for label, cells in rows.items():
        print(f"{label:26}" + "".join(f"{cell:>16}" for cell in cells))
    print()
    for finding in (*FAULTS, "SolverError"):
        if seeds := having(finding, columns["all"]):
            print(f"{finding}:", *seeds)
    is_refused_often = len(having("SolverError", verdicts)) > MOST_REFUSED * len(verdicts)
    return not is_refused_often and not any(verdict.faults for verdict in verdicts.values())


def _by_timing(seeds):
    columns = {"Adaptive": [], "grid, auto": [], "grid, stepping": []}
    for seed in sorted(seeds):
        timing = generate(seed).timing
        column = "Adaptive" if timing.tol else "grid, auto" if timing.method == "auto" else "grid, stepping"
        columns[column].append(seed)
    return columns


def show(name, seed, ranks, limit):
    """Print one trial, and return whether all is well."""
    print(f"{name}, seed {seed} on {ranks} ranks: {FAMILIES[name].generate(seed)}")
    if name == "single":
        _print_data(generate(seed))
    result = solve_in_children(name, [seed], ranks, limit)[seed]
    verdict = judge(name, seed, result)
    if name == "single":
        _print_errors(generate(seed), result, verdict)
    print(verdict.summary)
    print(", ".join(verdict.findings) or "passed")
    return not verdict.faults and "SolverError" not in verdict.findings


def _print_data(case):
    print(f"diffusivity {case.diffusivity.tolist()}\nabsorption {case.absorption.tolist()}")
    for condition in case.boundary:
        print(f"side {condition.side}: {condition.kind}, coefficient {condition.coefficient:.3g}, {condition.term}")
        if condition.flux is not None:
            print(f"    and the flux {condition.flux}")
    for name in ("capacity", "velocity", "derivative"):
        if (value := getattr(case, name)) is not None and np.size(value):
            print(name, value)
    for term in case.sources:
        print(f"source: {term.shape.kind}, {term.signal}, stated as {term.stated}")


def _print_errors(case, result, verdict):
    print(result.stats)
    if verdict.errors is not None:
        for t, error in sorted(zip(case.timing.compared, verdict.errors, strict=True)):
            print(f"    t = {t:.6e}   error {error:.2e}")


def choose_seeds(first, count, models):
    """The first `count` seeds from `first` on whose problems are among the `models`."""
    wanted = {"all": (False, True), "old": (False,), "new": (True,)}[models]
    return list(itertools.islice((seed for seed in itertools.count(first) if bool(features_of(seed)) in wanted), count))


def main():
    if sys.argv[1:2] == ["--child"]:
        gc.freeze()  # keeps the collections between problems short
        solve_and_save(sys.argv[3], [int(seed) for seed in sys.argv[4:]], Path(sys.argv[2]))
        return 0
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "--family", choices=FAMILIES, help="by default all, or single ones if seeds or models are given"
    )
    parser.add_argument(
        "--count", type=int, help="of each family; by default 1000 single problems and 100 of the others"
    )
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument(
        "--models",
        choices=["all", "old", "new"],
        default="all",
        help="count only the seeds of plain subdiffusion (old), or only those with a drift, a capacity and so on (new)",
    )
    parser.add_argument("--seeds", type=int, nargs="+", help="these problems, in place of a range")
    parser.add_argument("--seed", type=int, help="one problem, in detail")
    parser.add_argument("--jobs", type=int, default=2, help="the processes that work at once")
    parser.add_argument("--ranks", type=int, help="for every problem; by default the seed chooses 1, 2 or 3")
    parser.add_argument("--limit", type=float, default=120, help="the seconds that one problem may take")
    options = parser.parse_args()
    if options.seed is not None:
        return (
            0
            if show(options.family or "single", options.seed, options.ranks or ranks_for(options.seed), options.limit)
            else 1
        )
    started = time.perf_counter()
    names = ["single"] if options.seeds or options.models != "all" else list(FAMILIES)
    passed = True
    for name in [options.family] if options.family else names:
        models = options.models if name == "single" else "all"
        seeds = options.seeds or choose_seeds(options.first_seed, options.count or FAMILIES[name].count, models)
        passed &= report(name, survey(name, seeds, options.jobs, options.limit, options.ranks))
    print(f"{'passed' if passed else 'FAILED'} in {time.perf_counter() - started:.0f} s")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
