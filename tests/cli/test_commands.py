import contextlib
import os
import pty
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from helpers import ON_THIS_MACHINE, ROOT, SHORT, assert_refused, flags, history, require

import flowgc_mpi


def test_a_run_logs_plain_lines_and_ends_with_a_summary(flowgc, tmp_path):
    result = flowgc("run", *flags(SHORT), "--out", tmp_path / "my run é")
    assert result.status == 0 and "\r" not in result.err and "device: cpu" in result.err
    assert re.search(r"step 12/12  Q +[+-]\d+  acceptance( \d\.\d\d){4}  00:00 left", result.err)
    assert all(word in result.out for word in ("plaquette", "⟨Q²⟩", "level4"))
    assert history(tmp_path / "my run é")["step"].tolist() == list(range(1, 13))
    found = flowgc("analyze", tmp_path / "my run é", "--json").json
    assert all(
        {"value", "error", "tau_int"} <= found[name].keys() for name in ("plaquette", "charge", "charge_squared")
    )
    assert all(0 < found["acceptance"][f"level{level}"] <= 1 for level in range(1, 5))


@pytest.mark.parametrize("launcher", [[], ["mpiexec", "-n", "2"]], ids=["alone", "mpiexec"])
def test_a_terminal_gets_a_bar_while_the_run_goes_on(tmp_path, launcher):
    ours, theirs = pty.openpty()
    values = SHORT | {"size": 16, "steps": 10**7, "save_every": 0, "max_time": 300, "out": tmp_path}
    command, shown = [*launcher, sys.executable, "-m", "flowgc_mpi", "run", *flags(values)], b""
    with subprocess.Popen(
        command, stderr=theirs, stdout=subprocess.DEVNULL, stdin=subprocess.DEVNULL, env=os.environ | ON_THIS_MACHINE
    ) as job:
        os.close(theirs)
        while shown.count(b"\r  0%|") < 3:
            shown += os.read(ours, 1 << 16)
        (tmp_path / "STOP").touch()
        with contextlib.suppress(OSError):
            while os.read(ours, 1 << 16):
                pass
    os.close(ours)
    assert job.returncode == 0 and not (tmp_path / "STOP").exists()


def test_init_writes_the_checkouts_files_and_keeps_the_users(flowgc, tmp_path):
    folder = tmp_path / "my $(study)"
    assert flowgc("init", folder).status == 0
    for source in (*ROOT.glob("jobs/*"), *ROOT.glob("examples/*.py")):
        assert (folder / source.relative_to(ROOT)).read_bytes() == source.read_bytes()
    script = 'source "$1/jobs/installation.sh" && "${flowgc[@]}" --version'
    assert flowgc_mpi.__version__ in subprocess.check_output(["bash", "-c", script, "bash", folder], text=True)
    (folder / "jobs/cpu.sbatch").write_text("mine")
    assert "jobs/cpu.sbatch" in flowgc("init", folder).out and (folder / "jobs/cpu.sbatch").read_text() == "mine"


def test_the_plan_matches_the_papers_measurement(flowgc):
    found = flowgc("plan", "--size", 128, "--beta", 6, "--m-ps", 0.1649, "--json").json
    (sixteen,) = (row for row in found["blocks"] if row["block"] == 16)
    assert sixteen["acceptance"] == pytest.approx(0.9235, abs=0.01) and found["recommended_block"] == 16
    assert "--block 32" in flowgc("plan", "--size", 512, "--beta", 6, "--m-ps", 0.1649).out
    assert (
        "--algorithm sweep --domain 8 --tiles"
        in flowgc("plan", "--size", 512, "--beta", 8.45, "--m0", 0, "--ranks", 16).out
    )
    assert_refused(flowgc("plan", "--size", 20, "--beta", 6), "--m-ps or --m0")


@pytest.mark.parametrize(
    "arguments", [(), ("run",), ("analyze", "absent"), ("verify", "absent"), ("train",), ("walk",)], ids=str
)
def test_a_command_without_what_it_needs_is_refused(flowgc, arguments):
    assert_refused(flowgc(*arguments))


def test_the_public_names_have_docstrings_for_the_manual():
    assert all("Example:" in getattr(flowgc_mpi, name).__doc__ for name in flowgc_mpi.__all__)


def test_imports_point_down_the_layers():
    table = (ROOT / "docs/development.md").read_text().partition("## Layout")[2]
    layers = [re.findall(r"`(\w+)", row.split("|")[1]) for row in table.splitlines() if row.startswith("| `")]
    depth = {name: number for number, names in enumerate(layers) for name in names}
    for path in (ROOT / "flowgc_mpi").glob("*/*.py"):
        imported = re.findall(r"from flowgc_mpi\.(\w+)", path.read_text())
        assert all(depth.get(name, 99) >= depth[path.parent.name] for name in imported), path


@pytest.mark.slow
def test_the_package_works_when_installed_from_git(tmp_path):
    """pip builds a wheel from the URL. It runs on this environment's libraries, without the editable install."""
    require(shutil.which("git"), "git")
    source, target = tmp_path / "source", tmp_path / "target"
    shutil.copytree(ROOT / "flowgc_mpi", source / "flowgc_mpi", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    for step in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "test"],
    ):
        subprocess.run(["git", *step], cwd=source, check=True, capture_output=True)
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "-q",
        "--no-deps",
        "--target",
        target,
        f"flowgc_mpi @ git+file://localhost{source}",
    ]
    subprocess.run(install, check=True)
    values = SHORT | {"size": 16, "domain": 8, "block": 8, "beta": 3, "flow": "coupling", "thermalize": 0, "steps": 2}
    env = os.environ | {"PYTHONPATH": f"{target}{os.pathsep}{sysconfig.get_path('purelib')}"}
    # Numba knows its cache by the time of the source, so with both copied nothing has to be compiled.
    shutil.copytree(
        ROOT / "flowgc_mpi",
        target / "flowgc_mpi",
        dirs_exist_ok=True,
        ignore=lambda folder, names: [
            name for name in names if not (Path(folder, name).is_dir() or name.endswith((".nbi", ".nbc")))
        ],
    )
    for path in target.glob("flowgc_mpi/*/*.py"):
        shutil.copystat(ROOT / path.relative_to(target), path)
    subprocess.run(
        [sys.executable, "-S", target / "bin/flowgc", "run", *flags(values)], env=env, cwd=tmp_path, check=True
    )
    assert len(history(next((tmp_path / "runs").iterdir()))["step"]) == 2
    assert (target / "flowgc_mpi/backend/kernels/program.cu").is_file() and (
        target / "flowgc_mpi/starter/jobs/cpu.sbatch"
    ).is_file()
