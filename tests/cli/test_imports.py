"""What a command must not load. The benchmark has the times."""

import pytest
from helpers import launch


def loaded_by(*arguments):
    result = launch(*arguments, program=("-X", "importtime", "-m", "flowgc_mpi"))
    lines = [line for line in result.err.splitlines() if line.startswith("import time:")]
    return result.status, {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}


@pytest.mark.parametrize(
    ("arguments", "status"),
    [(["--help"], 0), (["run", "--help"], 0), (["train", "-h"], 0), (["run", "--sise", 8], 2), (["anlyze"], 2)],
    ids=str,
)
def test_help_and_mistyped_words_need_no_numpy(arguments, status):
    ended, loaded = loaded_by(*arguments)
    assert ended == status and "argparse" in loaded and "numpy" not in loaded


def test_a_short_run_and_its_continuation_need_no_torch_and_no_pyerrors(tmp_path):
    for steps in (1, 2):
        physics = ("--size", 32, "--beta", 3, "--m0", 0.1, "--device", "cpu")
        status, loaded = loaded_by("run", *physics, "--thermalize", 1, "--steps", steps, "--out", tmp_path)
        assert status == 0 and "numba" in loaded and not loaded & {"torch", "pyerrors", "matplotlib"}
