"""The paper's tables, at their full resolution."""

import importlib

import numpy as np
import pytest
import studies
import summary

from fracdg import Convergence


@pytest.mark.parametrize(("number", "count"), [(1, 48), (2, 24), (3, 24), (4, 80)])
def test_all_176_published_errors(number, count):
    tables = list(importlib.import_module(f"experiment{number}").tables(studies.SIZES["default"][0]))
    assert sum(len(column) for table in tables for column in table.published.values()) == count
    for table in tables:
        for name, published in table.published.items():
            np.testing.assert_allclose(table.errors[name], published, rtol=0.005, err_msg=table.title)


@pytest.mark.parametrize(
    ("count", "last", "matched", "worst"), [(176, 1.003, 176, "0.30%"), (176, 0.99, 175, "1.00%"), (4, 1, 4, "0.00%")]
)
def test_the_summary_counts_the_matches(count, last, matched, worst, tmp_path, capsys):
    ones = np.ones(count)
    study = Convergence(np.arange(1, count + 1), {"E1": [*ones[1:], last], "E2": 2 * ones}, published={"E1": ones})
    study.write(tmp_path / "1d-table-1.csv")
    assert summary.summarise(tmp_path) == (matched == 176)
    printed = capsys.readouterr().out
    assert f"\n{matched} of the 176 " in printed and f"is {worst}, in 1d-table-1.csv" in printed
    assert str(tmp_path.resolve()) in printed
