"""The parameters of a flow's training."""

from __future__ import annotations

import json
import shlex
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from flowgc_mpi.errors import InputError
from flowgc_mpi.parameters import options as o
from flowgc_mpi.parameters.declared import BETA, DEVICES, DOMAIN
from flowgc_mpi.parameters.options import Recorded, job_option, option


@o.documented
@dataclass(frozen=True, kw_only=True)
class TrainingParameters:
    """The parameters of `train`, checked on construction.

    Args:
        **options

    Example:
        >>> parameters = flowgc_mpi.TrainingParameters(beta=6.28, domain=8, out="model.safetensors")
    """

    beta: float = option(BETA, None, "B", "the coupling of level 1, about the ensemble's β + 0.14·Nf")
    out: str = job_option(o.text, None, "FILE", "the model file to write")
    domain: int = option(DOMAIN, 8, "l", "the side of the domain")
    layers: int = option(o.integer(1, 1024), 16, "N", "coupling layers")
    hidden: tuple[int, ...] = option(
        o.several(o.integer(1, 1024), range(1, 9), "one to eight widths, such as 8,8"), (8, 8), "N,N", "hidden channels"
    )
    kernel: int = option(o.integer(1, 7), 3, "N", "the odd side of the convolutions")
    knots: int = option(o.integer(4, 1024), 48, "N", "the knots of each spline; take about 16·√β")
    masks: str = option(o.choice("standard", "diagonal"), "standard", "NAME", "standard or diagonal")
    start: str = option(
        o.text, "guided", "START", "guided, identity, or a model file, whose architecture is then taken"
    )
    periodic_eras: int = option(o.integer(0), 2, "N", "eras on the periodic lattice")
    eras: int = option(o.integer(0), 10, "N", "eras inside frozen boundaries")
    epochs: int = option(o.integer(1), 100, "N", "gradient steps in an era")
    batch: int = option(o.integer(1, 2**20), 128, "N", "draws in a gradient step, over all ranks")
    learning_rate: float = option(o.real(0), 5e-3, "RATE", "the peak of Adam's learning rate")
    seed: int = option(o.integer(0, 2**63 - 1), 0, "N", "the seed of the weights and the draws")
    max_time: float | None = job_option(
        o.duration, None, "TIME", "stop with a checkpoint after 90 (seconds), 30m, 12h, …"
    )
    checkpoint_every: float = job_option(o.duration, 60.0, "TIME", "the time between checkpoints")
    device: str = job_option(DEVICES, "auto", "NAME", "auto, cpu or cuda")
    threads: int = job_option(o.integer(1), 1, "N", "threads a rank, at most its share of the cores")

    def __post_init__(self) -> None:
        o.convert_fields(self)
        if self.beta is None or self.out is None:
            raise InputError("training needs --beta and --out")
        if self.kernel % 2 == 0 or self.kernel > self.domain:
            raise InputError(f"kernel must be odd and at most the domain, not {self.kernel}")
        if self.periodic_eras + self.eras == 0:
            raise InputError("training needs at least one era")

    def definition(self) -> dict[str, Any]:
        names = [item.name for item in fields(self) if item.metadata["recorded"] is not Recorded.NEVER]
        values = {name: getattr(self, name) for name in names}
        return json.loads(json.dumps(values | {"start": Path(self.start).name}))

    def command(self) -> str:
        words = ["flowgc", "train"]
        for name, value in (self.definition() | {"out": Path(self.out).name}).items():
            words += [o.flag(name), ",".join(map(str, value)) if isinstance(value, list) else str(value)]
        return shlex.join(words)
