"""The names of the files in a chain's folder."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from flowgc_mpi.errors import InputError
from flowgc_mpi.storage import atomic
from flowgc_mpi.storage.history import History, read_history


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def history(self) -> Path:
        return self.path / "history.h5"

    @property
    def checkpoint(self) -> Path:
        return self.path / "checkpoint.h5"

    @property
    def measurements(self) -> Path:
        return self.path / "measurements.h5"

    @property
    def witness(self) -> Path:
        """A field on which users' observables were measured, and which is not among the saved ones."""
        return self.path / "witness.h5"

    @property
    def number(self) -> int:
        """The number of the replica."""
        match = re.fullmatch(r"replica(\d+)", self.path.name)
        return int(match[1]) if match else 0

    @property
    def stop_file(self) -> Path:
        return self.path / "STOP"

    @property
    def faster_device(self) -> Path:
        """The choice of `--device auto`, if the run began where it had a GPU to time."""
        return self.path / "device.txt"

    def config(self, step: int) -> Path:
        return self.path / "configs" / f"cfg_{step:08d}.h5"

    def configs(self) -> dict[int, Path]:
        """The files of single fields, by the step in their names."""
        paths = (path for path in (self.path / "configs").glob("cfg_*.h5") if path.stem[4:].isdecimal())
        return dict(sorted((int(path.stem[4:]), path) for path in paths))

    def pack(self, first_step: int) -> Path:
        return self.path / "configs" / f"pack_{first_step:08d}.h5"

    def packs(self) -> list[Path]:
        return sorted((self.path / "configs").glob("pack_*.h5"))

    @property
    def has_history(self) -> bool:
        return bool(atomic.versions_of(self.history))

    def read_history(self) -> History:
        if not self.path.is_dir():
            raise InputError(f"{self.path}: no such folder")
        if versions := atomic.versions_of(self.history):
            return read_history(versions[0])
        raise InputError(f"{self.path} holds no run: it has no {self.history.name}")

    def tidy(self) -> None:
        """Make the folders, and remove what a killed job left half written. The caller holds the run's lock."""
        configs = self.config(0).parent
        with atomic.writing(configs):
            configs.mkdir(parents=True, exist_ok=True)
        for pattern in ("history.*", "checkpoint.*", "witness.*"):
            atomic.remove_partials(self.path, pattern)
        atomic.remove_partials(configs, "*")


def set_aside(path: Path) -> Path:
    """Rename a damaged file, so that it neither is lost nor takes the place of the good previous one."""
    names = (path.with_suffix(f".damaged{number or ''}{path.suffix}") for number in range(10**6))
    with atomic.writing(path):
        return path.replace(next(name for name in names if not name.exists()))
