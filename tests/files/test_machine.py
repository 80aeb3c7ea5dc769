"""Faults of the machine get a clear message, and leave nothing half-written."""

import contextlib
import errno
import io
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from command_line import run
from scenes import cells

from napari_myopic import deconvolve
from napari_myopic.cli.main import main
from napari_myopic.files import saving
from napari_myopic.runtime import machine, threads

PLANE = cells((64, 64))[1].astype(np.uint16)
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's own calls")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", PLANE)


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


@contextlib.contextmanager
def files_limited_to(size):
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@linux_only
@pytest.mark.parametrize(("kind", "size"), [("tiff", 9000), ("zarr", 9000), ("tiff", 50_000)])
def test_a_disk_that_fills(kind, size, capsys):
    assert main(["a.tif", "-o", "first", "--quiet"]) == 0  # So that the caches are written.
    with files_limited_to(size):
        status = run("a.tif", "--format", kind)
    assert status == 1 and "Free some disk space" in capsys.readouterr().err
    assert os.listdir("out") == []


def test_a_disk_that_is_too_small_from_the_start(monkeypatch, capsys):
    usage = shutil.disk_usage(".")._replace(free=20_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert run("a.tif") == 1
    assert "too full" in capsys.readouterr().err and os.listdir("out") == []


@linux_only
def test_outputs_are_on_disk_before_the_record_appears(monkeypatch):
    flushed = set()

    def fsync(descriptor):
        if not Path("out/a.json").exists():
            flushed.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", fsync)
    assert run("a.tif", "--format", "zarr") == 0
    written = [Path("out"), *Path("out").glob("a[._]*"), *Path("out").glob("a_*/**/*")]
    assert {path.stat().st_ino for path in written} <= flushed


def test_a_table_that_cannot_be_written(monkeypatch, capsys):
    replace = Path.replace

    def locked(path, target):
        if target.suffix == ".csv":
            raise PermissionError(errno.EACCES, "Permission denied")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", locked)
    assert run("a.tif") == 1
    assert "estimates.csv could not be written" in capsys.readouterr().err
    assert len(os.listdir("out")) == 5


def test_a_console_that_lacks_a_names_letters(monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["a.tif", "-o", "細胞", "--quiet"]) == 0
    console.seek(0)
    assert "1 restored" in console.read()


def test_a_pattern_that_no_shell_has_expanded(capsys):
    Path("[x]").mkdir()
    for name in "bc":
        shutil.copy("a.tif", f"[x]/{name}.tif")
    assert run("[x]/*.tif") == 0
    assert "2 restored" in capsys.readouterr().out


def test_quiet_keeps_a_librarys_log_out(caplog):
    tifffile.imwrite("b.tif", PLANE, description='{"shape": [3, 5]}', metadata=None)
    tifffile.imread("b.tif")
    assert caplog.records
    caplog.clear()
    assert run("b.tif") == 0 and not caplog.records


def test_no_folder_for_numbas_cache():
    code = """
from numba.core import caching
def refuse(self):
    raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
import numpy as np
from napari_myopic import deconvolve
from napari_myopic.survey.defects import find_defects
image = np.random.default_rng(0).normal(100, 1, (32, 32)).astype("f4")
image[9, 9] = 900
print(find_defects(image, 1.0).masks["hot"].sum())
"""
    assert python(code).stdout.split() == ["1"]


@linux_only
def test_the_processor_affinity_is_respected():
    pin = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
    assert (
        python(f"{pin}; from napari_myopic.runtime.machine import *; print(cores())").stdout
        == "1\n"
    )


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/job/step", {"job/memory.max": 2**20, "job/memory.current": 2**19,
                          "job/memory.stat": "inactive_file 1000", "job/step/memory.max": "max"}),
        ("4:memory:/elsewhere", {"memory/memory.limit_in_bytes": 2**20,
                                 "memory/memory.usage_in_bytes": 2**19,
                                 "memory/memory.stat": "total_inactive_file 1000"}),
    ],
)  # fmt: skip
def test_a_containers_memory_limit_is_respected(line, files, monkeypatch):
    for name, text in (files | {"cgroup": line}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"{text}\n")
    monkeypatch.setattr(machine, "MEMBERSHIP", Path("cgroup"))
    monkeypatch.setattr(machine, "GROUPS", Path())
    assert machine.free_bytes() == 2**19 + 1000
    with pytest.raises(ValueError, match="GiB of memory"):
        deconvolve(PLANE)


