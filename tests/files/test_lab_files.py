"""Files from real acquisition software, and the readings that their makers intend."""

import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from opening import kinds, read
from scenes import DATA, needs_data

from napari_myopic import Optics

MADE, MORE = DATA / "formats-made", DATA / "formats-more"
STACK = np.random.default_rng(0).integers(256, 4000, (6, 16, 20)).astype(np.uint16)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        {"ome": True},
        {"ome": True, "compression": "zlib"},
        {"imagej": True},
        {"bigtiff": True},
        {"metadata": None},
        {"metadata": None, "compression": "zlib"},
        {"tile": (16, 16)},
    ],
    ids=str,
)
def test_a_tiff_that_is_cut_anywhere_is_whole_refused_or_flagged(options):
    tifffile.imwrite("a.tif", STACK, photometric="minisblack", **options)
    whole = Path("a.tif").read_bytes()
    for end in range(5, len(whole), 97):
        Path(name := f"{end}.tif").write_bytes(whole[:end])
        try:
            (image,) = read(name)
        except ValueError:
            continue
        pixels = np.asarray(image.data).reshape(-1, *STACK.shape[1:])
        np.testing.assert_array_equal(pixels, STACK[: len(pixels)])
        assert len(pixels) == len(STACK) or "cut_short" in kinds(image), end


def write_dv(planes, order, channels, times=1, panels=0, byte_order="<"):
    header = bytearray(1024)
    for offset, kind, values in (
        (0, "4i", (*planes.shape[:0:-1], len(planes), 6)),
        (40, "3f", (0.1, 0.1, 0.3)),
        (96, "H", (0xC0A0,)),
        (160, "2h", (100 * bool(panels), 10612)),
        (180, "2h", (times, order)),
        (196, "3h", (channels, 528, 617)),
        (880, "i", (panels,)),
    ):
        struct.pack_into(byte_order + kind, header, offset, *values)
    Path("a.dv").write_bytes(header + planes.astype(f"{byte_order}u2").tobytes())


@pytest.mark.parametrize("byte_order", "<>")
@pytest.mark.parametrize(("order", "stored"), [(0, "PCZ"), (1, "PZC"), (3, "CPZ"), (6, "ZPC")])
def test_deltavision_panels_and_orders_of_planes(order, stored, byte_order):
    panel, channel, z = np.indices((2, 2, 3))
    values = 100 * panel + 10 * channel + z
    planes = values.transpose([*map("PCZ".index, stored)]).reshape(-1, 1, 1) * np.ones((8, 10))
    write_dv(planes, order, channels=2, panels=2, byte_order=byte_order)
    for image, expected in zip(read("a.dv"), values, strict=True):
        np.testing.assert_array_equal(np.asarray(image.ordered("CZYX").data)[..., 0, 0], expected)
        assert image.optics[1] == Optics(1.42, 0.617, 1.518, modality="widefield")


@needs_data
@pytest.mark.parametrize(("name", "panels"), [("two_panels.dv", 2), ("plane_order_5.dv", 1)])
def test_deltavision_samples(name, panels):
    images = [np.asarray(image.ordered("CZYX").data)[..., 0, 0] for image in read(MADE / name)]
    panel, channel, z = np.indices((panels, 2, 3))
    np.testing.assert_array_equal(images, 100 * panel + 10 * channel + z)


