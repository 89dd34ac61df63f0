"""Compile the CUDA kernels for the host, and launch them on NumPy arrays."""

import ctypes
import os
import re
import struct
import subprocess
from pathlib import Path

import numpy as np

from flowgc_mpi.backend.cuda import kernel_source

KINDS = {np.int32: "i", np.float64: "d", np.ndarray: "p"}


def compile_for_host(folder, sanitize=False, source=None, count=False):
    source = source or kernel_source()
    (folder / "kernels.cu").write_text(source)
    names = re.findall(r"__global__ void (?:__launch_bounds__\S+ )?(\w+)", source)
    (folder / "calls.h").write_text("".join(f"KERNEL({name})\n" for name in names))
    mode = ["-DREPLAY", "-g", "-fsanitize=address"] if sanitize else ["-shared", "-fPIC", *["-DCOUNT"] * count]
    command = [
        "g++",
        "-std=c++17",
        "-O1",
        "-fcf-protection=none",
        "-ffp-contract=off",
        *mode,
        "-I",
        folder,
        Path(__file__).with_name("host_launcher.cpp"),
    ]
    subprocess.run([*command, "-o", folder / "launcher"], check=True)
    return folder / "launcher"


def _description(name, grid, block, descending, arguments, shared):
    shape = np.array([*(*grid, 1)[:2], *(*block, 1)[:2], descending, shared], np.uint32)
    return name.encode(), shape, "".join(KINDS[type(value)] for value in arguments).encode()


class Library:
    def __init__(self, path, descending=False):
        self.library, self.descending = ctypes.CDLL(str(path)), descending

    def __call__(self, name, grid, block, arguments, shared):
        name, shape, kinds = _description(name, grid, block, self.descending, arguments, shared)
        cells = [np.array(value.ctypes.data if isinstance(value, np.ndarray) else value) for value in arguments]
        pointers = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        assert self.library.launch(name, ctypes.c_void_p(shape.ctypes.data), kinds, pointers) == 0, "a bad launch"

    @property
    def serial_iterations(self):
        """Those of the last launch, if the library was compiled to count them."""
        return ctypes.c_longlong.in_dll(self.library, "serial_iterations").value


class Sanitized:
    """A context in which launches go to a program that AddressSanitizer watches."""

    def __init__(self, path):
        self.log = path.with_name("report")
        env = os.environ | {"ASAN_OPTIONS": f"detect_leaks=0:log_path={self.log}"}
        self.process = subprocess.Popen([path], stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=env)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.communicate()

    def __call__(self, name, grid, block, arguments, shared):
        name, shape, kinds = _description(name, grid, block, False, arguments, shared)
        sent = [value.tobytes() for value in arguments]
        for item in (name + b"\0", shape.tobytes(), kinds + b"\0", *sent):
            self.process.stdin.write(struct.pack("q", len(item)) + item)
        self.process.stdin.flush()
        for value, before in zip(arguments, sent, strict=True):
            after = self.process.stdout.read(len(before))
            assert len(after) == len(before), "".join(path.read_text() for path in self.log.parent.glob("report*"))
            if after != before:
                value[...] = np.frombuffer(after, value.dtype).reshape(value.shape)
