"""Every format, with its axes, calibration and series."""

from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from scenes import DATA, needs_data

from napari_myopic import Optics
from napari_myopic.files.reading import read_images

PIXELS = np.random.default_rng(0).integers(0, 4000, (5, 2, 16, 20)).astype(np.uint16)


@pytest.mark.parametrize("compression", [None, "lzw", "packbits", "zlib", "zstd"])
@pytest.mark.parametrize("layout", [{"bigtiff": True}, {"byteorder": ">"}])
def test_tiff_compressions_whole_and_in_part(tmp_path, compression, layout):
    tifffile.imwrite(
        tmp_path / "a.tif", PIXELS, compression=compression, metadata={"axes": "ZCYX"}, **layout
    )
    (image,) = read_images(tmp_path / "a.tif")
    assert image.axes == "ZCYX"
    np.testing.assert_array_equal(np.asarray(image.data), PIXELS)
    np.testing.assert_array_equal(image.data[1:4, 1, 2:9, :], PIXELS[1:4, 1, 2:9])


@pytest.mark.parametrize(
    ("unit", "factor"), [("micron", 1), ("\\u00B5m", 1), ("nm", 1e-3), ("pixel", None)]
)
def test_imagej_calibration(tmp_path, unit, factor):
    tags = {"axes": "ZCYX", "unit": unit, "spacing": 0.4}
    tifffile.imwrite(tmp_path / "a.tif", PIXELS, imagej=True, resolution=(10, 8), metadata=tags)
    expected = {"Z": 0.4 * factor, "X": 0.1 * factor, "Y": 0.125 * factor} if factor else {}
    assert read_images(tmp_path / "a.tif")[0].sizes == pytest.approx(expected)


def test_a_printers_resolution_is_no_calibration(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PIXELS[0, 0], resolution=(300, 300), resolutionunit="INCH")
    assert read_images(tmp_path / "a.tif")[0].sizes == {}


def test_ome_series_sizes_and_optics(tmp_path):
    path = tmp_path / "a.ome.tif"
    channels = {
        "Name": ["a", "b"],
        "EmissionWavelength": [520, 610],
        "EmissionWavelengthUnit": ["nm", "nm"],
    }
    with tifffile.TiffWriter(path, ome=True) as file:
        file.write(
            PIXELS,
            metadata={
                "axes": "ZCYX",
                "PhysicalSizeX": 65,
                "PhysicalSizeXUnit": "nm",
                "Channel": channels,
            },
        )
        file.write(PIXELS[0, 0], metadata={"axes": "YX", "PhysicalSizeY": 0.2})
    lens = '<Objective ID="Objective:0" LensNA="1.4" Immersion="Oil"/>'
    lens = f'<Instrument ID="Instrument:0">{lens}</Instrument>'
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace("<Image ", lens + "<Image ", 1))
    first, second = read_images(path)
    assert (first.series, second.series) == ("s0", "s1")
    assert (first.sizes, second.sizes) == ({"X": pytest.approx(0.065)}, {"Y": 0.2})
    assert first.optics == (Optics(1.4, 0.52, 1.518), Optics(1.4, 0.61, 1.518))


def test_micromanager_positions_and_calibration(tmp_path):
    from micromanager import write_stack

    positions = np.stack([PIXELS, PIXELS + 1])
    write_stack(tmp_path / "a_MMStack.ome.tif", positions, pixel=0.11, step=0.3)
    images = read_images(tmp_path / "a_MMStack.ome.tif")
    assert [(image.series, image.axes) for image in images] == [("p0", "CZYX"), ("p1", "CZYX")]
    np.testing.assert_array_equal(
        [np.asarray(image.data) for image in images], positions.swapaxes(1, 2)
    )
    assert images[0].sizes == {"X": 0.11, "Y": 0.11, "Z": 0.3}


@pytest.mark.parametrize("pixels", [PIXELS[0, 0], np.stack([PIXELS[0, 0]] * 3, -1)])
def test_sixteen_bit_png(tmp_path, pixels):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels))
    np.testing.assert_array_equal(read_images(tmp_path / "a.png")[0].data, pixels)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_with_several_images(tmp_path, version):
    import ngff_zarr

    root = tmp_path / "a.zarr"
    zarr.create_group(root, zarr_format=2 if version == "0.4" else 3)
    for name in "01":
        image = ngff_zarr.to_ngff_image(
            PIXELS[:, 0],
            dims="zyx",
            scale={"z": 300, "y": 90, "x": 90},
            axes_units=dict.fromkeys("zyx", "nanometer"),
        )
        ngff_zarr.to_ngff_zarr(
            str(root / name), ngff_zarr.to_multiscales(image, []), version=version
        )
    first, second = read_images(root)
    assert (first.axes, first.series, second.series) == ("ZYX", "0", "1")
    assert first.sizes == pytest.approx({"Z": 0.3, "Y": 0.09, "X": 0.09})
    np.testing.assert_array_equal(first.data[...], PIXELS[:, 0])


def test_a_cut_off_stack_is_refused(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, PIXELS, imagej=True, metadata={"axes": "ZCYX"})
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match="could not be read"):
        read_images(path)


@needs_data
def test_vendor_files():
    import nd2

    scenes = read_images(DATA / "formats-vendor/xyz__multiple_images.czi")
    assert [(scene.axes, scene.data.shape) for scene in scenes] == [("ZYX", (2, 251, 251))] * 2
    assert not np.array_equal(*(np.asarray(scene.data) for scene in scenes))
    assert scenes[0].sizes == pytest.approx({"X": 0.1956, "Y": 0.1956, "Z": 0.3}, abs=1e-4)
    assert scenes[0].optics[0].numerical_aperture == pytest.approx(1.4)
    for name in ("example-multichannel.nd2", "example-zstack.nd2"):
        (image,) = read_images(DATA / "formats-vendor" / name)
        np.testing.assert_array_equal(
            np.asarray(image.data), nd2.imread(DATA / "formats-vendor" / name)
        )
    assert (image.optics[0].wavelength, image.sizes["Z"]) == (0.512, 6)


@needs_data
@pytest.mark.parametrize(
    "path", sorted(filter(Path.is_file, DATA.glob("formats-tiff/*"))), ids=lambda path: path.name
)
def test_public_tiffs(path):
    np.testing.assert_array_equal(np.asarray(read_images(path)[0].data), tifffile.imread(path))
