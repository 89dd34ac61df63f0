"""Wilson loops and the Polyakov loop."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flowgc_mpi.analysis.estimates import Quantity
from flowgc_mpi.analysis.section import Section

WILSON_LOOP = Quantity("wilson_loop", path=("wilson_loops",))
POLYAKOV_LOOP = Quantity("polyakov_loop", "Polyakov loop", 70, is_compared=True)
_SHOWN = replace(WILSON_LOOP, label="Wilson loop", row=90, is_compared=True)


def loops(section: Section) -> None:
    if data := section.measured("wilson_loops"):
        for t, r in np.ndindex((each := data.table["wilson_loops"]).shape[1:]):
            size = f"{t + 1}x{r + 1}"
            section.report(_SHOWN if size in ("2x2", "4x4") else WILSON_LOOP, data.mean(each[:, t, r]), size)
    if data := section.measured("polyakov_loop"):
        section.report_each(POLYAKOV_LOOP, data.table["polyakov_loop"], data.mean)
