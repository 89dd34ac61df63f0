"""Compile the CUDA kernels with NVRTC, which needs no GPU, and print their registers and spills as a table."""

from __future__ import annotations

import re

from cupy.cuda import nvrtc

from flowgc_mpi.backend.cuda import NVRTC_OPTIONS, kernel_source


def main() -> None:
    print("NVRTC {}.{}\n".format(*nvrtc.getVersion()))
    print("| Kernel | Target | Registers | Spilled bytes | Stack bytes |\n|---|---|---|---|---|")
    for target in ("sm_80", "sm_90"):
        program = nvrtc.createProgram(kernel_source(), "flowgc.cu", [], [])
        try:
            nvrtc.compileProgram(program, [*NVRTC_OPTIONS, f"--gpu-architecture={target}", "--ptxas-options=-v"])
        except nvrtc.NVRTCError:
            raise SystemExit(nvrtc.getProgramLog(program)) from None
        if not nvrtc.getCUBIN(program):
            raise SystemExit(f"NVRTC made no code for {target}")
        pattern = r"entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers"
        for name, stack, spilled, registers in sorted(re.findall(pattern, nvrtc.getProgramLog(program), re.DOTALL)):
            print(f"| `{name}` | {target} | {registers} | {spilled} | {stack} |")


if __name__ == "__main__":
    main()
