"""`fracdg fit`, called in this process."""

import csv
import json

import numpy as np
import pytest
from case_files import write
from examples import blocks
from helpers import COMM, ROOT
from scipy import special

from fracdg.cases.case import read_case
from fracdg.cli import main

SLAB = """\
alpha = "order"
mesh = { size = [1.0], cells = [4] }
space_degree = 4
diffusivity = "D"
initial = "sin(pi*x)"
parameters = { order = 0.5, D = { start = 0.1, min = 0 } }
output = { probes = { mid = [0.5] } }
fit = { data = "measured.csv", tol = 1e-4 }
"""
TIMES = np.array([0.1, 0.2, 0.5, 1, 2])
# For the order 1/2, the Mittag-Leffler function of -s is erfcx(s). D is 0.3.
MID = special.erfcx(0.3 * np.pi**2 * np.sqrt(TIMES)) + 1e-4 * np.array([1, -1, 1, -1, 1])


def fit(folder, *overrides, text=SLAB, data=None, force=False):
    if COMM.rank == 0:
        rows = (f"{t},{value}\n" for t, value in zip(TIMES, MID, strict=True))
        (folder / "measured.csv").write_text(data or "".join(rows))
    settings = [f"--set={override}" for override in overrides]
    return main(["fit", str(write(folder, text)), "--out", str(folder / "out"), *settings, *["--force"] * force])


def record(folder):
    return json.loads((folder / "out/fit.json").read_text(), parse_constant=pytest.fail)


@pytest.mark.parallel
def test_the_results(folder, capsys):
    assert fit(folder) == 0
    assert ("standard error" in capsys.readouterr().out) == (COMM.rank == 0)
    found = record(folder)
    assert found["values"] == {"D": pytest.approx(0.3, abs=3e-4)} and 0 < found["errors"]["D"] < 3e-4
    assert (found["format"], found["fixed"], found["converged"], found["count"]) == (1, {"order": 0.5}, True, 5)
    with (folder / "out/residuals.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header == ["t", "mid", "mid measured", "mid fitted"]
    times, residuals, measured, fitted = np.array(rows, float).T
    np.testing.assert_array_equal([times, measured, residuals], [TIMES, MID, MID - fitted])

    earlier = {path.name: path.read_bytes() for path in (folder / "out").iterdir()}
    assert set(earlier) == {"fit.json", "fit.png", "residuals.csv"}
    assert fit(folder) == 2
    assert fit(folder, "diffusivity=-D", force=True) == 2
    assert {path.name: path.read_bytes() for path in (folder / "out").iterdir()} == earlier


@pytest.mark.parallel
def test_a_scale_and_an_offset_are_fitted_for_the_outputs_that_have_them(folder):
    signal = 40 + 3e3 * MID
    side = 5 + MID * np.sin(np.pi / 4)
    rows = "".join(f"{t},{a},{b}\n" for t, a, b in zip(TIMES, side, signal, strict=True))
    settings = [
        "output.probes.side=[0.25]",
        "parameters.gain.start=1000",
        "parameters.dark.start=0",
        "fit.scale.mid=gain",
        'fit.offset={ mid = "dark", side = 5 }',
        "fit.sigma={ mid = 3000, side = 1 }",
    ]
    assert fit(folder, *settings, data="t,side,mid\n" + rows) == 0
    assert record(folder)["values"] == pytest.approx({"D": 0.3, "gain": 3e3, "dark": 40}, rel=5e-3)


def test_a_scale_is_checked_and_does_not_change_a_run(tmp_path, capsys):
    assert fit(tmp_path, "fit.scale.mdi=2") == 2
    assert "unknown key fit.scale.mdi; did you mean 'mid'?" in capsys.readouterr().err
    settings = ["parameters.D=0.3", "parameters.gain.start=1000", "fit.scale=gain", "time={ end = 2, tol = 1e-6 }"]
    assert read_case(write(tmp_path, SLAB), settings).solve().probe([0.5], [2]) == pytest.approx(MID[-1], abs=2e-4)


def test_a_fit_refuses_what_it_could_not_record_in_the_keys_of_a_run(tmp_path, capsys):
    assert fit(tmp_path, "time.steps=07:30:00") == 2
    assert "time.steps must be" in capsys.readouterr().err


def test_notes_and_warnings_are_said_once(tmp_path, capsys):
    assert fit(tmp_path, "parameters.k.start=1", "initial=sin(pi*x) + 0 * k * y") == 0
    said = "".join(capsys.readouterr())
    assert said.count("k is not determined") == said.count("y is 0 everywhere") == 1
    found = record(tmp_path)
    assert found["errors"]["k"] is None and found["covariance"][1][1] is None and len(found["notes"]) == 1


def test_a_fit_that_has_not_converged_has_its_own_status(tmp_path, capsys):
    assert fit(tmp_path, "diffusivity=D + 0 * sqrt(0.11 - D)") == 3
    assert "has not converged" in capsys.readouterr().out
    assert record(tmp_path)["converged"] is False


def test_the_fit_in_the_manual(tmp_path):
    (text,) = (block for block in blocks(ROOT / "docs/cases.md", "toml") if "[fit]" in block)
    (data,) = (block for block in blocks(ROOT / "docs/cases.md", "text") if "Made up" in block)
    assert fit(tmp_path, text=text, data=data) == 0
    assert record(tmp_path)["values"] == pytest.approx({"alpha": 0.6, "D": 0.3}, rel=0.02)
