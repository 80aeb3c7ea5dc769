"""Plates, split series and vendors' details, against the readings that their makers intend."""

import json
import platform
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
import zarr
from command_line import run
from opening import kinds, read
from scenes import DATA, cells, needs_data

from napari_myopic import deconvolve, load_fit, save_fit
from napari_myopic.files import atomic
from napari_myopic.files.formats import leica
from napari_myopic.files.formats.imagej import noted_channels
from napari_myopic.files.image_file import Channel
from napari_myopic.files.inputs import find_inputs, inputs_of
from napari_myopic.files.stacking import plane_sets
from napari_myopic.model.optics import Optics

LABS, MADE = DATA / "formats-labs", DATA / "formats-made"
PLANE = cells((48, 48))[1].astype(np.uint16)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)


def assembled(folder):
    return [
        image
        for each in inputs_of(find_inputs([folder], Path("out"))[0], True)
        for image in each.read()
    ]


def grouped(*stems):
    return {
        (each.axes, len(each.files))
        for each in plane_sets([Path(f"{s}.tif") for s in stems], stems)
    }


@pytest.mark.parametrize("row", [*"ABCDEFGHIJKLMNOP", "AB"])
@pytest.mark.parametrize(
    ("pattern", "axes"),
    [
        ("Plate_{}{:02}_z{}", "Z"),
        ("x_{}{:02}_s1_z{}", "Z"),
        ("x_{}{:02}_w{}", "C"),
        ("plate {}{:02} t{}", "T"),
    ],
)
def test_a_well_is_never_an_axis(row, pattern, axes):
    assert grouped(*(pattern.format(row, well, n) for well in (1, 2, 3) for n in (1, 2))) == {
        (axes, 2)
    }


def test_what_else_counts_and_what_does_not():
    assert grouped("x_B01_z1", "x_B01_z2", "x_C01_z1", "x_C01_z2", "x_C02_z1", "x_C02_z2") == {
        ("Z", 2)
    }
    assert grouped("x_C01_z1", "x_C01_z2", "x_C02_z1", "x_C02_z2") == {("CZ", 4)}
    assert grouped("W0001Z001", "W0001Z002", "W0002Z001", "W0002Z002") == {("Z", 2)}
    assert grouped("x_w488", "x_w561") == {("C", 2)} and grouped("cell_1", "cell_2") == {("Q", 2)}
    assert grouped("cell_1_ch1", "cell_1_ch2", "cell_2_ch1", "cell_2_ch2") == {("C", 2)}
    for names in (["A01", "A02", "A03"], ["A01", "B01"], ["x_s1", "x_s2"], ["x_1_40x", "x_2_40x"]):
        Path("in").mkdir()
        for name in names:
            tifffile.imwrite(f"in/{name}.tif", PLANE)
        assert [image.axes for image in assembled(Path("in"))] == ["YX"] * len(names)
        shutil.rmtree("in")


@needs_data
@pytest.mark.parametrize(
    ("path", "count", "shape", "step"),
    [
        (MADE / "cq1_wells", 3, (2, 3), None),
        (MADE / "rowC", 4, (3,), None),
        (MADE / "wells", 6, (2,), None),
        (MADE / "harmony_new", 1, (2, 3), 1),
        (LABS / "Plate_3434", 4, (3, 2), 3),
    ],
)
def test_a_plate_gives_an_image_for_each_field(path, count, shape, step):
    images = assembled(path)
    assert [image.data.shape[:-2] for image in images] == [shape] * count
    assert images[0].sizes.get("Z") == step and not kinds(images[0])


@needs_data
def test_the_grouping_is_printed_first(capsys):
    assert run(str(MADE / "cq1_wells"), "--stack") == 0
    first, second, *_ = capsys.readouterr().err.splitlines()
    assert "18 file(s) make 3 image(s)" in first and "2 channels x 3 planes" in second


@needs_data
def test_a_scanimage_series_is_joined_and_a_lone_part_starts_at_a_whole_volume():
    first, second = sorted((MADE / "scanimage_split").iterdir())
    for path in (first, second):
        (image,) = read(path)
        assert (
            np.asarray(image.data)[..., 0, 0].tolist() == [[0, 1, 2, 3]] * 9 and image.home == first
        )
    (alone,) = read(shutil.copy(second, "."))
    assert np.asarray(alone.data)[..., 0, 0].tolist() == [[0, 1, 2, 3]] * 4
    assert kinds(alone) == ["planes_dropped"]
    (old,) = read(MADE / "scanimage_own_zs.tif")
    assert (np.asarray(old.data).shape, old.sizes["Z"], kinds(old)) == ((2, 3, 8, 8), 15, [])


