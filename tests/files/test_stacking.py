"""A file for each plane and channel, assembled by their names."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from command_line import run
from scenes import DATA, cells, needs_data

from napari_myopic.files.inputs import inputs_of

STACK = cells((12, 40, 48), (1.2, 1.5, 1.5), 4000)[1]
pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def assembled(folder="in"):
    inputs = inputs_of(sorted(Path(folder).glob("*.tif*")), stack=True)
    return [image for each in inputs for image in each.read()]


def write_planes(planes=range(12)):
    for z in planes:
        tifffile.imwrite(f"in/cell_z{z}.tif", STACK[z])


@pytest.mark.parametrize(
    "pattern",
    [
        "Series{p:03}_z{z:02}_ch{c:02}.tif",
        "r03c0{p}f01p{z:02}-ch{c}sk1fk1fl1.tiff",
        "img_channel{c:03}_position{p:03}_time000000000_z{z:03}.tif",
        "plate_E07_s{p}_w{c}GFP_z{z}.tif",
        "C{c}-cell_s{p}_{z:04}.tif",
        "scanxy{p}c{c}z{z}.tif",
    ],
)
def test_each_programs_names(pattern):
    values = np.arange(2 * 2 * 11).reshape(2, 2, 11)
    for p, c, z in np.ndindex(values.shape):
        name = pattern.format(p=p + 1, c=c + 1, z=z + 1)
        tifffile.imwrite(f"in/{name}", np.full((8, 8), values[p, c, z], "u2"))
    images = assembled()
    assert {image.axes.replace("Q", "Z") for image in images} == {"CZYX"}
    np.testing.assert_array_equal([np.asarray(image.data)[..., 0, 0] for image in images], values)
    assert images[0].stem != images[1].stem


def test_numbered_stacks_stay_apart():
    for number in range(3):
        tifffile.imwrite(f"in/cell_{number}.tif", STACK)
    assert [image.data.shape for image in assembled()] == [STACK.shape] * 3


@needs_data
def test_the_z_step_comes_from_the_stage():
    (image,) = assembled(DATA / "formats-more/metamorph-planes")
    assert (image.axes, image.data.shape) == ("ZYX", (10, 512, 512))
    assert image.sizes == pytest.approx({"Z": 5, "Y": 1.3668, "X": 1.3668}, rel=0.01)


def test_the_result_is_that_of_the_stack_in_one_file(capsys):
    write_planes()
    tifffile.imwrite("whole.tif", STACK, imagej=True, metadata={"axes": "ZYX"})
    assert run("in", "whole.tif", "--stack") == 0
    np.testing.assert_array_equal(
        *(tifffile.imread(f"out/{stem}_restored.ome.tif") for stem in ("cell", "whole"))
    )
    stamp = Path("out/cell.json").stat().st_mtime_ns
    assert run("in", "--stack") == 0 and Path("out/cell.json").stat().st_mtime_ns == stamp
    tifffile.imwrite("in/cell_z7.tif", STACK[0])
    assert run("in", "--stack") == 1 and "--overwrite" in capsys.readouterr().err


def test_without_the_flag_planes_draw_a_note():
    write_planes(range(2))
    assert run("in") == 0
    record = json.loads(Path("out/cell_z1.json").read_text())
    assert any("--stack" in sentence for sentence in record["warnings"])


def test_a_gap_or_another_shape_is_refused():
    write_planes([0, 1, 2, 4])
    with pytest.raises(ValueError, match="no file holds plane 3"):
        assembled()
    tifffile.imwrite("in/cell_z3.tif", STACK[3, :20])
    with pytest.raises(ValueError, match=r"cell_z3.tif .* shapes differ"):
        assembled()
