"""Chromatic shift: measured on beads, and undone in every kind of result."""

import json
from functools import cache

import numpy as np
import pytest
import tifffile
from scenes import gaussian, kinds, needs_data, public
from scipy import ndimage
from scipy.spatial import KDTree
from spotted import apart, centres, light_of, noisy

from napari_myopic import deconvolve, load_fit, save_fit
from napari_myopic.beads.registration import _beads_in, alignment_from
from napari_myopic.cli.main import main
from napari_myopic.files.reading import read_images
from napari_myopic.options import Options
from napari_myopic.pipeline import tiles
from napari_myopic.pipeline.comparing import Comparison, places_in
from napari_myopic.pipeline.result import image_fit_of
from napari_myopic.pipeline.run import run
from napari_myopic.pipeline.spot_finding import find_spots

PLANE, STACK = (160, 176), (20, 96, 96)
SHIFT, BENT = np.array([1.4, 2.6, -3.3]), np.array([[0.012, -0.006], [0.006, 0.012]])


def slide(seed, shape=PLANE, bent=BENT, step=26):
    """Two channels, of which the second is shifted and half as bright; and the first's places."""
    rng = np.random.default_rng(seed)
    places = apart(rng, np.subtract(shape[-2:], 8), step)
    places = np.c_[rng.uniform(8, 11, len(places)), places][:, -len(shape) :]
    moved = places + SHIFT[-len(shape) :]
    moved[:, -2:] += (places[:, -2:] - (np.array(shape[-2:]) - 1) / 2) @ bent.T
    lights = [light_of(p, share * 3e4, shape) for p, share in ((places, 1), (moved, 0.5))]
    return noisy(np.array(lights), rng), places


@cache
def aligned(shape, prior="sharp", has_psf=False):
    image, places = slide(1, shape)
    axes, spacing = "C" + "ZYX"[-len(shape) :], (0.2, 0.1, 0.1)[-len(shape) :]
    return (
        image,
        places,
        deconvolve(
            image,
            gaussian((1.5,) * len(shape)) if has_psf else None,
            axes=axes,
            spacing=spacing,
            prior=prior,
            align=slide(0, shape)[0],
        ),
    )


def bead_places(plane):
    return _beads_in(plane[None].astype("f")).places[:, 1:] + (np.array(plane.shape) - 1) / 2


def balls(places, shape, radius=5):
    distances, rows = KDTree(places).query(np.moveaxis(np.indices(shape), 0, -1))
    return np.where(distances < radius, rows + 1, 0)


def test_only_the_terms_that_the_beads_show_are_fitted_and_strays_are_ignored():
    beads, places = slide(0)
    beads[1] += light_of(places[:4] + SHIFT[1:] + 2.5, 1.5e4, PLANE)  # Clumps.
    beads[0] += light_of(places[8:12] + 13, 3e4, PLANE)  # In one channel only.
    found = alignment_from(beads).channels[1]
    np.testing.assert_allclose(found.shift[1:], SHIFT[1:], atol=0.02)
    np.testing.assert_allclose(found.distortion, BENT.ravel(), atol=3e-4)
    a, b, c, d = found.distortion
    assert (a, b) == (d, -c) and len(places) - 8 <= found.beads <= len(places) - 4
    rigid = [alignment_from(slide(seed, bent=0 * BENT)[0]).channels[1] for seed in range(6)]
    assert sum(any(each.distortion) for each in rigid) <= 2
    other = slide(2)[0]
    first, second = map(bead_places, other)
    moved = alignment_from(beads).moves((1, *PLANE), False)[1](first)
    assert np.sqrt(np.mean(KDTree(second).query(moved)[0] ** 2)) == pytest.approx(
        found.left[1], rel=0.35
    )


