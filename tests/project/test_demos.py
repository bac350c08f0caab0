"""Every demo, as a user runs it."""

import re

import pytest
from examples import matches
from helpers import ROOT, finish, launch, run

pytestmark = pytest.mark.launches

SMALL = ["--size", "small"]
DEMOS = {
    "experiment1": (SMALL, 8),
    "experiment2": ([*SMALL, "--dimension", "2"], 12),
    "experiment3": ([*SMALL, "--dimension", "2"], 12),
    "experiment4": (SMALL, 40),
    "experiment5": (SMALL, 18),
    "tablet": ([], 4),
    "accuracy": ([], 1),
    "fisher_kpp": (["--cells", "24", "--steps", "12"], 1),
}
# These run only under mpirun, and are compared with what one rank prints.
RECORDED = {
    "breakthrough": ([], "none: the peak of 0.402 comes after 1.04 ... 0.324 ... 0.196 ... 0.225 ... 0.214 ..."),
    "plume": (["--cells", "12", "--steps", "20"], "... day 100: ... 81.3 ... x = 69.0 m"),
}


QUICK = ("fisher_kpp", "tablet")


def test_no_demo_is_left_out():
    assert {path.stem for path in (ROOT / "demos").glob("*.py")} == {
        *DEMOS,
        *RECORDED,
        "studies",
        "summary",
        "tablet_fit",
    }


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.long) for name in DEMOS]
)
def test_a_demo_prints_the_same_under_mpirun(name, tmp_path):
    arguments, files = DEMOS[name]
    command = [f"demos/{name}.py", *arguments, "--out"]
    alone = launch([*command, tmp_path / "alone"])
    together, alone = run([*command, tmp_path / "together"], ranks=2), finish(alone)
    assert alone.returncode == 0, alone.stderr

    def numbers(text):
        return [float(number) for number in re.findall(r"\d+\.?\d*(?:e[-+]\d+)?", text)]

    assert numbers(together) and numbers(together) == pytest.approx(numbers(alone.stdout), rel=0.02, abs=1e-11)
    for folder in ("alone", "together"):
        assert len(list((tmp_path / folder).iterdir())) == files
    if name == "tablet":
        assert numbers(together)[2::3] == pytest.approx([0.8, 0.6], abs=0.02), "the tail falls like t^-alpha"


@pytest.mark.parametrize("name", RECORDED)
def test_a_demo_prints_its_recorded_numbers(name, tmp_path):
    arguments, recorded = RECORDED[name]
    printed = run([f"demos/{name}.py", *arguments, "--out", tmp_path / "new"], ranks=2)
    assert matches(printed, recorded), printed
    assert [path.name for path in (tmp_path / "new").iterdir()] == [f"{name}.png"]


@pytest.mark.parametrize("ranks", [None, pytest.param(2, marks=pytest.mark.long)])
def test_the_fit_of_the_tablet_finds_what_its_curve_was_made_from(ranks, tmp_path):
    printed = run(["demos/tablet_fit.py", "--out", tmp_path / "new"], ranks)
    recorded = "... made up, from alpha = 0.7 and coating = 5e-11, ... alpha 0.699 0.0018 ... coating 5.02e-11 2.3e-13"
    assert matches(printed, f"{recorded} ... 24 values, rms 0.0031, AIC ..., converged"), printed
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["tablet-fit.png"]
