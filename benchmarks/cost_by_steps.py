"""The cost of each method against the number of steps, on the 64 x 64 square."""

import sys
from functools import partial
from pathlib import Path

from common import fractional_run, race
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from fracdg import TimeGrid

METHODS = ["modal", "exponential", "fft", "direct", "auto"]
STEPS = [4**power for power in range(1, 8)]

threadpool_limits(1)
seconds = []
print(f"| steps | {' | '.join(METHODS)} |\n|" + " ---: |" * (1 + len(METHODS)))
for steps in STEPS:
    runs = [partial(fractional_run, grid=TimeGrid.uniform(1, steps), method=method, save=[1.0]) for method in METHODS]
    seconds.append(race(runs, 2, 64, 3 if steps < 2000 else 1)[0])
    print(f"| {steps} | {' | '.join(f'{took:.3f}' for took in seconds[-1])} |", flush=True)

figure = Figure((6, 4), dpi=130, layout="constrained")
axes = figure.add_subplot(xlabel="steps", ylabel="seconds", title="64 x 64 square, one core")
for method, column in zip(METHODS, zip(*seconds, strict=True), strict=True):
    axes.loglog(STEPS, column, "kx" if method == "auto" else "o-", label=method)
axes.legend()
path = Path(sys.argv[1] if sys.argv[1:] else "cost-by-steps.png")
path.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(path)
