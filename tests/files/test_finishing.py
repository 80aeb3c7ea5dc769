"""Resolution, 16-bit outputs, saved microscopes and the methods paragraph."""

import json
from pathlib import Path

import deep
import numpy as np
import pytest
import tifffile
from command_line import run
from scenes import FWHM, both_priors, cells, gaussian, needs_data, public

from napari_myopic import GaussianPSF, Optics, deconvolve
from napari_myopic.cli.main import main
from napari_myopic.files.microscopes import load_microscope
from napari_myopic.files.reading import read_images
from napari_myopic.judge.resolution import CONTRAST, axial_resolution, resolution
from napari_myopic.pipeline import memory
from napari_myopic.pipeline.options import Options
from napari_myopic.pipeline.result import image_fit_of
from napari_myopic.plots.summary import sampling

PLANE = cells((64, 64))[1]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", PLANE)


def shared_period(one, other):
    """Where the Fourier ring correlation of two scans falls to `CONTRAST`, in pixels."""
    window = np.outer(*map(np.hanning, one.shape))
    a, b = (np.fft.fft2((scan - scan.mean()) * window) for scan in (one, other))
    ring = (60 * np.hypot(*np.ix_(*map(np.fft.fftfreq, one.shape)))).round().astype(int).ravel()
    cross, first, second = (
        np.bincount(ring, p.real.ravel()) for p in (a * b.conj(), abs(a) ** 2, abs(b) ** 2)
    )
    correlation = cross / np.sqrt(first * second)
    end = np.argmax(correlation < CONTRAST)
    return 60 / np.interp(CONTRAST, correlation[[end, end - 1]], [end, end - 1])


@needs_data
@pytest.mark.parametrize("optics", [None, Optics(1.45, 0.525, 1.515, 0.488, 1.2)])
def test_no_more_resolution_is_claimed_than_two_scans_share(optics):
    one, other = (public(f"confocal-repeats/AU12{end}.tif") for end in ("", "_repeat"))
    fit = deconvolve(one, spacing=(0.05179,) * 2, optics=optics).fit
    before, after = resolution(Options().restorer(image_fit_of(fit).channels[0]))
    shared = shared_period(one.astype(float), other.astype(float))
    print(f"{51.79 * before:.0f} to {51.79 * after:.0f} nm; shared {51.79 * shared:.0f} nm")
    assert shared < after < min(before, 1.3 * shared)


def test_the_resolution_of_a_known_gaussian():
    (channel,) = image_fit_of(deconvolve(cells()[1], gaussian((1.8, 1.8))).fit).channels
    before, after = resolution(Options().restorer(channel))
    assert before == pytest.approx(np.pi * 1.8 * np.sqrt(-2 / np.log(CONTRAST)), rel=0.03)
    for prior in ("smooth", "sharp"):
        gentle = Options(prior=prior, strength=0.1).restorer(channel)
        assert after < resolution(gentle)[1] <= before


def test_the_axial_resolution_is_the_psfs_or_in_a_faint_stack_the_noises():
    sigmas, claims = (1.5, 1.2, 1.2), []
    for brightness in (20_000, 20):
        result = deconvolve(
            cells((24, 48, 48), sigmas, brightness)[1], gaussian(sigmas), axes="ZYX"
        )
        claims.append(axial_resolution(Options().restorer(*image_fit_of(result.fit).channels)))
    (before, after), faint = claims
    assert before == pytest.approx(np.pi * 1.5 * np.sqrt(-2 / np.log(CONTRAST)), rel=0.05)
    assert after < before < faint[0]


@both_priors
def test_one_blur_given_in_two_ways_claims_one_resolution(prior):
    claims = []
    for psf in (gaussian((1.8, 1.8)), GaussianPSF(1.8 * FWHM, 1.8 * FWHM)):
        (channel,) = image_fit_of(deconvolve(cells()[1], psf).fit).channels
        claims.append(resolution(Options(prior=prior).restorer(channel)))
    assert claims[0] == pytest.approx(claims[1], rel=0.015)