@pytest.mark.parametrize(("first", "expected"), [("TL", [None, 0.465, 0.673]), ("GFP", [None] * 3)])
def test_a_channel_split_off_in_fiji_gets_its_own_wavelength_or_none(first, expected):
    tags = [f"Name #{n} = {name}" for n, name in enumerate((first, "DAPI", "Cy5"), 1)]
    tags += ["EmissionWavelength #1 = 465", "EmissionWavelength #2 = 673"]
    info = "\n".join([" SizeC = 3", *(f"Information|Image|Channel|{tag}" for tag in tags)])
    channels = [noted_channels(info, [f"c:{n}/3"], 1)[0] for n in (1, 2, 3)]
    assert [each.optics and round(each.optics.wavelength, 3) for each in channels] == expected


@needs_data
def test_zeiss_files():
    (raw,) = read(LABS / "LSM880_AiryScan.czi")
    assert (raw.axes, raw.data.shape, kinds(raw)) == ("CYX", (4, 36, 38), ["airyscan_summed"])
    assert np.asarray(raw.data)[0].mean() == pytest.approx(3.6228, abs=1e-4)
    assert {optics.modality for optics in raw.optics} == {"confocal"}
    assert read(LABS / "LLS7_small.czi")[0].optics[0].numerical_aperture == 1
    assert [channel.name for channel in read(LABS / "DAPI_GFP.czi")[0].channels] == ["DAPI", "GFP"]
    assert kinds(read(next(LABS.glob("CellDivision*")))[0]) == ["deconvolved_before"]


@needs_data
def test_ndtiff_names_its_channels_and_positions():
    (image,) = read(next((LABS / "ndtiff3.2_multichannel").glob("*.tif")))
    assert ([channel.name for channel in image.channels], image.sizes["Z"]) == (
        ["DAPI", "FITC"],
        0.4,
    )
    images = read(next((LABS / "labeled_positions_1").glob("*.tif")))
    assert [each.series for each in images] == ["Pos2", "Pos0", "Pos1"]


def test_each_step_of_a_leica_emission_scan_has_its_optics():
    element = ElementTree.fromstring(
        '<E><Data><Image><ImageDescription><Dimensions><DimensionDescription DimID="5" Unit="m" '
        'NumberOfElements="3" Origin="5e-7" Length="4e-8"/></Dimensions></ImageDescription>'
        '<LambdaEmission LambdaDetectionBandWidth="10"/></Image></Data></E>'
    )
    channels = leica._scanned(element, Channel(optics=Optics(1.4, 0.6, modality="confocal")))
    assert [each.name for each in channels] == ["505 nm", "525 nm", "545 nm"]
    assert channels[1].optics == Optics(1.4, channels[1].optics.wavelength, modality="confocal")


@needs_data
@pytest.mark.parametrize(
    ("path", "flags", "untrue"),
    [
        (MADE / "xz.ics", (), "damaged"),
        (LABS / "testim_c.ics", (), "damaged"),
        (LABS / "LeicaLASX_xz-plane_example.lif", ("--series", "2"), "egister"),
        (LABS / "Fluorescence_RGB.czi", (), "gently"),
    ],
)
def test_nothing_untrue_is_said(path, flags, untrue, capsys):
    status, said = run(str(path), *flags), capsys.readouterr().err
    assert untrue not in said and "whole" not in said and (status == 0 or "too small" in said)


def test_a_second_job_leaves_a_living_ones_staging_and_clears_a_dead_ones(tmp_path):
    with atomic.staged(tmp_path, "a") as first:
        dead, elsewhere = (first.with_stem(first.stem + end) for end in "ab")
        for each, job in ((dead, f"{2**22 + 5} {platform.node()}"), (elsewhere, "1 another")):
            each.mkdir()
            (each / "job").write_text(job)
        (first / "one").touch()
        with atomic.staged(tmp_path, "a") as second:
            (second / "two").touch()
    assert {path.name for path in tmp_path.iterdir()} == {"one", "two", elsewhere.name}


def test_a_file_browsers_litter_does_not_stop_a_resume(capsys):
    zarr.save_array("a.zarr", PLANE)
    assert run("a.zarr") == 0
    for place in ("a.zarr/.DS_Store", "a.zarr/c/Thumbs.db"):
        Path(place).write_text("litter")
    assert run("a.zarr") == 0 and "1 already done" in capsys.readouterr().out


def test_a_damaged_fit_is_told_by_its_cause():
    save_fit(deconvolve(PLANE).fit, "fit.json")
    whole = json.loads(Path("fit.json").read_text())
    inner = {key: value for key, value in whole["fit"].items() if key != "channels"}
    cases = [
        ({k: v for k, v in whole.items() if k != key}, f'lacks "{key}"')
        for key in ("format", "format_version", "fit")
    ]
    cases += [
        (whole | {"format_version": "3"}, "without quotes"),
        (whole | {"fit": inner}, "channels: field required"),
    ]
    for record, words in cases:
        Path("fit.json").write_text(json.dumps(record))
        with pytest.raises(ValueError, match=words):
            load_fit("fit.json")
