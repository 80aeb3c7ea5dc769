"""Opening and saving through napari's own menus."""

import dask.array as da
import numpy as np
import ome_types
import pytest
import tifffile
from scenes import DATA, cells, needs_data

from napari_myopic import Optics
from napari_myopic.cli.main import main
from napari_myopic.files.image_file import Channel, ImageFile
from napari_myopic.files.reading import is_supported, read_images
from napari_myopic.files.saving import save_image
from napari_myopic.widget import popups
from napari_myopic.widget.io import reader
from napari_myopic.widget.layers import channels as channel_layers
from napari_myopic.widget.layers.source import guess

PLUGIN = "napari-myopic"
PIXELS = np.stack([(seed + 1) * cells((6, 40, 44), (1, 1, 1), seed=seed)[1] for seed in (0, 1)], 1)
STACK = ImageFile(
    "ZCYX",
    {"Z": 0.3, "Y": 0.1, "X": 0.1},
    (Channel("GFP", "#00ff00", Optics(1.4, 0.51)), Channel("DAPI", "#0080ff", Optics(1.4, 0.46))),
    origin={"X": 5.0},
    data=PIXELS.astype(np.uint16),
)


@pytest.fixture
def path(tmp_path):
    save_image(path := tmp_path / "GFP_cell.ome.tif", STACK, "tiff")
    return path


@pytest.fixture
def viewer(make_napari_viewer):
    return make_napari_viewer()


@pytest.fixture
def said(monkeypatch):
    messages = []
    for name in ("inform", "warn"):
        monkeypatch.setattr(popups, name, messages.append)
    return messages


def test_a_file_opens_as_a_lazy_layer_for_each_channel(user, path):
    green, blue = user.viewer.open(path, plugin=PLUGIN)
    user.qtbot.waitUntil(lambda: len(user.viewer.layers.selection) == 2)
    assert user.names == ["GFP_cell GFP", "GFP_cell DAPI"]
    assert isinstance(blue.data, da.Array) and blue.blending == "additive"
    np.testing.assert_array_equal(blue.data, STACK.data[:, 1])
    np.testing.assert_allclose(blue.colormap.colors[-1], [0, 128 / 255, 1, 1], atol=1e-6)
    assert (tuple(blue.scale), blue.axis_labels) == ((0.3, 0.1, 0.1), ("z", "y", "x"))
    assert {str(unit) for unit in blue.units} == {"micrometer"} and blue.translate[-1] == 5
    assert blue.contrast_limits[0] > green.contrast_limits[0]
    assert blue.contrast_limits_range == [STACK.data[:, 1].min(), STACK.data[:, 1].max()]
    assert (user.field("Emission (nm)").text(), user.field("Aperture (NA)").value()) == (
        "510, 460",
        1.4,
    )


def test_channels_split_by_another_reader_are_told_by_their_pixels(viewer, path):
    layers = viewer.open(path, plugin="napari", channel_axis=1, name=["GFP_cell", "GFP_cell DAPI"])
    assert [guess(layer).optics[0].wavelength for layer in layers] == [0.51, 0.46]
    layers[1].data = layers[1].data + 1
    assert guess(layers[1]).optics == (Optics(1.4),)


@pytest.mark.parametrize("suffix", [".ome.tif", ".ome.zarr"])
def test_saving_merges_the_selected_channels(viewer, path, suffix):
    green, blue = viewer.open(path, plugin=PLUGIN)
    viewer.add_points()
    viewer.layers.selection = [green, blue]
    blue.name, blue.colormap = "nuclei <b>", "magenta"
    (saved,) = viewer.layers.save(str(target := path.with_name(f"b{suffix}")), selected=True)
    (image,) = read_images(target)
    assert (saved, image.sizes, image.origin) == (str(target), STACK.sizes, STACK.origin)
    assert image.channels == (
        STACK.channels[0],
        Channel("nuclei <b>", "#ff00ff", Optics(1.4, 0.46)),
    )
    np.testing.assert_array_equal(image.data, STACK.data.swapaxes(0, 1), strict=True)


@pytest.mark.parametrize("dtype", [bool, "f2", "f8", "i8", ">u2"])
def test_any_layer_is_saved_with_its_values(viewer, tmp_path, dtype):
    layer = viewer.add_image((PIXELS[0, 0] % 7).astype(dtype), scale=(65, 65), units="nm")
    viewer.layers.save(str(tmp_path / "a.ome.tif"))
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.ome.tif"), layer.data)
    size = ome_types.from_tiff(tmp_path / "a.ome.tif").images[0].pixels.physical_size_x
    assert size == pytest.approx(0.065)


def test_what_cannot_be_saved_is_said(viewer, path, said):
    green, blue = viewer.open(path, plugin=PLUGIN)
    options = {"_writer": _writer()}
    with pytest.raises(OSError, match="reads its pixels"):
        viewer.layers.save(str(path), **options)
    with pytest.raises(FileExistsError):
        viewer.layers.save(str(path.with_name("GFP_cell")), **options)
    blue.scale = (1, 1, 1)
    with pytest.raises(OSError, match="cannot be channels"):
        viewer.layers.save(str(path.with_name("b.ome.tif")), plugin=PLUGIN)
    assert list(path.parent.iterdir()) == [path]
    green.rotate = 30
    green.save(str(path.with_name("b.ome.tif")))
    assert "rotation" in said[0]
    viewer.add_image(PIXELS[0, 0], scale=(0.1, 0.1)).save(str(path.with_name("c.ome.tif")))
    assert "no unit" in said[1]


