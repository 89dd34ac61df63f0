"""Trained flows as safetensors files: plain arrays, with a JSON description and a checksum in the header."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
from torch import Tensor

from flowgc_mpi.errors import DamagedFileError, InputError
from flowgc_mpi.flows.coupling import Architecture, CouplingFlow
from flowgc_mpi.version import VERSION

MODEL_FORMAT = 1
SHIPPED = Path(__file__).parent / "models"


def _checksum(description: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(description.encode())
    for name, values in sorted(tensors.items()):
        digest.update(f"{name}{tuple(values.shape)}".encode() + values.numpy().tobytes())
    return digest.hexdigest()


def pack(tensors: dict[str, Tensor], description: dict[str, Any]) -> bytes:
    tensors = {name: values.detach().cpu().contiguous() for name, values in tensors.items()}
    text = json.dumps({"format_version": MODEL_FORMAT, "version": VERSION, **description})
    return safetensors.torch.save(tensors, {"flowgc": text, "checksum": _checksum(text, tensors)})


def unpack(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and the description of a file that `pack` made."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        description = json.loads(header["flowgc"])
        if description["format_version"] > MODEL_FORMAT:
            raise InputError(f"{path} has model format {description['format_version']}; upgrade flowgc_mpi to read it")
        intact = header["checksum"] == _checksum(header["flowgc"], tensors)
    except (safetensors.SafetensorError, OSError, KeyError, ValueError, TypeError) as error:
        raise DamagedFileError(f"{path} is damaged, or was not written by flowgc train ({error})") from None
    if not intact:
        raise DamagedFileError(f"{path} is damaged: it does not match its checksum")
    return tensors, description


class Model(NamedTuple):
    flow: CouplingFlow
    description: dict[str, Any]


def pack_model(flow: CouplingFlow, notes: dict[str, Any]) -> bytes:
    return pack(flow.state_dict(), {"architecture": asdict(flow.architecture), "beta": flow.beta, **notes})


def load_model(path: Path, domain: int) -> Model:
    tensors, description = unpack(path)
    if "architecture" not in description:
        raise InputError(f"{path} holds an unfinished training, not a model; run flowgc train again to finish it")
    stored = description["architecture"]
    architecture = Architecture(**(stored | {"hidden": tuple(stored["hidden"])}))
    if architecture.domain != domain:
        raise InputError(f"{path} is a model for domain = {architecture.domain}, not for domain = {domain}")
    flow = CouplingFlow(architecture, description["beta"])
    flow.load_state_dict(tensors)
    return Model(flow, description)