def test_coarse_sampling_is_said():
    fit, optics = image_fit_of(deconvolve(PLANE).fit), [Optics(1.4, 0.52, 1.518)]
    assert not sampling(fit, {"X": 0.09, "Z": 0.25}, optics)
    said = sampling(fit, {"X": 0.16, "Z": 1.0}, optics)
    assert "the pixels (160 nm; 96 would do)" in said and "z step (1000 nm" in said


@pytest.mark.parametrize(
    ("gain", "offset", "kind", "is_lazy"),
    [(500, 0, "tiff", False), (1, -300, "tiff", True), (1e-4, 0, "zarr", True)],
)
def test_16_bits_wrap_and_clip_nothing(gain, offset, kind, is_lazy, monkeypatch):
    tifffile.imwrite("a.tif", data := gain * PLANE + offset)
    expected = deconvolve(data).image
    monkeypatch.setattr(memory, "LAZY_VOXELS", 1000 if is_lazy else 10**9)
    assert run("a.tif", "--bits", "16", "--format", kind) == 0
    scaling = json.loads(Path("out/a.json").read_text())["scaling"]
    saved = np.asarray(read_images(next(Path("out").glob("a_restored*")))[0].data)
    assert (
        saved.dtype == np.uint16 and np.ptp(saved) > 500 and len(list(Path("out").iterdir())) == 6
    )
    np.testing.assert_allclose(
        scaling["offset"] + scaling["scale"] * saved, expected, atol=0.51 * scaling["scale"]
    )
    assert kind == "zarr" or "intensity = " in tifffile.tiffcomment("out/a_restored.ome.tif")


@pytest.mark.usefixtures("no_report")
def test_the_specimens_index_is_saved_beside_a_microscope_of_version_1(saved_microscopes):
    old = {"channels": [{"numerical_aperture": 1.4, "modality": None}], "pixel_size": 0.1}
    head = {"format": "napari-myopic microscopes", "format_version": 1}
    saved_microscopes.write_text(json.dumps(head | {"microscopes": {"old": old}}))
    lens = ["--na", "1.2", "--immersion-index", "1.52", "--sample-index", "1.33"]
    assert main(["--save-microscope", "new", *lens, "--spacing", "0.1", "0.1"]) == 0
    assert load_microscope("old").optics == (Optics(1.4),)
    tifffile.imwrite("z.tif", deep.stack()[2][:24, :48, :48])
    spacing = ["--axes", "ZYX", "--spacing", "0.3", "0.1", "0.1", "--modality", "confocal"]
    assert run("z.tif", "--microscope", "new", *spacing, "--wavelength", "0.52") == 0
    methods = json.loads(Path("out/z.json").read_text())["methods"]
    assert "Gibson and Lanni" in methods and "true axial distances are 0.79" in methods
    assert "A neural network, trained on simulated stacks alone" in methods
    (saved,) = read_images(Path("out/z_restored.ome.tif"))
    assert (saved.optics[0].sample_index, saved.sizes["Z"]) == (1.33, 0.3)


@pytest.mark.usefixtures("no_report")
def test_a_microscope_is_saved_and_chosen(saved_microscopes, capsys):
    saving = [
        "--save-microscope",
        "顕微鏡",
        "--na",
        "1.2",
        "--wavelength",
        "0.52",
        "--spacing",
        "0.05",
        "0.05",
    ]
    assert main(saving) == 0
    assert run("a.tif", "--microscope", "顕微鏡") == 0
    methods = json.loads(Path("out/a.json").read_text())["methods"]
    assert "pixel size was 50 nm" in methods and "(NA 1.2, emission 520 nm)" in methods
    for flags, cause in ((saving, "saved already"), (["--microscope", "x"], "顕微鏡")):
        with pytest.raises(SystemExit):
            main(flags)
        assert cause in capsys.readouterr().err
    saved_microscopes.write_text("mine")
    with pytest.raises(SystemExit):
        main([*saving, "--overwrite"])
    assert saved_microscopes.read_text() == "mine"


def test_the_reports_images_have_scale_bars(monkeypatch):
    bars = []
    monkeypatch.setattr(
        "napari_myopic.plots.report.draw_scale_bar", lambda _, *bar: bars.append(bar)
    )
    tifffile.imwrite("bars.tif", cells((64, 64))[1])
    assert run("bars.tif", "--spacing", "0.05", "0.05") == 0
    assert bars[:3] == [(64, 0.05)] * 3
