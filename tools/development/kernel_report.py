"""Compile the CUDA kernels with NVRTC, which needs no GPU, and print what each takes of a device, as a table."""

from __future__ import annotations

import re
import subprocess
import tempfile
from importlib.metadata import files

from cupy.cuda import nvrtc

from flowgc_mpi.backend.cuda import NVRTC_OPTIONS, kernel_source


def shared_accesses(cubin: bytes) -> dict[str, int]:
    """The instructions of each kernel that load from or store to shared memory, by the disassembly."""
    tool = next(file.locate() for file in files("nvidia-cuda-nvdisasm") or () if file.name == "nvdisasm")
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin + b"\0")  # CuPy takes the last byte for the end of a string, and drops it
        file.flush()
        listing = subprocess.run([str(tool), "--print-code", file.name], capture_output=True, text=True, check=True)
    _, *parts = re.split(r"^\.text\.(\w+):$", listing.stdout, flags=re.MULTILINE)
    return {name: len(re.findall(r"\b(?:LDS|STS)\b", code)) for name, code in zip(parts[::2], parts[1::2], strict=True)}


def main() -> None:
    print("NVRTC {}.{}\n".format(*nvrtc.getVersion()))
    print("| Kernel | Target | Registers | Spilled bytes | Stack bytes | Shared loads and stores |")
    print("|---|---|---|---|---|---|")
    for target in ("sm_80", "sm_90"):
        program = nvrtc.createProgram(kernel_source(), "flowgc.cu", [], [])
        try:
            nvrtc.compileProgram(program, [*NVRTC_OPTIONS, f"--gpu-architecture={target}", "--ptxas-options=-v"])
        except nvrtc.NVRTCError:
            raise SystemExit(nvrtc.getProgramLog(program)) from None
        if not (cubin := nvrtc.getCUBIN(program)):
            raise SystemExit(f"NVRTC made no code for {target}")
        shared = shared_accesses(cubin)
        pattern = r"entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers"
        for name, stack, spilled, registers in sorted(re.findall(pattern, nvrtc.getProgramLog(program), re.DOTALL)):
            print(f"| `{name}` | {target} | {registers} | {spilled} | {stack} | {shared[name]} |")


if __name__ == "__main__":
    main()