@pytest.mark.parametrize(
    ("shape", "prior"), [(PLANE, "sharp"), (PLANE, "smooth"), (STACK, "sharp")]
)
def test_objects_come_together_and_their_ratio_is_right(shape, prior):
    image, places, result = aligned(
        shape, prior, has_psf=True
    )  # One PSF, so that no factor differs.
    plain = deconvolve(
        image, axes="C" + "ZYX"[-len(shape) :], prior=prior, fit=result.fit, align=False
    )
    np.testing.assert_allclose(result.image[0], plain.image[0], rtol=0.02, atol=0.5)
    labels = balls(places, shape)
    numbers = np.arange(len(places)) + 1
    light = result.image[1] - np.median(result.image[1])
    assert abs(ndimage.center_of_mass(light.clip(0) ** 2, labels, numbers) - places).mean() < 0.1
    around = balls(places, shape, 12) > 0
    assert (result.image[1] - 120)[around].sum() == pytest.approx(
        (plain.image[1] - 120)[around].sum(), rel=0.015
    )

    table = result.measure(labels)
    (top, bottom), stds = (table[name].reshape(2, -1)[::-1] for name in ("net", "net_std"))
    errors = (top / bottom - 0.5) / (np.hypot(stds[0], stds[1] / 2) / bottom)
    assert np.sqrt(np.mean(errors**2)) < 1.5 and np.median(stds[0] / top) < 0.06
    assert abs(centres(table, len(shape))[len(places) :] - places).max() < 0.7
    spots = result.find_spots(0.001)
    assert KDTree(centres(spots, len(shape))[spots["channel"] == 1]).query(places)[0].max() < 0.12

    std = np.median(result.std[1], axis=tuple(range(len(shape) - 1)))
    assert std[0] > 5 * std[7] and std[-1] < 3 * std[7] and "aligned" in kinds(result)
    said = " ".join(result.warnings)
    assert "magnification +1." in said and (", z 2" in said) == (len(shape) == 3) and " nm" in said


def test_tiles_regions_lazy_results_and_samples_follow(monkeypatch):
    image, places, result = aligned(PLANE, "smooth")
    whole = deconvolve(image, axes="CYX", fit=result.fit)
    assert whole.fit is result.fit and "aligned" in kinds(whole)
    box = np.s_[0:2, 40:120, 50:130]
    region = run(image, Options(axes="CYX", fit=image_fit_of(result.fit)), box)
    tolerance = 0.01 * whole.image.max()
    np.testing.assert_allclose(region.image, whole.image[box], atol=tolerance)
    (sample,) = whole.samples(1)
    assert np.corrcoef(ndimage.gaussian_filter(sample, (0, 2, 2)).reshape(2, -1))[0, 1] > 0.95
    monkeypatch.setattr(tiles, "TILE_VOXELS", 20_000)
    lazy = deconvolve(image, axes="CYX", fit=result.fit, lazy=True)
    assert lazy.image.npartitions > 2
    np.testing.assert_allclose(lazy.image, whole.image, atol=tolerance)
    labels = balls(places, PLANE)
    np.testing.assert_allclose(lazy.measure(labels)["net"], whole.measure(labels)["net"], rtol=0.01)


def test_planes_move_whole_and_a_movie_takes_beads_without_time():
    (image, _), (beads, _) = slide(1, STACK), slide(0, STACK)
    result = deconvolve(image, axes="CZYX", planewise=True, align=beads)
    plain = deconvolve(image, axes="CZYX", fit=result.fit, align=False)
    assert result.image[1].max(axis=(1, 2)).argmax() == pytest.approx(
        plain.image[1].max(axis=(1, 2)).argmax() - 1, abs=1
    )
    assert np.median(result.std[1, -1]) > 5 * np.median(result.std[1, 0])
    movie = np.moveaxis([slide(1)[0]] * 2, 1, -1)
    moved = deconvolve(movie, axes="TYXC", align=np.moveaxis(slide(0)[0], 0, -1)).image
    assert np.corrcoef(moved[1, ..., 0].flat, moved[1, ..., 1].flat)[0, 1] > 0.8


def test_what_does_not_suit_is_refused_or_questioned():
    image, _, result = aligned(PLANE, "smooth")
    beads, rng = slide(0)[0], np.random.default_rng(0)
    scattered = noisy(
        np.array([light_of(rng.uniform(0, 160, (40, 2)), 3e4, PLANE) for _ in range(2)]), rng
    )
    for bad, words in (
        (slide(0, step=130)[0], "Too few beads"),
        (noisy(np.zeros(beads.shape), rng), "Too few beads"),
        (scattered, "Too few beads"),
        (beads[[0, 1, 1]], "its 2 channels"),
        (beads[0], "image's axes"),
        (deconvolve(image[0]).fit, "holds no alignment"),
    ):
        with pytest.raises(ValueError, match=words):
            deconvolve(image, axes="CYX", align=bad)
    with pytest.raises(ValueError, match="one channel"):
        deconvolve(image[0], align=beads)
    with pytest.raises(ValueError, match="100 nm, and the image's is 50 nm"):
        deconvolve(image, axes="CYX", spacing=(0.05, 0.05), align=result.fit)
    with pytest.raises(TypeError, match="multicolour beads"):
        deconvolve(image, axes="CYX", align=True)
    crop, rigid = image[:, :80, :80], slide(0, bent=0 * BENT)[0]
    assert "crop_not_placed" in kinds(deconvolve(crop, axes="CYX", fit=result.fit))
    assert "crop_not_placed" not in kinds(deconvolve(crop, axes="CYX", fit=result.fit, align=rigid))
    assert "depth_not_aligned" in kinds(deconvolve(slide(1, STACK)[0], axes="CZYX", fit=result.fit))


