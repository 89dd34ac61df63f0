"""A kernel works, with one warning, whatever has happened to its cache."""

import errno
import runpy

import pytest
from numba.core import caching, codegen, config

from flowgc_mpi.backend import compiled

SOURCE = """
from flowgc_mpi.backend.compiled import kernel
double, triple = kernel()(lambda x: 2 * x), kernel()(lambda x, y: 3 * x)
"""


@pytest.fixture
def use(tmp_path, monkeypatch, caplog):
    (tmp_path / "kernels.py").write_text(SOURCE)
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "cache"))

    def warnings():
        """Of a process that runs both kernels."""
        monkeypatch.setattr(compiled, "_troubles", [])
        caplog.clear()
        kernels = runpy.run_path(str(tmp_path / "kernels.py"), run_name="builtins")
        assert (kernels["double"](2), kernels["triple"](2, 0)) == (4, 6)
        return [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]

    return warnings


@pytest.mark.parametrize(("pattern", "content"), [("*.nbi", b""), ("*.nbc", b""), ("*.nb?", b"garbled")])
def test_a_damaged_cache_is_mended(use, tmp_path, pattern, content):
    assert use() == []
    for path in (tmp_path / "cache").rglob(pattern):
        path.write_bytes(content)
    assert len(use()) == 1 and use() == []


def test_the_wait_for_the_compiler_is_announced_once(use, caplog):
    caplog.set_level("INFO", "flowgc")
    for count in (1, 0):
        compiled._announce_compiling.cache_clear()
        assert use() == [] and caplog.text.count("compiling the CPU kernels") == count


def test_a_full_disk(use, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", fail)
    (warning,) = use()
    assert "No space left" in warning and "NUMBA_CACHE_DIR" in warning


def test_no_folder_to_write_to(use, monkeypatch):
    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])
    (warning,) = use()
    assert "no writable folder" in warning


def test_two_kinds_of_processor_share_no_file(use, tmp_path, monkeypatch):
    use()
    ours = {path: path.read_bytes() for path in (tmp_path / "cache").rglob("*.nb?")}
    monkeypatch.setattr(codegen.CPUCodegen, "magic_tuple", lambda _: ("another", "processor", ""))
    assert use() == [] and len(list((tmp_path / "cache").rglob("*.nb?"))) == 2 * len(ours)
    assert all(path.read_bytes() == content for path, content in ours.items())
