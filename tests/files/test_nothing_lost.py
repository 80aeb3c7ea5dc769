"""A batch among the user's own files, beside other jobs, and on a disk that fails."""

import errno
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from command_line import run
from numba.core.caching import FunctionCache
from scenes import cells, gaussian

from napari_myopic.batch import outputs as batch
from napari_myopic.cli.main import main
from napari_myopic.files import atomic
from napari_myopic.runtime.compiling import compiled

PLANE = cells((64, 64))[1].astype(np.uint16)
pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", PLANE)


def sources(folder):
    records = [json.loads(path.read_text()) for path in Path(folder).glob("*.json")]
    return sorted(Path(r["source"]["path"]).relative_to(Path.cwd()).as_posix() for r in records)


def test_overwrite_spares_the_users_own_files():
    own = {"a.json": '{"mouse": 7}', "estimates.csv": "mouse,weight\n7,21\n"}
    for name, text in own.items():
        Path(name).write_text(text)
    for _ in range(2):
        assert main(["a.tif", "-o", ".", "--overwrite", "--quiet"]) == 0
    assert {name: Path(name).read_text() for name in own} == own
    assert len(list(Path().glob("*_restored.ome.tif"))) == 1


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
def test_two_jobs_on_inputs_of_one_name_keep_both_results(monkeypatch, flags):
    for well in ("A1", "A2"):
        Path(well).mkdir()
        shutil.copy("a.tif", f"{well}/image.tif")
    write = batch.write_outputs

    def after_the_other_job(*arguments):
        monkeypatch.setattr(batch, "write_outputs", write)
        assert run("A2/image.tif", *flags) == 0
        return write(*arguments)

    monkeypatch.setattr(batch, "write_outputs", after_the_other_job)
    assert run("A1/image.tif", *flags) == 0
    assert sources("out") == ["A1/image.tif", "A2/image.tif"]


@pytest.mark.parametrize("inputs", [".", "*.tif"])
def test_a_job_killed_in_its_last_move_does_not_restore_its_own_outputs(monkeypatch, inputs):
    replace = Path.replace

    def dying(path, target):
        if path.suffix == ".json":
            monkeypatch.setattr(Path, "replace", replace)
            raise KeyboardInterrupt
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", dying)
    assert main([inputs, "-o", ".", "--quiet"]) == 130
    assert Path("a_restored.ome.tif").exists() and not Path("a.json").exists()
    assert main([inputs, "-o", ".", "--quiet"]) == 0
    assert sources(".") == ["a.tif"]


def test_a_changed_zarr_psf_is_not_already_done(capsys):
    psf = zarr.create_array("psf.zarr", data=gaussian((1.8, 1.8), (8, 8)))
    assert run("a.tif", "--psf", "psf.zarr") == run("a.tif", "--psf", "psf.zarr") == 0
    psf[...] = gaussian((1.5, 1.5), (8, 8))
    assert run("a.tif", "--psf", "psf.zarr") == 1
    assert "--overwrite" in capsys.readouterr().err


def test_finished_outputs_need_no_writable_folder(monkeypatch):
    assert run("a.tif") == 0
    opening = Path.open

    def read_only(path, mode="r", *arguments, **options):
        if mode == "x":
            raise PermissionError(errno.EROFS, "Read-only file system")
        return opening(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", read_only)
    assert run("a.tif") == 0
    assert run(shutil.copy("a.tif", "b.tif")) == 1


@pytest.mark.parametrize("kind", ["tiff", "zarr"])
def test_the_disk_is_checked_before_the_fit(monkeypatch, capsys, kind):
    usage = shutil.disk_usage(".")._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    monkeypatch.setattr(batch, "run", lambda *_: pytest.fail("It was fitted."))
    assert run("a.tif", "--format", kind) == 1
    assert "disk is too full" in capsys.readouterr().err


def test_staging_adds_little_to_a_long_path():
    with atomic.staged(Path("out"), "a" * 150) as staging:
        assert len(staging.name) < 25


def test_macos_empties_the_drives_cache(monkeypatch):
    calls, fcntl = [], pytest.importorskip("fcntl")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, command: calls.append(command))
    atomic.write_text(Path("a.json"), "{}")
    assert calls == [51]


def test_a_full_cache_folder_does_not_stop_a_loop(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(FunctionCache, "save_overload", full)
    assert compiled(lambda number: number + 1)(1) == 2
