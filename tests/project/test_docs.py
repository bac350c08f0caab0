"""The examples of the README and the manual."""

import importlib
import operator
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from examples import blocks, check_examples
from helpers import ROOT, run

import fracdg

PAGES = [ROOT / "README.md", *sorted(set((ROOT / "docs").glob("*.md")) - {ROOT / "docs/index.md"})]
# `make docs` runs their examples.
TUTORIALS = sorted((ROOT / "docs/tutorials").glob("*.md"))
CONTRIBUTING = ROOT / "CONTRIBUTING.md"


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem)
def test_python_examples(page, tmp_path, monkeypatch):
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    monkeypatch.chdir(tmp_path)
    check_examples(page.read_text(), page.name)


def example(code, shown=None):
    return f"```python\n{code}\n```\n" + ("" if shown is None else f"\n```text\n{shown}\n```\n")


@pytest.mark.parametrize(
    ("code", "shown", "complaint"),
    [
        ("print([[float('nan')]])", "...", "not finite"),
        ("print('estimate=-inf,')", "...", "not finite"),
        ("values = [1.0, float('nan')]", None, "leaves NaN"),
        ("print(0.1236)", "0.1234", "the page shows"),
        ("print(-0.5)", "0.5", "the page shows"),
        ("print(2.1e-9)", "2.1e-08", "the page shows"),
        ("print(41, 'steps')", "40 steps", "the page shows"),
        ("print(1, 2, 3)", "1 ... 2", "the page shows"),
        ("print(1)", None, "no text block"),
        ("pass", "1", "the page shows"),
    ],
)
def test_a_wrong_example_is_noticed(code, shown, complaint):
    right = example("print([0.123449, 2e-9], 'info in 3.2 s')", "[0.1234, 2.0e-09] info in ... s")
    check_examples(right, "page")
    with pytest.raises(AssertionError, match=complaint):
        check_examples(right + example(code, shown), "page")


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for page in [*PAGES, *TUTORIALS, CONTRIBUTING]:
        for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    assert all(f"({page.relative_to(ROOT)})" in PAGES[0].read_text() for page in PAGES[1:] + TUTORIALS)


def test_the_reference_has_every_public_name_and_the_gallery_every_demo():
    assert sorted(re.findall(r"^   (\w+)$", (ROOT / "docs/api.rst").read_text(), re.MULTILINE)) == fracdg.__all__
    shown = set(re.findall(r"demos/(\w+)\.py\)", (ROOT / "docs/gallery.md").read_text()))
    assert shown == {path.stem for path in (ROOT / "demos").glob("*.py")} - {"studies", "summary"}


def test_each_formula_of_the_method_leads_to_code_that_exists():
    text = (ROOT / "docs/method.md").read_text()
    rows = re.findall(r"^\|(.*?)\|.*\]\(\.\./(fracdg/.*)\.py\) \|(.*)\|$", text, re.MULTILINE)
    listed = {number for row in rows for number in re.findall(r"\d+", row[0])}
    assert listed == set(re.findall(r"\\tag\{(\d+)\}", text)) and len(listed) > 20
    for _, path, names in rows:
        for name in re.findall(r"`(.*?)`", names):
            assert operator.attrgetter(name)(importlib.import_module(path.replace("/", ".")))


@pytest.mark.launches
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=pytest.mark.long if page.stem == "experiments" else ())
        for page in PAGES[1:]
        if blocks(page, "sh")
    ],
)
def test_shell_examples(page, tmp_path):
    for name in ("demos", "meshes"):
        (tmp_path / name).symlink_to(ROOT / name)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = "import subprocess, sys; subprocess.run(['sh', '-ec', sys.argv[1]], check=True)"
    assert run(["-c", script, "".join(blocks(page, "sh"))], cwd=tmp_path, PATH=path)
    assert list((tmp_path / "results").iterdir())


def test_make_knows_every_target_that_is_named():
    """They are what runs these tests, so they are only rehearsed."""
    text = "".join(page.read_text() for page in [*PAGES, CONTRIBUTING])
    targets = set(re.findall(r"(?:^|`)make ([a-z-]+)", text, re.MULTILINE))
    assert {"demo", "docs", "test"} <= targets
    for target in targets:
        subprocess.run(["make", "--dry-run", target], cwd=ROOT, check=True, capture_output=True, timeout=60)
