"""The records that a chain's steps and its tuning make. They are dictionaries, since files and users take them so."""

from __future__ import annotations

from typing import NamedTuple, NotRequired, TypedDict


class StepRow(TypedDict):
    """One step of one replica. docs/files.md describes the columns.

    Each Metropolis test adds three more keys: `acceptance_TEST`, `delta_TEST` and `delta_squared_TEST`.
    """

    step: int
    plaquette: float
    charge: int
    log_det: float
    sign: int
    accepted: bool
    seconds: NotRequired[float]
    cores: NotRequired[int]
    polyakov: NotRequired[float]  # on a short lattice
    log_dets: NotRequired[list[float]]  # with several operators
    signs: NotRequired[list[int]]
    determinant_error: NotRequired[float]  # with squares
    advised_square: NotRequired[int]
    replica: NotRequired[int]  # with replicas; these two are not stored
    mean_step: NotRequired[float]


class TunedSettings(TypedDict, total=False):
    """What the thermalisation has tuned. A chain has the keys of its own tuners."""

    c11: float
    c21: float
    c22: float
    c31: float
    c32: float
    c33: float
    md_steps: int
    instanton_variance: float
    square: int
    update_edited_after: int  # the step after which the chain went on with an edited update


class TuningStatistics(TypedDict, total=False):
    """What the tuners have collected for further tuning."""

    regressions: list[list[list[float]]]
    energy_errors: list[float]
    instanton_sums: list[float]
    square_check: tuple[float, int]  # the latest error, and the side that is advised


class Tuning(NamedTuple):
    settings: TunedSettings
    statistics: TuningStatistics
