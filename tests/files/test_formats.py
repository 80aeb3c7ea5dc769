"""Files that could be misread without a word: each must give its true pixels and tags."""

import json
import shutil
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from micromanager import write_stack
from opening import kinds, read
from scenes import DATA, needs_data

from napari_myopic import Optics
from napari_myopic.files.formats.tags import modality_of
from napari_myopic.files.image_file import Channel, known_sizes
from napari_myopic.files.reading import BIOIO_SUFFIXES, READ_SUFFIXES

PIXELS = np.random.default_rng(0).integers(256, 4000, (8, 2, 16, 20)).astype(np.uint16)
FOUR = PIXELS[:4, 0]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def retag(name, old, new):
    xml = tifffile.tiffcomment(name)
    assert old in xml
    tifffile.tiffcomment(name, xml.replace(old, new, 1).encode())


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("pixels", "tags", "axes"),
    [
        (FOUR, {}, "CYX"),
        (FOUR.astype(np.uint8), {}, "CYX"),
        (np.moveaxis(FOUR, 0, -1), {}, "YXC"),
        (np.moveaxis(FOUR, 0, -1), {"photometric": "minisblack", "planarconfig": "contig"}, "YXC"),
        (FOUR[:3], {"photometric": "minisblack", "planarconfig": "separate"}, "CYX"),
        (np.moveaxis(FOUR, 0, -1).astype(np.uint8), {"photometric": "rgb"}, "YXS"),
    ],
)
def test_only_a_picture_has_alpha(pixels, tags, axes):
    tifffile.imwrite("a.tif", pixels, **tags)
    (image,) = read("a.tif")
    notes = ["alpha_assumed"] if "S" in axes else [] if tags else ["channels_assumed"]
    assert (image.axes, kinds(image)) == (axes, notes)


def write_czi(planes):
    """From (scene, channel, z) to pixels."""
    from pylibCZIrw import czi

    with czi.create_czi("a.czi") as file:
        for (scene, c, z), plane in planes.items():
            file.write(plane[..., None], (40 * scene, 0), {"C": c, "Z": z}, scene=scene)
        file.write_metadata(channel_names={0: "a", 1: "b"}, scale_x=1e-7, scale_y=1e-7)


def test_czi_channels_and_scenes_keep_their_own_depth_and_planes():
    truth = PIXELS.copy()
    truth[:, 0] %= 256
    write_czi(
        {
            (scene, c, z): truth[z, c].astype(["u1", "u2"][c])
            for scene, depth in enumerate((8, 5))
            for c, z in np.ndindex(2, depth)
        }
    )
    for image, depth in zip(read("a.czi"), (8, 5), strict=True):
        assert (image.axes, kinds(image)) == ("CZYX", [])
        assert [channel.name for channel in image.channels] == ["a", "b"]
        np.testing.assert_array_equal(image.data, truth[:depth].swapaxes(0, 1), strict=True)


def test_czi_scenes_of_different_depths_on_one_channel():
    write_czi({(0, 1, 0): PIXELS[0, 0].astype("u1"), (1, 1, 0): PIXELS[0, 0]})
    np.testing.assert_array_equal(read("a.czi")[1].data, PIXELS[0, 0], strict=True)


def test_a_czi_channel_taken_at_one_depth_is_its_own_image():
    write_czi({(0, 0, z): PIXELS[z, 0] for z in range(6)} | {(0, 1, 2): PIXELS[2, 1]})
    stack, single = read("a.czi")
    assert (stack.series, single.series, single.channels[0].name) == ("c0", "c1", "b")
    np.testing.assert_array_equal(stack.data, PIXELS[:6, 0])
    np.testing.assert_array_equal(single.data, PIXELS[2:3, 1])


def test_an_aborted_micromanager_stack_gives_only_its_complete_planes():
    skipped = [(1, 5, 1), *((1, z, c) for z in (6, 7) for c in (0, 1))]
    write_stack(Path("a_MMStack.ome.tif"), np.stack([PIXELS] * 2), 0.1, 0.3, skipped)
    whole, short = read("a_MMStack.ome.tif")
    assert (kinds(whole), kinds(short)) == ([], ["planes_dropped"])
    np.testing.assert_array_equal(whole.data, PIXELS.swapaxes(0, 1))
    np.testing.assert_array_equal(short.data, PIXELS[:5].swapaxes(0, 1))


