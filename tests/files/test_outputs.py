"""Nothing that a file says is lost on the way to its outputs, as other libraries read them."""

import json
import os
from pathlib import Path

import dask.array as da
import ngff_zarr
import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from command_line import run
from scenes import cells, gaussian

from napari_myopic import ConfocalPSF, Optics, deconvolve, samples
from napari_myopic.files.image_file import Channel, ImageFile
from napari_myopic.files.reading import read_images
from napari_myopic.files.saving import save_image

PLANE = cells((64, 64))[1].astype(np.uint16)
MOVIE = ImageFile(
    "TCZYX",
    {"T": 2.5, "Z": 1.0, "Y": 0.1, "X": 0.1},
    (
        Channel("<α & β>", "#00ff00", Optics(1.4, 0.52, 1.518, 0.488, 0.8, "confocal")),  # noqa: RUF001
        Channel("", "#ff8000", Optics(1.4, None, 1.518, modality="transmitted")),
    ),
    (0.0, 2.0, 5.0),
    {"Y": -3.0, "X": 7.0},
    data=np.random.default_rng(0).integers(0, 4000, (3, 2, 4, 300, 270)).astype(np.uint16),
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("kind", ["tiff", "zarr"])
def test_a_saved_image_reopens_the_same(kind, is_lazy):
    path = Path(f"a.ome.{kind}")
    data = da.from_array(MOVIE.data, (2, 1, 3, 70, 99)) if is_lazy else MOVIE.data
    save_image(path, ImageFile.of(data, MOVIE), kind)
    (again,) = read_images(path)
    assert again.about == MOVIE.about and os.listdir() == [path.name]
    np.testing.assert_array_equal(again.data, MOVIE.data, strict=True)


def test_ome_tiff_as_another_library_reads_it():
    save_image(Path("a.ome.tif"), MOVIE, "tiff")
    ome = ome_types.from_tiff("a.ome.tif", validate=True)
    pixels = ome.images[0].pixels
    first, second = pixels.channels
    assert (first.name, first.color.as_hex(), second.color.as_hex()) == (
        MOVIE.channels[0].name, "#0f0", "#ff8000",
    )  # fmt: skip
    assert (first.emission_wavelength, second.acquisition_mode.value) == (520, "BrightField")
    assert (pixels.time_increment, ome.instruments[0].objectives[0].lens_na) == (2.5, 1.4)
    assert {(p.the_t, p.delta_t, p.position_x) for p in pixels.planes} == {
        (0, 0, 7), (1, 2, 7), (2, 5, 7),
    }  # fmt: skip


def test_ome_zarr_as_another_library_reads_it():
    save_image(Path("a.ome.zarr"), MOVIE, "zarr")
    found = ngff_zarr.from_ngff_zarr("a.ome.zarr", validate=True)
    shown = found.metadata.omero.channels
    assert (shown[0].label, shown[1].color) == (MOVIE.channels[0].name, "FF8000")
    finest, half, quarter = found.images
    assert (finest.scale["t"], finest.axes_units["t"], finest.translation["x"]) == (
        2.5,
        "second",
        7,
    )
    assert (half.scale["z"], half.scale["x"], half.translation["x"]) == (1, 0.2, 7.05)
    assert quarter.data.shape == (3, 2, 4, 75, 67)
    binned = MOVIE.data.reshape(3, 2, 4, 150, 2, 135, 2).mean(axis=(4, 6))
    np.testing.assert_allclose(half.data, binned, atol=0.5)


@pytest.mark.parametrize("kind", ["tiff", "zarr"])
def test_the_command_line_carries_everything_over(kind):
    data = np.broadcast_to(PLANE, (3, 2, 4, 64, 64))
    save_image(Path("a.ome.tif"), ImageFile.of(data, MOVIE), "tiff")
    assert run("a.ome.tif", "--format", kind) == 0
    restored, std, psf = (
        read_images(Path(f"out/a_{role}.ome.{kind.replace('tiff', 'tif')}"))[0]
        for role in ("restored", "std", "psf")
    )
    assert restored.about == std.about == MOVIE.about
    assert (psf.axes, psf.channels) == ("CYX", MOVIE.channels)
    record = json.loads(Path("out/a.json").read_text())
    assert record["estimates"][0]["unit"] == "µm", "a z step of 1 µm is a calibration"
    assert ("transmitted_light", 1) in [(f["kind"], f["channel"]) for f in record["findings"]]


@pytest.mark.usefixtures("no_report")
def test_a_confocal_is_not_held_to_the_widefield_limit():
    rng, spacing = np.random.default_rng(0), (0.04, 0.04)
    psf = ConfocalPSF(1.4, 0.52, 1.518, blur=0, excitation_wavelength=0.488, pinhole=0.5)
    kernel = samples.kernel_of_psf(psf, spacing, (31, 31))
    data = samples.photograph(samples.cells(rng, (260, 260)), kernel, 2000, rng)[1]
    truth = deconvolve(data, kernel, spacing=spacing).parameters["width_x"].mean
    channel = Channel(optics=Optics(1.4, 0.52, 1.518, modality="confocal"))
    image = ImageFile("YX", {"Y": 0.04, "X": 0.04}, (channel,), data=data)
    save_image(Path("a.ome.tif"), image, "tiff")
    assert run("a.ome.tif") == 0
    record = json.loads(Path("out/a.json").read_text())
    assert record["estimates"][0]["parameters"]["width_x"]["mean"] == pytest.approx(truth, rel=0.1)
    assert truth < 0.15 and not record["findings"]


@pytest.mark.parametrize(
    ("modality", "least", "most"),
    [
        ("widefield", 0.26, 0.7),
        ("spinning-disk", 0.18, 0.2),
        ("two-photon", 0.25, 0.27),
        ("sted", 0.1, 0.13),
    ],
)
def test_each_kind_of_microscope_has_its_own_limit(modality, least, most, monkeypatch):
    monkeypatch.setattr("napari_myopic.inference.tuning.TOO_WIDE", np.inf)  # Keep the optics.
    optics = Optics(1.0, 0.52, 1.33, modality=modality)
    result = deconvolve(cells(sigmas=(1.2, 1.2))[1], spacing=(0.04, 0.04), optics=optics)
    assert least < result.parameters["width_x"].mean < most


@pytest.mark.parametrize("modality", ["spinning-disk", "light-sheet", "two-photon", "sim"])
def test_each_kind_of_microscope_restores_a_stack(modality):
    truth, data = cells((16, 48, 48), (1.5, 1.5, 1.5))
    optics = Optics(1.2, 0.52, 1.33, modality=modality)
    result = deconvolve(data, spacing=(0.2, 0.07, 0.07), optics=optics, prior="sharp")
    assert np.std(result.image - truth) < np.std(data - truth)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_fourth_channel_is_restored():
    tifffile.imwrite("a.tif", np.stack([PLANE] * 4))
    assert run("a.tif", "--psf", "gaussian") == 0
    assert tifffile.imread("out/a_std.ome.tif")[3].min() > 0
    record = json.loads(Path("out/a.json").read_text())
    record["image"]["axes"] = "SYX"  # As it was once read.
    Path("out/a.json").write_text(json.dumps(record))
    assert run("a.tif", "--psf", "gaussian") == 1


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("shape", [(5, 5), (3, 5, 5), (4, 5, 5)])
@pytest.mark.usefixtures("no_report")
def test_a_small_psf_file(shape):
    kernel = gaussian((0.6,) * len(shape))
    kernel = kernel[
        tuple(
            slice(n // 2 - s // 2, n // 2 - s // 2 + s)
            for n, s in zip(kernel.shape, shape, strict=True)
        )
    ]
    data = cells((12, 40, 40)[-len(shape) :], (0.6,) * len(shape))[1]
    tifffile.imwrite("a.tif", data)
    tifffile.imwrite("psf.tif", kernel)
    assert run("a.tif", "--psf", "psf.tif") == 0
    expected = deconvolve(data, kernel).image
    np.testing.assert_array_equal(tifffile.imread("out/a_restored.ome.tif"), expected)


@pytest.mark.parametrize("has_digest", [True, False])
@pytest.mark.usefixtures("no_report")
def test_a_zarr_input_whose_chunks_have_changed_is_not_done(has_digest, capsys):
    zarr.save_array("a.zarr", PLANE)
    assert run("a.zarr") == 0
    if not has_digest:  # As in the first records.
        record = json.loads(Path("out/a.json").read_text())
        del record["source"]["contents"]
        Path("out/a.json").write_text(json.dumps(record))
    assert run("a.zarr") == 0
    assert "1 already done" in capsys.readouterr().out
    zarr.open_array("a.zarr", mode="r+")[...] = PLANE.T
    assert run("a.zarr") == 1
    assert "--overwrite" in capsys.readouterr().err
