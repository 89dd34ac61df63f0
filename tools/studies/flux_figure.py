"""Draw the flux of a master field, for docs/large.md. usage: flux_figure.py FIELD FILE"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy.ndimage import gaussian_filter

import flowgc_mpi
from flowgc_mpi.views.plots import save_figure

SMALL = 128  # the side of the paper's lattice


def main() -> None:
    time, space = flowgc_mpi.load_links(sys.argv[1])
    flux = np.angle(np.exp(1j * (time + np.roll(space, -1, 0) - np.roll(time, -1, 1) - space)))
    figure = Figure(figsize=(8, 4), layout="constrained")
    panels, colours = figure.subplots(1, 2), colormaps["RdBu_r"].resampled(11)
    for axes, side in zip(panels, (len(flux), SMALL), strict=True):
        width = side / 100
        shown = gaussian_filter(flux[:side, :side], width, mode="wrap")
        limit = 3 * shown.std()
        axes.imshow(shown, cmap=colours, interpolation="nearest", vmin=-limit, vmax=limit, origin="lower")
        axes.set_title(f"{side}² sites, smoothed over {width:.0f}")
    panels[0].add_patch(Rectangle((0, 0), SMALL, SMALL, fill=False, linewidth=1.5))
    save_figure(figure, Path(sys.argv[2]))


if __name__ == "__main__":
    main()
