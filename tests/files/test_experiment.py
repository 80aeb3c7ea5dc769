"""One fit for a folder, and what is said when a PSF or a fit does not suit an image."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from command_line import run
from scenes import FWHM, cells, gaussian

from napari_myopic import Optics
from napari_myopic.files.fit_file import verdict_in
from napari_myopic.files.image_file import Channel, ImageFile
from napari_myopic.files.saving import save_image
from napari_myopic.options import Options
from napari_myopic.pipeline.budget import stage_ends
from napari_myopic.pipeline.job import plan

SIZES = {"Y": 0.05, "X": 0.05}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def write(name, data, channels=(), sizes=SIZES):
    image = ImageFile("CYX"[-np.ndim(data) :], sizes, tuple(channels), data=np.asarray(data))
    save_image(Path(f"{name}.ome.tif"), image, "tiff")


def plane(sigma=1.8, seed=0):
    return cells((96, 96), (sigma, sigma), seed=seed)[1]


def record(stem):
    return json.loads(Path(f"out/{stem}.json").read_text(encoding="utf-8"))


def said(stem):
    return " ".join(record(stem)["warnings"])


def psf(stem):
    return tifffile.imread(f"out/{stem}_psf.ome.tif")


def test_a_folder_shares_one_fit_and_those_that_do_not_belong_are_named():
    for seed, name in enumerate("abc"):
        write(f"in/{name}", plane(seed=seed))
    write("in/blurred", plane(4, 3))
    write("in/binned", plane(seed=4), sizes={"Y": 0.1, "X": 0.1})
    assert run("in", "--same-fit", "--psf", "gaussian") == 0
    assert record("a")["estimates"] == record("b")["estimates"] == record("c")["estimates"]
    assert not said("a") and "3 images of the experiment together" in record("a")["methods"]
    variance = np.sum(
        psf("a").sum(0) * (np.arange(psf("a").shape[1]) - psf("a").shape[1] // 2) ** 2
    )
    assert FWHM * np.sqrt(variance) == pytest.approx(FWHM * 1.8, rel=0.1)
    assert "does not belong with the others: its blur is" in said("blurred")
    assert "does not belong with the others: its pixels are" in said("binned")

    write("in/late", plane(seed=5))
    assert run("in", "--same-fit", "--psf", "gaussian") == 0
    np.testing.assert_array_equal(psf("late"), psf("a"), "a resumed run keeps its fit")
    assert run("in", "--same-fit", "--psf", "gaussian", "--strength", "2") == 1


def test_pooling_settles_a_psf_that_one_image_does_not():
    for seed in range(6):
        write(f"in/{seed}", cells((64, 64), brightness=100, seed=seed)[1])
    doubts, unsettled = [], []
    for flags in ([], ["--same-fit"]):
        assert run("in", "--psf", "gaussian", "--prior", "smooth", "--overwrite", *flags) == 0
        widths = [record(n)["estimates"][0]["parameters"]["width_x"] for n in range(6)]
        doubts.append(np.median([width["std"] for width in widths]))
        unsettled.append(any("not determined" in said(n) for n in range(6)))
    assert doubts[1] < doubts[0] and unsettled == [True, False]


@pytest.mark.parametrize("flags", [["--same-fit"], ["--fit", "first.json"]])
def test_a_fit_pairs_channels_by_their_names(flags):
    planes, channels = [plane(1.3), plane(2.2, 1)], [Channel("DAPI"), Channel("GFP")]
    write("in/a", planes, channels)
    assert run("in", "--psf", "gaussian") == 0
    shutil.copy("out/a.json", "first.json")
    write("in/b", planes[::-1], channels[::-1])
    write("in/c", planes, [Channel("Cy3"), Channel("Cy5")])
    assert run("in", "--overwrite", *flags) == 0
    np.testing.assert_array_equal(psf("b"), psf("a")[::-1])
    assert psf("a")[0].max() > 2 * psf("a")[1].max()
    assert "channels" in said("c") and "channels" not in said("b")


@pytest.mark.parametrize(("aperture", "is_other"), [(0.95, True), (1.3, False)])
def test_a_psf_from_other_optics_is_a_caution(aperture, is_other):
    write("bead", 1e4 * gaussian((1.8, 1.8)), [Channel(optics=Optics(aperture, 0.61))])
    write("in/a", plane(), [Channel(optics=Optics(1.35, 0.632))])
    assert run("in", "--psf", "bead.ome.tif") == 0
    words = "other optics (NA 0.95, 610 nm) than this image (NA 1.35, 632 nm)"
    assert (words in said("a"), words in record("a")["methods"]) == (is_other,) * 2
    assert verdict_in(record("a")) == ("caution" if is_other else "good")


def test_a_psf_that_states_one_size_has_square_pixels():
    write("bead", 1e4 * gaussian((0.9, 0.9)), sizes={"X": 0.1})
    write("in/a", plane())
    assert run("in", "--psf", "bead.ome.tif") == 0
    kernel = psf("a")
    assert kernel.max() == pytest.approx(gaussian((1.8, 1.8)).max(), rel=0.15)


def test_what_is_not_good_is_not_called_good():
    write("in/a", plane())
    assert run("in") == 0
    shutil.copy("out/a_restored.ome.tif", "again.ome.tif")
    assert run("again.ome.tif") == 0
    assert verdict_in(record("again")) == "do not measure" and "twice" in said("again")
    assert run("in", "--strength", "30", "--overwrite") == 0
    assert verdict_in(record("a")) == "caution" and "beads" in said("a")
    write("faint", cells((96, 96), brightness=3)[1])
    write("bead", 1e4 * gaussian((1.8, 1.8)))
    assert run("faint.ome.tif", "--psf", "bead.ome.tif") == 0
    assert verdict_in(record("faint")) == "not sharper"


@pytest.mark.parametrize(("shape", "is_mostly_fit"), [((24, 96, 96), True), ((4096, 4096), False)])
def test_progress_is_shared_as_the_time_is(shape, is_mostly_fit):
    image = np.broadcast_to(np.float32(1), shape)
    job = plan(image, Options(prior="sharp", axes="ZYX"[-len(shape) :], planewise=False))
    fitted, chosen, _ = stage_ends(job)
    assert (fitted > 0.5 if is_mostly_fit else fitted < 0.05) and fitted < chosen < 1