@pytest.mark.filterwarnings("ignore")
def test_a_worker_in_another_folder(tmp_path, tmp_path_factory):
    from distributed import LocalCluster

    zarr.save_array("b.zarr", PLANE)
    with (
        contextlib.chdir(elsewhere := tmp_path_factory.mktemp("elsewhere")),
        LocalCluster(1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        contextlib.chdir(tmp_path),
    ):
        assert run("b.zarr", "--format", "zarr", "--scheduler", cluster.scheduler_address) == 0
    assert os.listdir(elsewhere) == []
    np.testing.assert_array_equal(zarr.load("out/b_restored.ome.zarr/0"), deconvolve(PLANE).image)


def test_a_tile_that_a_worker_wrote_elsewhere_is_noticed(monkeypatch, capsys):
    monkeypatch.setattr(saving, "_put", lambda target, box, values: saving._checksum(values))
    monkeypatch.setattr("napari_myopic.pipeline.budget.LAZY_VOXELS", 1000)
    assert run("a.tif", "--format", "zarr") == 1
    assert "not in the output folder" in capsys.readouterr().err and os.listdir("out") == []


@pytest.mark.parametrize(
    ("line", "files", "wanted", "expected"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, "", 3),
        (
            "3:cpu,cpuacct:/",
            {"cpu,cpuacct/cpu.cfs_quota_us": 50, "cpu,cpuacct/cpu.cfs_period_us": 100},
            "",
            1,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100}, "5,2", 5),
        ("0::/", {}, "many", 8),
    ],
)
def test_a_cpu_quota_and_omp_num_threads_are_respected(line, files, wanted, expected, monkeypatch):
    for name, text in (files | {"cgroup": line}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"{text}\n")
    monkeypatch.setattr(machine, "MEMBERSHIP", Path("cgroup"))
    monkeypatch.setattr(machine, "GROUPS", Path())
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", wanted)
    assert machine.usable_cores() == expected


def test_a_thread_that_outlives_the_main_one():
    code = """
import threading
import numpy as np
from scipy import ndimage
from napari_myopic.runtime import machine
machine.CORES = 2
from napari_myopic import deconvolve
rng = np.random.default_rng(0)
scene = 3e4 * (rng.random((2, 600, 600)) < 0.003)
image = rng.poisson(ndimage.gaussian_filter(scene, (0, 2, 2)) + 20)
def work():
    threading.main_thread().join()
    print(deconvolve(image, axes="CYX", prior="sharp").image.shape)
threading.Thread(target=work).start()
"""
    assert python(code).stdout == "(2, 600, 600)\n"


def test_a_blas_with_a_limit_for_each_thread_is_limited_in_every_worker(monkeypatch):
    class PerThread(threading.local):
        lib_controllers, count = ["openblas"], 4

        @contextlib.contextmanager
        def limit(self, limits):
            before, self.count = self.count, limits
            yield
            self.count = before

    monkeypatch.setattr(machine, "_per_thread_libraries", lambda: blas)
    monkeypatch.setattr(machine, "CORES", 2)
    blas = PerThread()
    counts = threads.side_by_side(lambda _: blas.count, range(4))
    assert {*counts, *threads.in_shares(lambda _: blas.count, 8)} == {1} and blas.count == 4


def test_work_by_planes_is_that_on_the_whole_and_each_share_has_one_core(monkeypatch):
    monkeypatch.setattr(machine, "CORES", 2)
    a, b = np.random.default_rng(0).random((2, 7, 200, 300), np.float32)
    expected, seen = a - b.cumsum(axis=1), []

    def function(one, other):
        seen.append(machine.cores())
        return one - other.cumsum(axis=1)

    assert threads.by_planes(function, a, b, out=a) is a and np.array_equal(a, expected)
    assert len(seen) > 1 and set(seen) == {1} and machine.cores() == 2
