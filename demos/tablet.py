"""Release of a drug from a round coated tablet. With alpha < 1 the last of it leaves by a power law."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fracdg

HOUR = 3600.0
END = 2000 * HOUR

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("results"))
out = parser.parse_args().out

tablet = fracdg.read_mesh(Path(__file__).parent.parent / "meshes" / "round_tablet.msh")
times = np.geomspace(0.05 * HOUR, END, 80)
remaining = {}
rates = {}
for alpha in (1.0, 0.8, 0.6):
    # In m^2 / s^alpha, so that all three have spread equally far after an hour.
    scale = HOUR ** (1 - alpha)
    problem = fracdg.Problem(
        tablet,
        alpha,
        form="caputo",
        coordinates="cylindrical",
        initial={"core": 1.0},
        diffusivity={"core": 5e-10 * scale, "coating": 5e-11 * scale},
        boundary={"surface": fracdg.Dirichlet(0.0)},
        space_degree=2,  # The coating is only three cells thick.
    )
    solution = fracdg.solve(problem, fracdg.TimeGrid.graded(END, 8192, 4))
    dose = solution.integral(0.0)
    remaining[alpha] = solution.integral(times) / dose
    rates[alpha] = solution.flux("surface", times) / dose

solution.write(out / "tablet.xdmf", times[::8])
solution.plot(out / "tablet-concentration.png", times=[HOUR], title=f"The drug after an hour, for alpha = {alpha:g}")

if tablet.mesh.comm.rank == 0:
    figure = Figure((9, 3.6), dpi=130, layout="constrained")
    left, right = figure.subplots(1, 2)
    left.set(xlabel="hours", ylabel="share of the drug still in the tablet", ylim=(1e-4, 1.5))
    right.set(xlabel="hours", ylabel="share released per hour", ylim=(1e-6, 1.5))
    for alpha, share in remaining.items():
        left.loglog(times / HOUR, np.maximum(share, 1e-9), label=f"alpha = {alpha:g}")
        right.loglog(times / HOUR, np.maximum(rates[alpha] * HOUR, 1e-9))
        if alpha < 1:
            slope = np.log(share[-1] / share[-2]) / np.log(times[-1] / times[-2])
            print(f"alpha = {alpha:g}: {share[-1]:.2%} is left at the end, and it falls like t^{slope:.2f}")
    left.legend()
    figure.savefig(out / "tablet-release.png")