@needs_data
@pytest.mark.parametrize(
    ("path", "layouts", "sizes"),
    [
        (MADE / "positions_as_time.dv", ["Y16 X16"] * 3, {}),
        (MADE / "big_endian_movie.dv", ["T3 Y16 X16"], {"T": 2.5}),
        (MADE / "zero_time_points.dv", ["Z3 Y16 X16"], {}),
        (MADE / "short_extended_header.dv", ["Z3 Y16 X16"], {}),
        (MADE / "movie_without_times.lif", ["Y16 X16", "T3 Y16 X16"], {"X": 0.1}),
        (MADE / "mixed_types.lif", ["Y16 X16", "C2 Y16 X16"], {"X": 0.1}),
        (MADE / "no_unit.lif", ["Y16 X16"], {"X": 0}),
        (MADE / "negative_z_step.tif", ["Z16 Y80 X80"], {"Z": 0.2}),
        (MADE / "scanimage_three_volumes.tif", ["T3 Z12 Y64 X64"], {"Z": 0.2}),
        (MADE / "scanimage_averaged.tif", ["Z12 Y64 X64"], {"Z": 0.2}),
        (MORE / "scanimage_two_channels.tif", ["T3 C2 Y512 X512"], {}),
        (MORE / "chromo3d.ics", ["Z16 Y140 X160"], {}),
        (MORE / "operetta/r03c03f01p01-ch1sk1fk1fl1.tiff", ["Y1080 X1080"], {"X": 1.196}),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_samples_have_their_layout_and_sizes(path, layouts, sizes):
    images = read(path)
    shapes = [zip(image.axes, np.asarray(image.data).shape, strict=True) for image in images]
    assert [" ".join(f"{axis}{count}" for axis, count in each) for each in shapes] == layouts
    assert {axis: images[0].sizes.get(axis, 0) for axis in sizes} == pytest.approx(sizes, rel=1e-3)


@needs_data
def test_padded_rows_are_not_sheared():
    (image,) = read(MADE / "padded_rgb.lif")
    assert set(np.asarray(image.data).sum(-1).argmax(-1)) == {100}


@needs_data
def test_scanimage_channels_alternate():
    pages = tifffile.TiffFile(path := MORE / "scanimage_two_channels.tif")
    with pages:
        np.testing.assert_array_equal(read(path)[0].data[1, 1], pages.pages[3].asarray())


@needs_data
def test_an_operetta_file_without_its_index_has_no_pixel_size():
    (image,) = read(shutil.copy(next((MORE / "operetta").glob("*.tiff")), "."))
    assert (image.sizes, kinds(image)) == ({}, ["index_missing"])


@needs_data
def test_optics_in_other_programs_tags():
    plane = read(MORE / "metamorph-planes/E07_s1_w1_z01.tif")[0]
    assert plane.optics == (Optics(0.75, 0.536, 1.0, modality="spinning-disk"),)
    for optics in read(DATA / "smfish/tissue1.tif")[0].optics:
        assert (optics.modality, optics.numerical_aperture) == ("widefield", 1.45)


def test_a_deltavision_stack_that_went_through_fiji():
    notes = ["SizeC = 2", "Lens ID Number = 10612"]
    notes += [f"Wavelength {n + 1} (in nm) = {nm}" for n, nm in enumerate([528, 617, 0, 0, 0])]
    tags = {"axes": "ZCYX", "Info": "\n".join(notes)}
    tifffile.imwrite("a.tif", STACK.reshape(3, 2, 16, 20), imagej=True, metadata=tags)
    assert [(o.numerical_aperture, o.wavelength) for o in read("a.tif")[0].optics] == [
        (1.42, 0.528),
        (1.42, 0.617),
    ]


@pytest.mark.parametrize(
    ("dots", "unit", "size"), [(300 / 2.54, "cm", None), (300, "inch", None), (1e5, "cm", 0.1)]
)
def test_a_printers_resolution_is_no_pixel_size(dots, unit, size):
    unit = {"cm": "CENTIMETER", "inch": "INCH"}[unit]
    tifffile.imwrite("a.tif", STACK[0], resolution=(dots, dots), resolutionunit=unit)
    assert read("a.tif")[0].sizes.get("X") == pytest.approx(size)


@pytest.mark.parametrize(
    ("value", "unit"), [(1000, "Å"), (1e5, "pm"), (1e-5, "cm"), (1e-6, "dm"), (1 / 254, "thou")]
)
def test_any_ome_length_unit(value, unit):
    tags = {"axes": "YX", "PhysicalSizeX": value, "PhysicalSizeXUnit": unit}
    tifffile.imwrite("a.ome.tif", STACK[0], metadata=tags)
    assert read("a.ome.tif")[0].sizes["X"] == pytest.approx(0.1)


def write_ics():
    lines = [
        "\t",
        "ics_version\t1.0",
        "filename\ta",
        "layout\tparameters\t5",
        "layout\torder\tbits\tx\ty\tz\tch",
        "layout\tsizes\t16\t20\t16\t3\t2",
        "layout\tcoordinates\tvideo",
        "layout\tsignificant_bits\t16",
        "representation\tformat\tinteger",
        "representation\tsign\tunsigned",
        "representation\tbyte_order\t1\t2",
        "parameter\tscale\t1\t0.05\t0.06\t0.2\t1",
        "parameter\tunits\trelative\tmicrometers\tmicrometers\tmicrometers\tundefined",
        "sensor\ttype\tIncohConfMicroscope",
        "sensor\ts_params\tChannels\t2",
        "sensor\ts_params\tNumAperture\t1.3",
        "sensor\ts_params\tLambdaEm\t520\t610",
    ]
    Path("a.ics").write_text("\n".join(lines) + "\n")
    STACK.astype("<u2").tofile("a.ids")


def test_huygens_ics():
    write_ics()
    (image,) = read("a.ics")
    assert (image.axes, image.sizes) == ("CZYX", {"Z": 0.2, "Y": 0.06, "X": 0.05})
    assert image.optics[1] == Optics(1.3, 0.61, modality="confocal")
    np.testing.assert_array_equal(image.data, STACK.reshape(2, 3, 16, 20))
    Path("a.ids").unlink()
    with pytest.raises(ValueError, match=r"\.ids file"):
        read("a.ics")


def test_an_ics_of_one_row_is_a_section_along_z():
    write_ics()
    Path("a.ics").write_text(Path("a.ics").read_text().replace("20\t16\t3", "20\t1\t48"))
    (image,) = read("a.ics")
    assert (image.axes, image.sizes, image.is_xz) == ("CYX", {"Y": 0.2, "X": 0.05}, True)
    np.testing.assert_array_equal(image.data, STACK.reshape(2, 48, 20))


@needs_data
def test_an_ics_whose_pixels_were_packed_by_compress():
    (image,) = read(DATA / "formats-labs/testim_c.ics")
    assert image.data.shape == (2, 105, 175) and np.ptp(np.asarray(image.data)) > 0


@pytest.mark.parametrize("name", ["a.nrrd", "a.nd"])
def test_a_missing_reader_is_named(name):
    Path(name).write_text("NRRD0004\n")
    with pytest.raises(ValueError, match="bioio-bioformats") as error:
        read(name)
    assert "whole" not in str(error.value)


def add_image(group, names="yx"):
    scale = {"type": "scale", "scale": [0.1, 0.2]}
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in names]
    levels = [{"path": "0", "coordinateTransformations": [scale]}]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": levels}]
    group.create_array("0", data=STACK[0])


def describe(root, wavelengths, plate=""):
    images = "".join(
        f'<Image ID="Image:{n}"><Pixels SizeX="20" SizeY="16" SizeC="1">'
        f'<Channel EmissionWavelength="{nm}"/></Pixels></Image>'
        for n, nm in enumerate(wavelengths)
    )
    described = root.create_group("OME")
    Path("a.zarr/OME/METADATA.ome.xml").write_text(f"<OME>{plate}{images}</OME>")
    return described


def wavelengths():
    return {image.series: image.optics[0].wavelength for image in read("a.zarr")}


def test_zarr_series_are_described_in_the_order_of_their_list():
    root = zarr.open_group("a.zarr", zarr_format=2)
    for name in "01":
        add_image(root.create_group(name))
    describe(root, [610, 520]).attrs["series"] = ["1", "0"]
    assert wavelengths() == {"0": 0.52, "1": 0.61}


def test_a_converted_plate_keeps_its_optics():
    root = zarr.open_group("a.zarr", zarr_format=2)
    wells = [{"path": f"A/{n + 1}", "rowIndex": 0, "columnIndex": n} for n in (0, 1)]
    root.attrs["plate"] = {"wells": wells}
    for listed in wells:
        well = root.create_group(listed["path"])
        well.attrs["well"] = {"images": [{"path": "0"}]}
        add_image(well.create_group("0"))
    plate = "".join(
        f'<Well Row="0" Column="{n}"><WellSample><ImageRef ID="Image:{1 - n}"/></WellSample></Well>'
        for n in (0, 1)
    )
    describe(root, [610, 520], f"<Plate>{plate}</Plate>")
    assert wavelengths() == {"A_1_0": 0.52, "A_2_0": 0.61}


def test_zarr_axes_named_row_and_col():
    add_image(zarr.open_group("a.zarr", zarr_format=2), ["row", "col"])
    (image,) = read("a.zarr")
    assert (image.axes, image.sizes) == ("YX", {"Y": 0.1, "X": 0.2})


def test_absurd_sizes_are_refused_at_once():
    from pylibCZIrw import czi

    tifffile.imwrite("a.ome.tif", STACK, metadata={"axes": "ZYX"})
    xml = tifffile.tiffcomment("a.ome.tif").replace('SizeZ="6"', 'SizeZ="2000000000"')
    tifffile.tiffcomment("a.ome.tif", xml.encode())
    zarr.create_array("a.zarr", shape=(10**9, 64, 64), chunks=(1, 64, 64), dtype="u2")
    with czi.create_czi("a.czi") as file:
        for place in (0, 10**8):
            file.write(STACK[0, ..., None], location=(place, place))
    for name in ("a.ome.tif", "a.zarr", "a.czi"):
        with pytest.raises(ValueError, match=r"declares a size .* limits"):
            read(name)
