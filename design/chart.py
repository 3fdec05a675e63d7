#!/usr/bin/env python3
"""Draws the chart of performance.md: chart.py < bench.json > performance.svg"""

import json
import sys
from html import escape
from typing import TypedDict


class Figure(TypedDict):
    name: str
    median: float
    samples: list[float]


OURS = ["actors, batches of 256", "actors, one by one", "work pulling, empty jobs on 4 workers"]
PEERS = [
    "core NATS, 256 messages per publish",
    "core NATS, a publish per message",
    "JetStream in memory",
    "JetStream on file storage",
]
LEFT, BAR, ROW, TOP = 290, 400, 28, 44


def bar(figure: Figure, row: int, scale: float) -> str:
    y = TOP + row * ROW
    low, high = (LEFT + figure["samples"][end] * scale for end in (0, -1))
    colour = "#1f6feb" if figure["name"] in OURS else "#9aa4af"
    return (
        f'<text x="{LEFT - 10}" y="{y + 14}" text-anchor="end">{escape(figure["name"])}</text>'
        f'<rect x="{LEFT}" y="{y}" width="{figure["median"] * scale:.1f}" height="19" fill="{colour}"/>'
        f'<path d="M{low:.1f} {y + 9.5}H{high:.1f}" stroke="#1f2328"/>'
        f'<text x="{high + 8:.1f}" y="{y + 14}">{figure["median"] / 1e6:.2f}</text>'
    )


def main() -> None:
    figures: list[Figure] = [f for f in json.load(sys.stdin)["figures"] if f["name"] in OURS + PEERS]
    figures.sort(key=lambda figure: -figure["median"])
    scale = BAR / max(figure["samples"][-1] for figure in figures)
    size = f'width="{LEFT + BAR + 60}" height="{TOP + len(figures) * ROW + 8}"'
    print(f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13" fill="#1f2328">')
    print(f'<rect {size} fill="#fff"/>')
    print('<text x="12" y="24" font-weight="bold">Millions of 128-byte messages a second: median and range. ackline is blue.</text>')
    for row, figure in enumerate(figures):
        print(bar(figure, row, scale))
    print("</svg>")


if __name__ == "__main__":
    main()