def test_it_is_saved_with_a_fit_and_a_microscope_and_follows_channel_names(
    tmp_path, no_report, capsys, monkeypatch
):
    def write(name, data, names):
        about = {
            "axes": "CYX",
            "PhysicalSizeX": 0.1,
            "PhysicalSizeY": 0.1,
            "Channel": {"Name": names},
        }
        tifffile.imwrite(f"{name}.ome.tif", data.astype("f"), metadata=about)

    def likeness(folder, *flags, name="a"):
        assert main([f"{name}.ome.tif", "-o", folder, "--quiet", *flags]) == 0
        saved = np.asarray(read_images(tmp_path / folder / f"{name}_restored.ome.tif")[0].data)
        return np.corrcoef(saved.reshape(2, -1))[0, 1]

    monkeypatch.chdir(tmp_path)
    image, _, result = aligned(PLANE, "smooth")
    save_fit(result.fit, "fit.json")
    assert image_fit_of(load_fit("fit.json")).alignment == image_fit_of(result.fit).alignment
    write("beads", slide(0)[0], ["green", "red"])
    write("a", image, ["green", "red"])
    write("turned", image[::-1], ["red", "green"])
    write("other", image, ["green", "blue"])
    assert main(["--save-microscope", "room", "--align", "beads.ome.tif"]) == 0
    for flags in (["--align", "beads.ome.tif"], ["--fit", "0/a.json"], ["--microscope", "room"]):
        folder = str(len(list(tmp_path.glob("?"))))
        assert likeness(folder, *flags) > 0.8 and likeness(folder, *flags, name="turned") > 0.8
        assert likeness(f"plain {folder}", *flags, "--no-align") < 0.3
    methods = json.loads((tmp_path / "0/a.json").read_text())["methods"]
    assert "red: It was moved" in methods and "x -330 nm" in methods
    capsys.readouterr()
    assert main(["a.ome.tif", "-o", "0", "--quiet", "--align", "beads.ome.tif"]) == 0
    assert main(["a.ome.tif", "-o", "0", "--quiet"]) == 1
    assert main(["other.ome.tif", "-o", "0", "--quiet", "--align", "beads.ome.tif"]) == 1
    said = capsys.readouterr()
    assert "1 already done" in said.out and "channels are green, red, and the image's" in said.err


@needs_data
def test_one_real_slide_predicts_another():
    first, second = (public(f"colour-beads/rsnaped_beads{n}.tif").astype("f") for n in (1, 2))
    move = alignment_from(first).moves((1, *first.shape[1:]), False)[1]
    green, red = map(bead_places, second)
    before, after = (np.median(KDTree(red).query(places)[0]) for places in (green, move(green)))
    assert before > 2 and after < 0.4


@needs_data
def test_a_sparse_real_slide_whose_cameras_are_turned():
    for found in alignment_from(public("colour-beads/lumicks_beads_a.tif")).channels[1:]:
        assert found.beads >= 9 and found.left[1] < 0.5 and abs(found.distortion[1]) > 0.005


def test_spots_where_the_other_channel_has_no_data_do_not_lower_the_coincidence():
    image, _, result = aligned(PLANE, "smooth")
    image = image.copy()
    image[0] += light_of([(40, 0.5), (90, 1), (159, 60)], 3e4, PLANE)
    result = run(image, Options(axes="CYX", fit=image_fit_of(result.fit)))
    origin, table = result.origin, find_spots(result.origin, 0.001)
    parts = table, places_in(table, origin.layout), result.image, origin.layout, result.fit
    shares = [
        Comparison(*parts, moves, np.ones(3)).at(0)[0].shares[0][0] for moves in ((), origin.moves)
    ]
    assert shares[0] < 0.95 and shares[1] == 1
