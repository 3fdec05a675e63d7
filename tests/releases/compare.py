#!/usr/bin/env python3
"""Prints the median rates in a folder's released-*.bench and today-*.bench, which `run bench` writes."""

import json
import sys
from collections import defaultdict
from pathlib import Path
from statistics import median


def rates(folder: Path, version: str) -> dict[str, list[float]]:
    found: dict[str, list[float]] = defaultdict(list)
    for path in sorted(folder.glob(f"{version}-*.bench")):
        for figure in json.loads(path.read_text())["figures"]:
            found[figure["name"]].extend(figure["samples"])
    return found


def main(folder: Path) -> None:
    released, today = rates(folder, "released"), rates(folder, "today")
    print(f"{'':50} {'released':>10} {'today':>10} {'ratio':>6}")
    for name, samples in released.items():
        before, after = median(samples), median(today[name])
        print(f"{name:50} {before:10,.0f} {after:10,.0f} {after / before:6.2f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