def test_a_stack_with_a_gap_is_refused():
    write_stack(Path("a_MMStack.ome.tif"), PIXELS[None, :, :1], 0.1, 0.3, [(0, 3, 0)])
    assert "planes are missing" in read("a_MMStack.ome.tif")[0].refusal


def test_an_image_without_pixels_does_not_shift_the_others_tags():
    with tifffile.TiffWriter("a.ome.tif") as file:
        for size in (0.1, 0.2):
            file.write(PIXELS[0, 0], metadata={"PhysicalSizeX": size})
    pixels = 'DimensionOrder="XYCZT" Type="uint16" SizeX="20" SizeY="16" SizeC="1" SizeZ="1"'
    empty = f'<Pixels ID="Pixels:9" {pixels} SizeT="1" PhysicalSizeX="9"><MetadataOnly/></Pixels>'
    retag("a.ome.tif", "<Image ", f'<Image ID="Image:9">{empty}</Image><Image ')
    assert [image.sizes["X"] for image in read("a.ome.tif")] == [0.1, 0.2]
    retag("a.ome.tif", 'IFD="0"', 'IFD="7"')
    (image,) = read("a.ome.tif")
    assert (image.sizes["X"], kinds(image)) == (0.2, ["incomplete"])


def test_ome_that_does_not_say_where_its_planes_are():
    tifffile.imwrite("a.ome.tif", PIXELS[0, 0], metadata={"PhysicalSizeX": 0.1})
    retag("a.ome.tif", '<TiffData IFD="0" PlaneCount="1"/>', "")
    assert read("a.ome.tif")[0].sizes == {"X": 0.1}


@pytest.mark.parametrize(
    ("tags", "modality"),
    [
        ({"AcquisitionMode": "LaserScanningConfocalMicroscopy"}, "confocal"),
        ({"PinholeSize": 30.0}, "confocal"),
        ({"AcquisitionMode": "SpinningDiskConfocal", "PinholeSize": 50.0}, "spinning-disk"),
        ({"AcquisitionMode": "MultiPhotonMicroscopy"}, "two-photon"),
        ({"AcquisitionMode": "STED"}, "sted"),
        ({"AcquisitionMode": "StructuredIllumination"}, "sim"),
        ({"AcquisitionMode": "SPIM"}, "light-sheet"),
        ({"AcquisitionMode": "WideField", "ContrastMethod": "DIC"}, "transmitted"),
        ({"AcquisitionMode": "WideField", "IlluminationType": "Epifluorescence"}, "widefield"),
    ],
)
def test_the_kind_of_microscope_in_ome(tags, modality):
    tifffile.imwrite("a.ome.tif", PIXELS[0, 0], metadata={"Channel": tags})
    assert read("a.ome.tif")[0].optics == (Optics(modality=modality),)


def test_a_mounting_medium_in_leicas_words():
    info = "".join(
        f"ATLConfocalSettingDefinition|{name} = {value}\n"
        for name, value in (("RefractionIndex", 1.518), ("MountingMediumRefractionIndex", 1.33))
    )
    tifffile.imwrite("a.tif", PIXELS[0, 0], imagej=True, metadata={"Info": info})
    (optics,) = read("a.tif")[0].optics
    assert (optics.immersion_index, optics.sample_index) == (1.518, 1.33)


def test_the_kind_of_microscope_in_nikons_words():
    assert modality_of("fluorescence", "camera") is None
    assert modality_of("laserScanConfocal", "transmitDetector") == "transmitted"
    assert modality_of("spinningDiskConfocal", "sora") == "sim"


def test_uneven_times_and_colours_in_ome():
    planes = {"DeltaT": [0, 10, 2000, 2010, 5000, 5010], "DeltaTUnit": ["ms"] * 6}
    channels = {"Name": ["a", "b"], "Color": [16711935, -16711681]}
    tags = {"axes": "TCYX", "Plane": planes, "Channel": channels}
    tifffile.imwrite("a.ome.tif", PIXELS[:3], metadata=tags)
    (image,) = read("a.ome.tif")
    assert (image.times, image.sizes) == ((0, 2, 5), {"T": 2.5})
    assert image.channels == (Channel("a", "#00ff00"), Channel("b", "#ff00ff"))


