"""What defines a Markov chain. Two jobs work on the same chain if their definitions are equal."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from flowgc_mpi.fermions.base import Fermions
from flowgc_mpi.fermions.select import record_of, recorded
from flowgc_mpi.fermions.wilson import WILSON
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.theory import Quarks, Theory, as_tuple

_PER_REPLICA = ("seed", "thermalize", "start", "index", "time_axis")


class UpdateRecord(NamedTuple):
    """What a user's update is known by: the fingerprint of its code, and its proposals for some test fields."""

    name: str
    code: str
    values: list[list[float]] | None  # None if it fails on them, or gives them in no repeatable way


@dataclass(frozen=True, kw_only=True)
class ChainDefinition:
    """The physics of a chain, its algorithm and its seed. Imported fields have a definition too."""

    size: Pair
    beta: float
    m0: float | tuple[float, ...] | None
    flavours: int | tuple[int, ...] = 2
    fermions: Fermions = WILSON
    algorithm: str
    seed: int | None
    log_q: str | None = None  # a hash of the ln q of a flow's samples
    options: Mapping[str, Any] = field(default_factory=dict)  # the other parameters that define it, as JSON values

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> ChainDefinition:
        """The definition in the `parameters` of a run's files."""
        names = ("size", "beta", "m0", "flavours", "algorithm", "seed", "log_q")
        known: dict[str, Any] = {"m0": None} | {name: values[name] for name in names if name in values}
        known = {name: tuple(value) if isinstance(value, list) else value for name, value in known.items()}
        options = {name: value for name, value in values.items() if name not in (*names, "fermions", "mu")}
        return cls(**known, fermions=recorded(values), options=options)

    def to_json(self) -> dict[str, Any]:
        """The inverse of `from_json`. Two Wilson flavours, and the lack of ln q, go without saying."""
        values = {"size": self.size, "beta": self.beta, "m0": self.m0, "algorithm": self.algorithm, "seed": self.seed}
        values |= {**self.options, **({} if self.flavours == 2 else {"flavours": self.flavours})}
        values |= record_of(self.fermions) | ({} if self.log_q is None else {"log_q": self.log_q})
        return json.loads(json.dumps(values))

    def with_seed(self, seed: int | None) -> ChainDefinition:
        return replace(self, seed=seed)

    @property
    def updates(self) -> list[UpdateRecord]:
        return [UpdateRecord(**record) for record in self.options.get("update", ())]

    def with_updates(self, updates: Sequence[UpdateRecord]) -> ChainDefinition:
        return replace(self, options={**self.options, "update": [record._asdict() for record in updates]})

    @property
    def ensemble(self) -> str:
        """A text that is equal for the replicas of one ensemble."""
        return json.dumps(
            {name: value for name, value in self.to_json().items() if name not in _PER_REPLICA}, sort_keys=True
        )

    @cached_property
    def theory(self) -> Theory:
        return Theory.of(self.beta, self.m0, self.flavours, self.fermions)

    @cached_property
    def quarks(self) -> Quarks:
        """The quarks with which the run measures: those of its sea, or the valence mass of a quenched run."""
        return Quarks(self.theory.masses or as_tuple(self.m0), fermions=self.fermions)

    @property
    def is_imported(self) -> bool:
        return self.algorithm == "imported"

    @property
    def is_sampled(self) -> bool:
        """Whether the fields are independent samples of a flow, with weights, and not a Markov chain."""
        return self.log_q is not None
