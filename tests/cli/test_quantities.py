"""Integrals, means and fluxes as columns of probes.csv."""

import json
import sys

import numpy as np
import pytest
from case_files import ROD, case, table, write
from helpers import ROOT

import fracdg
from fracdg.cli import main

TABLET = f"mesh = '{ROOT}/meshes/tablet.msh'\ntime = {{ end = 1, steps = 2 }}\ninitial = 1\ndiffusivity = 1e-6\n"


@pytest.fixture(autouse=True)
def no_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)


def columns(folder, *overrides, text=ROD):
    settings = [f"--set={override}" for override in overrides]
    assert main(["run", str(write(folder, text)), "--out", str(folder / "out"), *settings]) == 0
    header, rows = table(folder / "out")
    return dict(zip(header, rows.T, strict=True))


@pytest.mark.parallel
def test_each_quantity_is_that_of_the_solution(folder):
    text = """alpha = 0.6
        [output]
        integrals = { all = {}, core = "core", coat = { region = 2, weight = "x^2" } }
        means = { coating = 2, heavy = { weight = { core = 3, coating = 1 } } }
        fluxes = { rate = "surface", lost = { cumulative = true }, east = { part = "x > 0", cumulative = false } }"""
    read = case(folder, text=TABLET + text)
    solution = read.solve()
    expected = {
        "all": solution.integral(),
        "core": solution.integral(region="core"),
        "coat": solution.integral(region="coating", weight=lambda x: x[0] ** 2),
        "coating": solution.mean(region="coating"),
        "heavy": solution.mean(weight={"core": 3, "coating": 1}),
        "rate": solution.flux("surface"),
        "lost": solution.flux(cumulative=True),
        "east": solution.flux(lambda x: x[0] > 0),
    }
    assert [quantity.name for quantity in read.quantities] == list(expected)
    for quantity in read.quantities:
        np.testing.assert_allclose(quantity.values(solution, solution.times), expected[quantity.name], rtol=1e-12)


def test_all_that_a_column_with_two_zones_is_fed_comes_out(tmp_path):
    text = """derivative = [{ caputo = 1 }, { exchange = 2, weight = 3 }]
        mesh = { size = [1.0], cells = [16] }
        velocity = 1
        boundary = { xmin = { flux = "3 * (t < 1)" }, xmax = "outflow" }
        time = { end = 200, tol = 1e-6 }
        output = { times = [0.5, 200], fluxes.recovered = { part = "xmax", cumulative = true, with_store = true } }"""
    assert columns(tmp_path, text=text)["recovered"][-1] == pytest.approx(3, rel=1e-6)


def test_the_amount_and_what_has_left_balance(tmp_path):
    text = ROD + 'integrals.amount.weight = "capacity"\nfluxes.lost = { cumulative = true, with_store = false }'
    model = ("derivative=[{ caputo = 1 }, { caputo = 0.5 }]", "capacity=1 + x")
    found = columns(tmp_path, *model, text=text)
    assert list(found) == ["t", "u(0.25)", "u(0.5)", "amount", "lost"]
    np.testing.assert_allclose(found["amount"] + found["lost"], 3 / np.pi, rtol=1e-9)
    record = json.loads((tmp_path / "out/run.json").read_text())
    assert record["format"] == 1 and "alpha" not in record["case"]


def test_a_run_with_alpha_by_region(tmp_path):
    text = TABLET + "form = 'caputo'\nalpha = { core = 0.5, coating = 1 }\noutput.means.mean = {}"
    assert 0 < columns(tmp_path, text=text)["mean"][-1] < 1
    assert json.loads((tmp_path / "out/run.json").read_text())["case"]["alpha"] == {"core": 0.5, "coating": 1}


@pytest.mark.parametrize("setting", ["reaction=-u", "time.tol=1e-2", "time.steps=8"])
def test_the_steps_that_a_flux_needs_are_kept(setting, tmp_path):
    found = columns(tmp_path, setting, "output={ times = [0, 0.5], fluxes.left = 1 }")
    assert found["t"].tolist() == [0, 0.5] and found["left"][0] > found["left"][1] > 0


def test_a_column_that_fails_does_not_lose_the_run(tmp_path, monkeypatch, capsys):
    def fail(*_, **__):
        raise fracdg.SolverError("no convergence")

    monkeypatch.setattr(fracdg.Solution, "flux", fail)
    found = columns(tmp_path, "output.fluxes.rate={}", "output.means.mean={}")
    assert np.isnan(found["rate"]).all() and (found["mean"] > 0).all()
    assert "output.fluxes.rate is NaN in probes.csv: no convergence" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("lines", "message"),
    {
        "output.integrals = ['core']": "output.integrals must be a table by name",
        "output.flux.a = {}": "did you mean 'fluxes'",
        "output.means.t = {}": "output.means.t: .*other than t",
        "output = { probes.a = [0, 0], fluxes.a = {} }": "output.fluxes.a: .*already has a column named 'a'",
        "output = { means.a = {}, integrals.a = {} }": "output.means.a: .*already has a column named 'a'",
        "output.integrals.a = 'cor'": "output.integrals.a: the mesh has no group 'cor'; did you mean 'core'",
        "output.integrals.a.region = 'surface'": "output.integrals.a.region names the group .* no cells",
        "output.integrals.a = 1.5": "output.integrals.a must be the name or the number of a region",
        "output.integrals.a.part = 3": "unknown key output.integrals.a.part",
        "output.integrals.a.weight = 'sqrt(x)'": "output.integrals.a: weight is NaN",
        "output.means.a = { region = 'core', weight.coating = 1 }": "output.means.a: weight has the integral 0",
        "output.fluxes.a = 'core'": "output.fluxes.a names the group .* no boundary facets",
        "output.fluxes.a = 'x > 1'": "output.fluxes.a marks no boundary facet",
        "output.fluxes.a.cumulative = 1": "output.fluxes.a.cumulative must be true or false",
    }.items(),
    ids=lambda text: text[-25:],
)
def test_mistakes_are_found_before_the_solve(lines, message, tmp_path):
    with pytest.raises((ValueError, TypeError), match=message):
        case(tmp_path, text=f"{TABLET}alpha = 0.6\n{lines}")


@pytest.mark.parametrize("model", ["alpha = { 1 = 0.5, 2 = 1 }", "derivative = { caputo = 1, weight = '1 + x' }"])
def test_a_flux_is_refused_where_the_memory_varies(model, tmp_path):
    with pytest.raises(ValueError, match=r"output\.fluxes\.a: a flux has no meaning"):
        case(tmp_path, text=f"{TABLET}form = 'caputo'\n{model}\noutput.fluxes.a = {{}}")
