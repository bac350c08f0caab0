"""Compare the tables that Experiments 1 to 4 have saved with the paper's. The status is 1 unless all values match."""

import argparse
import csv
from pathlib import Path

TOLERANCE = 0.005  # The paper prints three digits.


def rows(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def deviations(folder: Path) -> list[tuple[float, str]]:
    """For each published value in the saved tables, the relative deviation from it and the name of the file."""
    return [
        (abs(float(row[column.removesuffix(" published")]) / float(value) - 1), path.name)
        for path in sorted(folder.glob("1d-table-*.csv"))
        for row in rows(path)
        for column, value in row.items()
        if column.endswith(" published")
    ]


def summarise(folder: Path) -> bool:
    """Print the summary, and return whether every published value was matched."""
    found = deviations(folder)
    published = len(rows(Path(__file__).with_name("published.csv")))
    matched = sum(deviation <= TOLERANCE for deviation, _ in found)
    print(f"\n{matched} of the {published} errors that Li, Luo and Xie print are matched to within {TOLERANCE:.1%}.")
    if found:
        worst, name = max(found)
        print(f"The worst deviation is {worst:.2%}, in {name}.")
        print(f"Each table has a plot (.png) and a CSV file in {folder.resolve()}")
    return matched == len(found) == published


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("results"))
    raise SystemExit(0 if summarise(parser.parse_args().folder) else 1)
