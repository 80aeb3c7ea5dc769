"""The command line, with its outputs read back by other libraries."""

import csv
import json
import subprocess
import sys
import time
from pathlib import Path

import ngff_zarr
import numpy as np
import ome_types
import pytest
import tifffile
from command_line import run
from PIL import Image
from scenes import cells, gaussian

from napari_myopic import GaussianPSF, Interval, deconvolve
from napari_myopic.cli.main import main
from napari_myopic.pipeline import budget, tiles

PLANE = cells((64, 64))[1].astype(np.uint16)
SUFFIXES = ["_restored.ome.tif", "_std.ome.tif", "_psf.ome.tif", "_report.png", ".json"]
without_reports = pytest.mark.usefixtures("no_report")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", PLANE)


def outputs():
    return sorted(path.name for path in Path("out").iterdir())


def table():
    with open("out/estimates.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def stack_file():
    stack = np.stack([cells((8, 40, 44), (1.2, 1.5, 1.5), 4000, seed)[1] for seed in (0, 1)], 1)
    tags = {"axes": "ZCYX", "PhysicalSizeZ": 0.3, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.11}
    tifffile.imwrite("s.ome.tif", stack, metadata=tags | {"Channel": {"Name": ["<µ&>", "b"]}})
    return deconvolve(stack, GaussianPSF(), axes="ZCYX", spacing=(0.3, 0.1, 0.11))


def test_ome_tiff_outputs_keep_axes_and_calibration():
    expected = stack_file()
    assert run("s.ome.tif", "--psf", "gaussian") == 0
    assert outputs() == sorted(["estimates.csv", *(f"s{suffix}" for suffix in SUFFIXES)])
    psf = expected.psf.swapaxes(0, 1)  # In the image's order.
    for role, array in (("restored", expected.image), ("std", expected.std), ("psf", psf)):
        with Image.open(f"out/s_{role}.ome.tif") as file:
            pixels = ome_types.from_xml(file.tag_v2[270].encode("latin-1")).images[0].pixels
            np.testing.assert_array_equal(np.array(file), array[0, 0].astype(np.float32))
        assert (pixels.physical_size_z, pixels.physical_size_y, pixels.physical_size_x) == (
            0.3,
            0.1,
            0.11,
        )
        assert (pixels.size_c, pixels.type.value, pixels.channels[0].name) == (2, "float", "<µ&>")
        np.testing.assert_array_equal(
            tifffile.imread(f"out/s_{role}.ome.tif"), array.astype(np.float32)
        )
    record = json.loads(Path("out/s.json").read_text())
    assert {"settings", "fit", "warnings", "software_version", "format_version"} <= record.keys()
    assert [float(row["width_x"]) for row in table()] == pytest.approx(
        expected.parameters["width_x"].mean, rel=1e-5
    )


def test_ome_zarr_outputs():
    expected = stack_file()
    assert run("s.ome.tif", "--psf", "gaussian", "--format", "zarr") == 0
    image = ngff_zarr.from_ngff_zarr("out/s_restored.ome.zarr").images[0]
    assert tuple(image.dims) == tuple("czyx")
    assert [image.scale[axis] for axis in "zyx"] == [0.3, 0.1, 0.11]
    assert image.axes_units["x"] == "micrometer"
    np.testing.assert_array_equal(image.data, expected.image.transpose(1, 0, 2, 3))
    assert run("s.ome.tif", "--psf", "gaussian", "--format", "zarr", "--overwrite") == 0
    assert len(outputs()) == 6


@pytest.mark.parametrize("kind", ["tiff", "zarr"])
def test_colour_and_odd_axis_orders(kind):
    colour = np.stack([PLANE, PLANE.T, PLANE[::-1]])
    tifffile.imwrite("planar.tif", colour, photometric="rgb", planarconfig="separate")
    assert run("planar.tif", "--format", kind) == 0
    expected = deconvolve(colour, axes="CYX").image
    if kind == "tiff":
        np.testing.assert_array_equal(
            tifffile.imread("out/planar_restored.ome.tif"), np.moveaxis(expected, 0, -1)
        )
    else:
        np.testing.assert_array_equal(
            ngff_zarr.from_ngff_zarr("out/planar_restored.ome.zarr").images[0].data, expected
        )


@pytest.mark.parametrize("kind", ["tiff", "zarr"])
def test_a_large_input_is_streamed(kind, monkeypatch):
    monkeypatch.setattr(tiles, "TILE_VOXELS", 50_000)
    data = cells((300, 340))[1]
    expected = deconvolve(data).std
    tifffile.imwrite("big.tif", data, compression="zlib")
    monkeypatch.setattr(budget, "LAZY_VOXELS", 1000)
    assert run("big.tif", "--format", kind) == 0
    read = (
        tifffile.imread
        if kind == "tiff"
        else lambda path: ngff_zarr.from_ngff_zarr(path).images[0].data
    )
    np.testing.assert_array_equal(read(f"out/big_std.ome.{kind.replace('tiff', 'tif')}"), expected)


@pytest.mark.filterwarnings("ignore")
@without_reports
def test_a_scheduler_does_the_work():
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert run("a.tif", "--format", "zarr", "--scheduler", cluster.scheduler_address) == 0
        assert any(name.startswith("deconvolve") for name in cluster.scheduler.task_prefixes)
    image = ngff_zarr.from_ngff_zarr("out/a_restored.ome.zarr").images[0].data
    np.testing.assert_array_equal(image.compute(scheduler="threads"), deconvolve(PLANE).image)


@without_reports
def test_flags_reach_the_api():
    flags = (
        "--psf gaussian --psf-parameter fwhm_a=0.3:0.5 --spacing 0.1 0.1 --prior laplacian "
        "--boundary periodic --seed 3"
    )
    assert run("a.tif", *flags.split()) == 0
    options = {"spacing": (0.1, 0.1), "prior": "laplacian", "boundary": "periodic", "rng": 3}
    expected = deconvolve(PLANE, GaussianPSF(Interval(0.3, 0.5)), **options)
    np.testing.assert_array_equal(tifffile.imread("out/a_restored.ome.tif"), expected.image)


@without_reports
def test_strength_reaches_the_api_and_the_record():
    assert run("a.tif", "--prior", "sharp", "--strength", "0.3") == 0
    expected = deconvolve(PLANE, prior="sharp", strength=0.3)
    np.testing.assert_array_equal(tifffile.imread("out/a_restored.ome.tif"), expected.image)
    assert json.loads(Path("out/a.json").read_text())["settings"]["strength"] == 0.3
    assert run("a.tif", "--prior", "sharp") == 1


@without_reports
def test_the_record_and_the_table_carry_each_findings_kind(capsys):
    hot = PLANE.copy()
    hot[20, 20] = 30_000
    tifffile.imwrite("c.tif", np.stack([hot, 0 * PLANE]), metadata={"axes": "CYX"})
    tifffile.imwrite("z.tif", 0 * PLANE)
    assert run("c.tif", "z.tif") == 0
    assert "1 restored, 0 already done, 0 failed, 1 unchanged" in capsys.readouterr().out
    found = json.loads(Path("out/c.json").read_text())["findings"]
    assert {("hot", "note", 0), ("empty", "note", 1)} <= {
        (finding["kind"], finding["weight"], finding["channel"]) for finding in found
    }
    first, second, _ = table()
    assert "hot" in first["kinds"].split() and "empty" not in first["kinds"]
    assert (second["kinds"], second["weight"]) == ("empty", "note")


@without_reports
def test_a_folder_of_format_version_1_resumes_and_keeps_its_table():
    tifffile.imwrite(
        "a.tif", np.stack([0 * PLANE, PLANE, 0 * PLANE]), imagej=True, metadata={"axes": "CYX"}
    )
    assert run("a.tif") == 0
    record = json.loads(Path("out/a.json").read_text()) | {"format_version": 1}
    del record["findings"]
    Path("out/a.json").write_text(old := json.dumps(record))
    with open("out/estimates.csv", encoding="utf-8-sig", newline="") as file:
        rows = [row[:-2] for row in csv.reader(file)]
    with open("out/estimates.csv", "w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file).writerows(rows)
    assert run("a.tif") == 0
    assert Path("out/a.json").read_text() == old
    assert ["empty" in row["kinds"] for row in table()] == [True, False, True]
    assert "estimates_2.csv" not in outputs()


@without_reports
def test_a_bead_file_and_a_saved_fit():
    tifffile.imwrite("bead.tif", gaussian((1.8, 1.8)))
    tifffile.imwrite("b.tif", PLANE[::-1])
    assert run("a.tif", "--psf", "bead.tif") == 0
    assert run("b.tif", "--fit", "out/a.json", "--prior", "sharp") == 0
    fit = deconvolve(PLANE, gaussian((1.8, 1.8))).fit
    expected = deconvolve(PLANE[::-1], fit=fit, prior="sharp").image
    np.testing.assert_array_equal(tifffile.imread("out/b_restored.ome.tif"), expected)


@without_reports
def test_bad_files_are_reported_and_the_rest_go_on(capsys):
    Path("0broken.tif").write_bytes(b"not a tiff")
    tifffile.imwrite("1tiny.tif", PLANE[:3, :3])
    assert run(".", "missing.tif") == 1
    errors = capsys.readouterr().err
    assert all(words in errors for words in ("0broken.tif: FAILED", "too small", "no such file"))
    assert len(outputs()) == 6


@without_reports
def test_nothing_is_overwritten_without_the_flag(capsys):
    assert run("a.tif") == 0
    stamp = Path("out/a_restored.ome.tif").stat().st_mtime_ns
    assert run("a.tif") == 0
    assert run("a.tif", "--prior", "sharp") == 1
    assert "--overwrite" in capsys.readouterr().err
    assert Path("out/a_restored.ome.tif").stat().st_mtime_ns == stamp
    Path("out/estimates.csv").write_text("my notes")
    assert run("a.tif") == 0
    assert Path("out/estimates.csv").read_text() == "my notes"
    assert run("a.tif", "--prior", "sharp", "--overwrite") == 0
    assert Path("out/a_restored.ome.tif").stat().st_mtime_ns != stamp


@without_reports
def test_one_stem_twice_and_a_name_like_a_formula():
    for folder, pixels in (("x", PLANE), ("y", PLANE.T)):
        Path(folder).mkdir()
        tifffile.imwrite(f"{folder}/=1+$a^$.tif", pixels)
    assert run("x") == run("y") == run("y", "x") == 0
    assert len(outputs()) == 11
    assert [row["output"][:3] for row in table()] == ["'=1"] * 2


@without_reports
def test_every_series_is_restored_unless_some_are_chosen():
    with tifffile.TiffWriter("two.ome.tif") as file:
        file.write(PLANE)
        file.write(PLANE[:50])
    assert run("two.ome.tif", "--series", "1") == 0
    assert [row["output"] for row in table()] == ["two_s1"]
    assert run("two.ome.tif") == 0
    assert [row["output"] for row in table()] == ["two_s0", "two_s1"]


def test_a_killed_batch_resumes():
    assert run(".") == 0
    stamp = Path("out/a.json").stat().st_mtime_ns
    for name in "bc":
        tifffile.imwrite(f"{name}.tif", PLANE)
    with subprocess.Popen(
        [sys.executable, "-m", "napari_myopic", ".", "-o", "out"], stderr=subprocess.DEVNULL
    ) as batch:
        while not any(Path("out").glob(".*.partial/b_std.ome.tif")) and batch.poll() is None:
            time.sleep(0.005)
        batch.kill()
    assert [name for name in outputs() if name[0] in "ab"] == sorted(
        f"a{suffix}" for suffix in SUFFIXES
    )
    assert run(".") == 0
    assert len(outputs()) == 16 and Path("out/a.json").stat().st_mtime_ns == stamp


@without_reports
def test_a_batch_killed_between_two_moves_resumes(monkeypatch):
    moves, replace = [], Path.replace

    def dying(path, target):
        if len(moves) == 2:
            moves.append(path)
            raise KeyboardInterrupt
        moves.append(path)
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", dying)
    assert run("a.tif") == 130
    assert run("a.tif") == 0
    assert len(outputs()) == 6


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--psf gaussian --psf-parameter fwhm_a=4:2", "inverted"),
        ("--psf gaussian --psf-parameter width=4", "Choose from"),
        ("--wavelength 520", "micrometres"),
        ("--psf nothing.tif", "bead image"),
        ("--strength 0", "strength"),
        ("--fit a.tif", "not JSON"),
    ],
)
def test_bad_flags_stop_before_any_work(flags, cause, capsys):
    with pytest.raises(SystemExit, match="2"):
        run("a.tif", *flags.split())
    assert cause in capsys.readouterr().err
    assert not Path("out").exists()


@without_reports
def test_a_moved_folder_is_not_done_again():
    Path("x").mkdir()
    Path("a.tif").rename("x/a.tif")
    assert run("x") == 0
    Path("x").rename("y")
    assert run("y") == 0
    assert len(outputs()) == 6


@without_reports
def test_its_own_psf_of_several_channels_is_accepted():
    expected = stack_file()
    assert main(["s.ome.tif", "-o", "first", "--psf", "gaussian", "--quiet"]) == 0
    assert run("s.ome.tif", "--psf", "first/s_psf.ome.tif") == 0
    np.testing.assert_allclose(
        tifffile.imread("out/s_psf.ome.tif"), expected.psf.swapaxes(0, 1), atol=1e-7
    )


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_name_that_is_not_unicode():
    Path("a.tif").rename("caf\udce9.tif")
    assert run(".") == run(".") == 0
    assert len(outputs()) == 6
