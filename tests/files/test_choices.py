"""The command line, the dock and Python take one way to a run's options."""

import json

import numpy as np
import pytest
from scenes import cells, slide

from napari_myopic import Optics
from napari_myopic.beads import distilling
from napari_myopic.choices.to_options import Choices, Stated
from napari_myopic.cli.main import main
from napari_myopic.files.image_file import Channel, ImageFile
from napari_myopic.files.saving import save_image
from napari_myopic.layout import default_axes, likely_axes

LENS = Optics(1.4, 0.52, 1.518)


def test_a_files_optics_are_passed_on_without_a_pixel_size_too():
    image = ImageFile("YX", channels=(Channel(optics=LENS),), data=cells()[1])
    options, _ = Choices().options_for(Stated().of_file(image))
    assert (options.optics, options.spacing) == (LENS, None)


def test_what_is_stated_overrules_the_file_and_a_size_of_one_is_believed():
    image = ImageFile(
        "YX", {"X": 0.1, "Y": 0.1}, (Channel(optics=Optics(0.8, 0.52, 1)),), data=cells()[1]
    )
    choices = Choices(stated=Stated(sizes={"X": 1, "Y": 1}, optics={"numerical_aperture": 1.2}))
    options, _ = choices.options_for(choices.stated.of_file(image))
    assert (options.optics, options.spacing) == (Optics(1.2, 0.52), (1, 1))


@pytest.mark.parametrize(
    "shape", [(16, 16), (2, 16, 16), (3, 16, 16), (3, 1, 16, 16), (1, 4, 9, 9)]
)
def test_the_dock_guesses_the_axes_that_python_takes(shape):
    pairs = zip(likely_axes(shape), default_axes(shape), shape, strict=True)
    assert all(guessed == taken for guessed, taken, side in pairs if side > 1)


def test_a_folders_beads_are_distilled_once(tmp_path, monkeypatch, no_report):
    for name, data in {"a": cells()[1], "b": cells(seed=1)[1], "beads": slide()}.items():
        save_image(tmp_path / f"{name}.tif", ImageFile("YX", data=np.float32(data)), "tiff")
    monkeypatch.setattr(distilling, "distil", lambda *_: pytest.fail("It was distilled again."))
    files = [str(tmp_path / name) for name in ("a.tif", "b.tif", "beads.tif", "out")]
    assert main([*files[:2], "--psf", files[2], "-o", files[3], "--quiet"]) == 0


def test_a_record_that_spells_its_numbers_as_typed_counts_as_done(tmp_path, capsys, no_report):
    save_image(tmp_path / "a.tif", ImageFile("YX", data=np.float32(cells()[1])), "tiff")
    flags = [str(tmp_path / "a.tif"), "-o", str(tmp_path / "out"), "--psf", "gaussian", "--quiet"]
    assert main([*flags, "--psf-parameter", "fwhm_a=3:5"]) == 0
    record = json.loads((path := tmp_path / "out" / "a.json").read_text())
    record["settings"]["psf_parameter"] = ["fwhm_a=3:5.00"]
    path.write_text(json.dumps(record))
    assert main([*flags, "--psf-parameter", "fwhm_a=3:5"]) == 0
    assert "1 already done" in capsys.readouterr().out
    assert main([*flags, "--psf-parameter", "fwhm_a=3:6"]) == 1
