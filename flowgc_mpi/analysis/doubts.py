"""Reasons not to trust an estimate. docs/warnings.md says what to do about each."""

from __future__ import annotations

from collections.abc import Collection
from enum import Enum
from typing import NamedTuple

from flowgc_mpi.analysis.estimates import Estimate, Key


class DoubtKind(Enum):
    """A kind of doubt. Its name in small letters goes into the JSON, and its value explains it."""

    EQUATIONS_OF_MOTION = "the fields are not those of the stated theory in equilibrium"
    INEXACT_DETERMINANT = "the squares are too small for the mass"
    SMALL_WINDOWS = "the windows are too small for the mass"
    FROZEN_CHARGE = "the charge hardly ever changes"
    SHORT_RUN = "there are too few independent fields"
    REPLICAS_DISAGREE = "the replicas differ by more than their errors"
    REPLICAS_LEFT_OUT = "some replicas have no steps"
    LATE_CORRELATION = "the chain is correlated at a lag that the errors do not reach"
    ROUTES_DISAGREE = "its plain value is another"
    DRIFT = "the chain may not be thermalised"
    EDITED_UPDATE = "the update was edited during the run"
    HEAVY_WEIGHTS = "a few importance weights dominate"
    SMALL_WEIGHT = "it is divided by a mean weight that is poorly known"
    SHORT_ORBITS = "what the orbits leave out at their ends may matter"
    HEAVY_TAILS = "a few fields carry its variance"
    POOR_FIT = "its fit does not describe the data"
    EXCITED_STATES = "its fit starts so early that excited states may matter"
    MISSED_STATES = "its operators may miss a state below it, or mix two"
    SMALL_VOLUME = "the lattice is too small for this state"
    PARTIALLY_QUENCHED = "its quarks are not those of the sea, so it is no energy of any theory"
    OTHER_QUARKS = "it was measured with other quarks than its name says"
    VALUES_LEFT_OUT = "some of its values are not used"
    WEAK_SIGNAL = "its correlator is close to the noise"
    RARE_CHARGES = "it rests on a charge that was rarely seen"
    RARE_EVENTS = "it rests on the few fields on which it had another value"

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


class Doubt(NamedTuple):
    """A reason not to trust the estimates of these `keys`, or any estimate if that is None.

    `text` is its warning. A doubt about a minor entry, such as a rare sector, has none.
    """

    kind: DoubtKind
    text: str
    keys: Collection[Key] | None = None

    @property
    def is_warning(self) -> bool:
        is_minor = self.keys and all(key.is_minor for key in self.keys) and self.kind != DoubtKind.SMALL_WEIGHT
        return bool(self.text) and not is_minor

    def concerns(self, estimate: Estimate) -> bool:
        if self.keys is None:  # errors from translations do not need a long chain
            return not (estimate.from_translations and self.kind in (DoubtKind.SHORT_RUN, DoubtKind.FROZEN_CHARGE))
        return any(key in self.keys for key in estimate.shared_keys)