def test_a_z_step_of_one_is_believed_beside_a_real_pixel_size():
    assert known_sizes({"Z": 1, "Y": 0.1, "X": 0.1}) == {"Z": 1, "Y": 0.1, "X": 0.1}
    assert known_sizes({"T": 1, "Z": 1, "Y": 1, "X": 1}) == {"T": 1}
    tags = {"axes": "ZCYX", "unit": "um"}
    tifffile.imwrite("a.tif", PIXELS, imagej=True, resolution=(10, 10), metadata=tags)
    (image,) = read("a.tif")
    assert (image.sizes["Z"], kinds(image)) == (1, ["z_step_assumed"])


def test_plain_zarr_arrays_and_their_order():
    zarr.save_array("a.zarr", PIXELS[:, 0])
    (image,) = read("a.zarr")
    assert image.axes == "QYX"
    np.testing.assert_array_equal(image.data, PIXELS[:, 0])
    group = zarr.create_group("b.zarr")
    for number in range(11):
        group.create_array(str(number), data=PIXELS + number, dimension_names=tuple("zcyx"))
    images = read("b.zarr")
    assert [(i.series, i.axes) for i in images] == [(str(n), "ZCYX") for n in range(11)]
    np.testing.assert_array_equal(images[2].data, PIXELS + 2)


def test_a_store_that_has_gone_is_not_read_as_zeros():
    zarr.save_array("a.zarr", PIXELS[0, 0])
    (image,) = read("a.zarr")
    shutil.rmtree("a.zarr")
    with pytest.raises(FileNotFoundError, match="every worker"):
        image.data[:]


@pytest.mark.parametrize("shape", [(16, 20), (16, 20, 3)])
def test_jpeg(shape):
    from PIL import Image

    Path("a.JPG").write_bytes(imagecodecs.jpeg_encode(np.full(shape, 90, np.uint8)))
    with Image.open("a.JPG") as file:
        np.testing.assert_array_equal(read("a.JPG")[0].data, file)


@pytest.mark.filterwarnings("ignore")
def test_any_other_suffix_goes_to_bioio(monkeypatch):
    from PIL import Image

    Image.fromarray(pixels := PIXELS[0, 0].astype(np.uint8)).save("a.bmp")
    (image,) = read("a.bmp")
    assert image.axes == "YX"
    np.testing.assert_array_equal(image.data, pixels)
    monkeypatch.delitem(sys.modules, "napari_myopic.files.formats.others")
    monkeypatch.setitem(sys.modules, "bioio", None)
    with pytest.raises(ValueError, match="pip install bioio"):
        read("a.bmp")


def test_a_missing_library_is_named(monkeypatch):
    Path("a.lif").touch()
    monkeypatch.delitem(sys.modules, "napari_myopic.files.formats.leica", raising=False)
    monkeypatch.setitem(sys.modules, "liffile", None)
    with pytest.raises(ValueError, match=r"liffile.*\[vendor\]"):
        read("a.lif")


def test_the_manifest_offers_every_suffix():
    from npe2 import PluginManifest

    (reader,) = PluginManifest.from_distribution("napari-myopic").contributions.readers
    assert reader.filename_patterns == [f"*{suffix}" for suffix in READ_SUFFIXES + BIOIO_SUFFIXES]


def write_companion_set():
    entries = ""
    for z, plane in enumerate(PIXELS[:5, 0]):
        pointer = '<BinaryOnly MetadataFile="set.companion.ome" UUID="urn:uuid:a"/>'
        xml = f'<?xml version="1.0"?><OME UUID="urn:uuid:{z}">{pointer}</OME>'
        tifffile.imwrite(f"z{z}.ome.tif", plane, description=xml, ome=False, metadata=None)
        uuid = f'<UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID>'
        entries += f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">{uuid}</TiffData>'
    sides = 'SizeX="20" SizeY="16" SizeZ="5" SizeC="1" SizeT="1" PhysicalSizeZ="0.4"'
    pixels = f'<Pixels DimensionOrder="XYCZT" Type="uint16" {sides}>{entries}</Pixels>'
    schema = 'xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
    Path("set.companion.ome").write_text(
        f'<OME {schema}><Image ID="Image:0">{pixels}</Image></OME>'
    )


@pytest.mark.parametrize("name", ["set.companion.ome", "z3.ome.tif"])
def test_a_companion_set_is_one_stack(name):
    write_companion_set()
    (image,) = read(name)
    assert (image.sizes, image.home.name, len(image.parts)) == ({"Z": 0.4}, "set.companion.ome", 6)
    np.testing.assert_array_equal(image.data, PIXELS[:5, 0])
    np.testing.assert_array_equal(image.data[3, 2:], PIXELS[3, 0, 2:])


