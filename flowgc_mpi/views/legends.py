"""The colours that all panels of a plot share, and the text of their legends."""

from __future__ import annotations

from typing import Any

from flowgc_mpi.analysis.estimates import Estimate
from flowgc_mpi.analysis.section import Analysis, Section


def coloured_sections(analyses: list[Analysis]) -> list[tuple[Section, str]]:
    """The sea and the valence quarks of each ensemble, with a colour. The n-th ensemble's sea has the n-th colour."""
    seas = [analysis.sections[0] for analysis in analyses]
    valence = [section for analysis in analyses for section in analysis.sections if section.scope.valence]
    return [(section, f"C{number}") for number, section in enumerate(seas + valence)]


def as_text(name: str) -> str:
    """The name of a user's folder or file is not a formula."""
    return name.replace("$", r"\$")


def marked(section: Section, estimate: Estimate) -> str:
    return f"{estimate}{' !' if section.analysis.doubts_about(estimate.key) else ''}"


def point(axes: Any, x: float, y: float, error: float | None, colour: str, is_in_doubt: bool) -> None:
    """Draw one estimate. The panel's title explains an open point."""
    axes.errorbar(x, y, error, fmt="o", ms=5, lw=1, color=colour, mfc="white" if is_in_doubt else None)
    if is_in_doubt:
        axes.set_title("open points are in doubt", fontsize="medium")
