"""Draw the picture of docs/glossary.md. usage: glossary_figure.py FILE"""

from __future__ import annotations

import sys
from itertools import product
from typing import Any

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

SIDE, DOMAIN, BLOCK, MARGIN = 32, 4, 8, 4
BLUE, ORANGE, GREEN, PURPLE = "#0072b2", "#d55e00", "#009e73", "#882255"


def outline(axes: Any, name: str, colour: str, box: tuple[float, float, float, float], height: float) -> None:
    """A rectangle of sites, and its name beside the lattice."""
    x, y, width, tall = box
    axes.add_patch(Rectangle((x - 0.5, y - 0.5), width, tall, fill=False, edgecolor=colour, linewidth=2.2))
    arrow = {"arrowstyle": "-", "color": colour}
    axes.annotate(name, (x + width - 0.5, height), (SIDE + 1, height), color=colour, va="center", arrowprops=arrow)


def shade(axes: Any, x: int, y: int, side: int) -> None:
    """The domains of an active square."""
    for i, j in product(range(0, side, DOMAIN), repeat=2):
        axes.add_patch(Rectangle((x + i - 0.3, y + j - 0.3), DOMAIN - 0.4, DOMAIN - 0.4, color="#fbe3b5", zorder=0))


def main() -> None:
    figure = Figure(figsize=(10.5, 4.6), layout="constrained")
    five_level, sweep = figure.subplots(1, 2)
    for axes, title in ((five_level, "A five-level step on two ranks"), (sweep, "A sweep on 2×2 tiles")):
        axes.scatter(*zip(*product(range(SIDE), repeat=2), strict=True), s=2, color="0.45")
        axes.set(title=title, aspect="equal", xlim=(-1, SIDE + 7), ylim=(-1, SIDE))
        axes.axis("off")
    for x, y in product((0, SIDE // 2), repeat=2):
        shade(five_level, x, y, BLOCK)
        shade(sweep, x, y, SIDE // 2 - MARGIN)
    outline(five_level, "patch", PURPLE, (0, 0, SIDE, SIDE // 2), 3.5)
    outline(five_level, "cell", GREEN, (16, 16, 2 * BLOCK, 2 * BLOCK), 28.5)
    outline(five_level, "block", BLUE, (16, 16, BLOCK, BLOCK), 21.5)
    outline(five_level, "domain", ORANGE, (20, 16, DOMAIN, DOMAIN), 17.5)
    outline(five_level, "site", "black", (28, 10, 1, 1), 10)
    outline(sweep, "frame", GREEN, (16 - MARGIN, 16 - MARGIN, 16 + MARGIN, 16 + MARGIN), 25.5)
    outline(sweep, "tile", PURPLE, (0, 0, 16, 16), 5.5)
    outline(sweep, "domain", ORANGE, (24, 16, DOMAIN, DOMAIN), 17.5)
    figure.supxlabel("Shaded domains are updated. The rest is frozen until a random shift moves it.", fontsize=10)
    figure.savefig(sys.argv[1], dpi=110)


if __name__ == "__main__":
    main()