def test_metadata_that_napari_copies_to_other_pixels_is_not_believed(viewer, path):
    green, blue = viewer.open(path, plugin=PLUGIN)
    copy = viewer.add_image(blue.data, metadata=green.metadata)
    assert guess(copy).channels == (Channel(optics=Optics(1.4)),)


def _writer():
    from npe2 import PluginManager

    return PluginManager.instance().get_manifest(PLUGIN).contributions.writers[0]


@pytest.mark.parametrize("kind", ["tiff", "zarr"])
def test_outputs_reopen_on_top_of_their_source(viewer, path, kind, no_report):
    assert main([str(path), "-o", str(path.parent), "--quiet", "--format", kind]) == 0
    sources = viewer.open(path, plugin=PLUGIN)
    results = viewer.open(next(path.parent.glob("*_restored*")), plugin=PLUGIN)
    for source, result in zip(sources, results, strict=True):
        np.testing.assert_allclose(result.extent.world, source.extent.world)
        assert (result.units, result.colormap) == (source.units, source.colormap)


def test_no_series_is_dropped_silently(viewer, tmp_path, said, monkeypatch):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for plane in STACK.data[:3]:
            file.write(plane, metadata={"axes": "CYX"})
    layers = viewer.open(tmp_path / "a.ome.tif", plugin=PLUGIN)
    assert [layer.visible for layer in layers] == [True] * 2 + [False] * 4
    assert layers[0].colormap != layers[1].colormap and "3 series" in said[0]
    monkeypatch.setattr(reader, "_MOST_LAYERS", 4)
    assert len(viewer.open(tmp_path / "a.ome.tif", plugin=PLUGIN)) == 4
    assert "first 2 of its 3" in said[1]


def test_a_large_image_opens_with_its_pyramid(viewer, tmp_path, monkeypatch):
    monkeypatch.setattr(channel_layers, "_VIEWABLE_SIDE", 300)
    image = ImageFile("YX", data=np.zeros((600, 500), np.float32))
    save_image(tmp_path / "a.ome.zarr", image, "zarr")
    (layer,) = viewer.open(tmp_path / "a.ome.zarr", plugin=PLUGIN)
    assert layer.data.shapes == ((600, 500), (300, 250))


@needs_data
def test_every_public_file_opens(said):
    from napari.layers import Layer

    paths = [path for path in DATA.rglob("*") if is_supported(path)]
    paths = [path for path in paths if ".zarr" not in str(path.parent)]
    assert {".lif", ".dv", ".lsm", ".czi", ".nd2", ".zarr", ".ome"} <= {p.suffix for p in paths}
    for path in paths:
        for layer in reader.get_reader(str(path))(str(path)):
            assert Layer.create(*layer).ndim >= 2


def test_a_folder_of_planes_opens_as_a_stack(viewer, tmp_path, said):
    (folder := tmp_path / "planes").mkdir()
    for z, c in np.ndindex(PIXELS.shape[:2]):
        tifffile.imwrite(folder / f"cell_z{z + 8}_ch{c}.tif", PIXELS[z, c])
    layers = viewer.open(folder, plugin=PLUGIN)
    np.testing.assert_array_equal(np.stack([layer.data for layer in layers], 1), PIXELS)
    assert guess(layers[0]).axes == "ZYX" and not said
    chosen = [str(folder / f"cell_z{z}_ch0.tif") for z in (8, 9, 11)]
    (layer,) = viewer.open(chosen, stack=True, plugin=PLUGIN)
    np.testing.assert_array_equal(layer.data, PIXELS[[0, 1, 3], 0])
    assert "gap" in said[0]


@pytest.mark.parametrize("suffix", ["bmp", "npy", "png"])
def test_what_napari_opens_as_a_stack_we_do(tmp_path, suffix):
    from imageio.v3 import imwrite

    planes = np.arange(3 * 8 * 9, dtype="u1").reshape(3, 8, 9)
    names = [str(tmp_path / f"{name}.{suffix}") for name in "abc"]
    for name, plane in zip(names, planes, strict=True):
        (np.save if suffix == "npy" else imwrite)(name, plane)
    for given in (names, str(tmp_path)):
        ((data, *_),) = reader.get_reader(given)(given)
        np.testing.assert_array_equal(data, planes)


@needs_data
@pytest.mark.parametrize(
    ("name", "count", "shape"),
    [
        ("formats-labs/Plate_3434", 12, (2, 256, 256)),
        ("formats-labs/LSM880_AiryScan.czi", 4, (36, 38)),
        ("formats-labs/labeled_positions_1", 3, (512, 512)),
        ("formats-labs/ndtiff3.2_multichannel", 2, (8, 16, 64, 64)),
        ("formats-labs/testim_c.ics", 1, (2, 105, 175)),
        ("formats-made/harmony_new", 2, (3, 8, 8)),
        ("formats-made/wells", 12, (48, 48)),
        ("formats-made/scanimage_split", 1, (9, 4, 8, 8)),
        ("formats-made/xz.ics", 1, (3, 10)),
    ],
)
def test_plates_and_series_open_as_in_a_shell(name, count, shape, make_napari_viewer):
    layers = make_napari_viewer().open(DATA / name, plugin="napari-myopic")
    assert [np.asarray(layer.data).shape for layer in layers] == [shape] * count
