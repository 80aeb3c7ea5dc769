"""Resolution, 16-bit outputs, saved microscopes and the methods paragraph."""

import json
from pathlib import Path

import deep
import numpy as np
import pytest
import tifffile
from command_line import run
from scenes import FWHM, both_priors, cells, gaussian, needs_data, public
from scipy import ndimage

from napari_myopic import GaussianPSF, Optics, deconvolve
from napari_myopic.cli.main import main
from napari_myopic.files.fit_file import assessments_in
from napari_myopic.files.microscopes import load_microscope
from napari_myopic.files.reading import read_images
from napari_myopic.judge.assessment import CONTRAST
from napari_myopic.judge.verdict import sampling, verdict_rows
from napari_myopic.options import Options
from napari_myopic.pipeline import budget
from napari_myopic.pipeline import run as pipeline_run
from napari_myopic.pipeline.result import image_fit_of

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


def restored(image, **options):
    return pipeline_run.run(image, Options(**options))


def assessment(image, **options):
    return restored(image, **options).assessments[0]


@needs_data
@both_priors
@pytest.mark.parametrize("optics", [None, Optics(1.45, 0.525, 1.515, 0.488, 1.2)])
def test_no_more_resolution_is_claimed_than_two_scans_share(optics, prior):
    one, other = (public(f"confocal-repeats/AU12{end}.tif") for end in ("", "_repeat"))
    before, after = assessment(one, spacing=(0.05179,) * 2, optics=optics, prior=prior).lateral
    shared = shared_period(one.astype(float), other.astype(float))
    assert shared < after < min(before, 1.3 * shared)


@both_priors
def test_the_resolution_of_a_known_gaussian(prior):
    told = {"psf": gaussian((1.8, 1.8)), "prior": prior}
    before, after = assessment(cells()[1], **told).lateral
    assert before == pytest.approx(np.pi * 1.8 * np.sqrt(-2 / np.log(CONTRAST)), rel=0.03)
    assert after < assessment(cells()[1], strength=0.1, **told).lateral[1] < before


def test_the_axial_resolution_is_the_psfs_or_in_a_faint_stack_the_noises():
    sigmas = 1.5, 1.2, 1.2
    (before, after), faint = (
        assessment(cells((24, 48, 48), sigmas, light)[1], psf=gaussian(sigmas), axes="ZYX").axial
        for light in (20_000, 20)
    )
    assert before == pytest.approx(np.pi * 1.5 * np.sqrt(-2 / np.log(CONTRAST)), rel=0.05)
    assert after < before < faint[0]


@both_priors
def test_one_blur_given_in_two_ways_claims_one_resolution(prior):
    psfs = gaussian((1.8, 1.8)), GaussianPSF(1.8 * FWHM, 1.8 * FWHM)
    one, other = (assessment(cells()[1], psf=psf, prior=prior).lateral for psf in psfs)
    assert one == pytest.approx(other, rel=0.015)


def test_a_reused_fit_claims_nothing_for_an_image_without_detail():
    fit, rng = restored(cells()[1]).fit, np.random.default_rng(0)
    for image in (rng.normal(110, 4, (128, 128)), cells(sigmas=(5, 5), seed=1)[1]):
        ((state, gains),) = verdict_rows(restored(image, fit=fit, prior="sharp"), {})
        assert state == "caution" and "finer" not in gains


def test_the_noise_that_is_claimed_is_the_backgrounds():
    truth, data = cells(brightness=60)
    result = restored(data, prior="sharp")
    is_empty = ndimage.maximum_filter(truth, 9) < 100.5
    before, after = result.assessments[0].noise
    assert before == pytest.approx(data[is_empty].std(), rel=0.15) and after < before / 4
    assert (
        result.image[is_empty].std() < before / 4 and "less noise" in verdict_rows(result, {})[0][1]
    )


@needs_data
def test_a_real_stack_that_only_loses_its_haze_is_good():
    result = restored(public("yeast/stack.tif"), axes="ZYX", prior="sharp")
    ((state, gains),), (before, after) = verdict_rows(result, {}), result.assessments[0].haze
    assert state == "good" and "less haze" in gains and after < before / 3


def test_the_record_says_all_that_was_done():
    assert run("a.tif", "--prior", "sharp") == 0
    record = json.loads(Path("out/a.json").read_text())
    made = record["restoration"]
    assert min(made["blur_left_in"][0]) >= 1 and made["light_matched_over"] > 0
    assert (
        f"Gaussian with a full width at half maximum of y {made['blur_left_in'][0][0]:.2f} px"
        in record["methods"]
    )
    assert "rescaled locally" in record["methods"]
    assert assessments_in(record) == restored(PLANE, prior="sharp").assessments
    del made["assessments"]
    assert assessments_in(record) == ()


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
    monkeypatch.setattr(budget, "LAZY_VOXELS", 1000 if is_lazy else 10**9)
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
    assert main(["a.tif", "-o", "again", "--fit", "out/a.json"]) == 0
    assert "(NA 1.2, emission 520 nm)" in json.loads(Path("again/a.json").read_text())["methods"]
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