def test_a_companion_set_with_a_file_missing():
    write_companion_set()
    Path("z1.ome.tif").unlink()
    with pytest.raises(ValueError, match="planes are missing"):
        read("z0.ome.tif")
    Path("set.companion.ome").unlink()
    assert kinds(read("z0.ome.tif")[0]) == ["incomplete"]


def test_a_tiff_pyramid():
    with tifffile.TiffWriter("a.ome.tif") as file:
        file.write(PIXELS[0], subifds=1, metadata={"axes": "CYX"}, tile=(16, 16))
        file.write(PIXELS[0, :, ::2, ::2], subfiletype=1, compression="zlib")
    (image,) = read("a.ome.tif")
    np.testing.assert_array_equal(image.part({"C": 1}).coarser[0], PIXELS[0, 1, ::2, ::2])


@needs_data
def test_lsm():
    (image,) = read(DATA / "formats-vendor/test.lsm")
    (channel,) = image.channels
    assert image.sizes == pytest.approx({"X": 0.69189, "Y": 0.69189}, rel=1e-4)
    assert (channel.name, channel.colour, channel.optics.modality) == (
        "ChS1",
        "#ff0000",
        "confocal",
    )
    assert (channel.optics.numerical_aperture, channel.optics.immersion_index) == (1.3, 1.518)


@needs_data
def test_nd2_pinhole_and_times():
    (image,) = read(DATA / "formats-vendor/cluster.nd2")
    airy = 1.22 * 0.525 / 0.95 * 60
    assert image.optics[0].pinhole == pytest.approx(38.314 / airy, rel=1e-3)
    assert (image.optics[0].modality, image.channels[1].colour) == ("confocal", "#fe0100")
    assert image.times[:2] == pytest.approx((0.445, 11.086), abs=1e-3)


@needs_data
def test_lif_with_sections_along_z():
    import liffile

    movie, stack, section = images = read(DATA / "formats-vendor/xz-example.lif")
    assert [(i.series, i.axes, i.is_xz) for i in images] == [
        ("s0_xzt", "TCYX", True), ("s1_xzy", "YCZX", False), ("s2_xz", "CYX", True),
    ]  # fmt: skip
    for number, image in enumerate(images):
        expected = liffile.imread(DATA / "formats-vendor/xz-example.lif", image=number)
        np.testing.assert_array_equal(image.data, expected)
    assert movie.sizes == pytest.approx({"T": 0.53, "Y": 0.14028, "X": 0.14028}, rel=1e-4)
    assert movie.times[:3] == pytest.approx((0, 0.53, 1.06))
    assert stack.sizes["Y"] == pytest.approx(0.22906, rel=1e-4)
    assert [(c.name, c.colour) for c in section.channels] == [
        ("FITC", "#00ff00"), ("TRITC", "#ff0000"),
    ]  # fmt: skip
    assert [optics.excitation_wavelength for optics in stack.optics] == [0.488, 0.552]


@needs_data
def test_deltavision():
    path = DATA / "formats-vendor/toxo.dv"
    (image,) = read(path)
    assert (image.axes, image.sizes) == ("CZYX", {"X": 0.13262, "Y": 0.13262, "Z": 0.3})
    assert image.optics[1] == Optics(1.35, 0.632, 1.518, modality="widefield")
    raw = np.fromfile(path, "<u2", offset=1024).reshape(2, 17, 128, 128)
    np.testing.assert_array_equal(image.data, raw)


@needs_data
def test_what_bio_formats_leaves_in_imagej_files():
    assert read(DATA / "sted/imdecorr_test_image.tif")[0].optics[0].modality == "sted"
    (optics,) = read(DATA / "neubias/xy_16bit__microtubules.tif")[0].optics
    assert (optics.modality, optics.wavelength) == ("confocal", None)


def test_omero_names_and_colours():
    import ngff_zarr

    image = ngff_zarr.to_ngff_image(PIXELS[0], dims="cyx")
    ngff_zarr.to_ngff_zarr("a.zarr", ngff_zarr.to_multiscales(image, []), version="0.5")
    record = json.loads(Path("a.zarr/zarr.json").read_text())
    shown = [{"label": "a", "color": "00FF00"}, {"label": "b", "color": "FF8000"}]
    record["attributes"]["ome"]["omero"] = {"channels": shown}
    Path("a.zarr/zarr.json").write_text(json.dumps(record))
    assert read("a.zarr")[0].channels == (Channel("a", "#00ff00"), Channel("b", "#ff8000"))
