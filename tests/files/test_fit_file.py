"""Saved fits come back whole, today and from released formats."""

import base64
import json
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
from scenes import cells, gaussian, reference

from napari_myopic import (
    ConfocalPSF,
    GaussianPSF,
    Interval,
    SpinningDiskPSF,
    WidefieldPSF,
    deconvolve,
    load_fit,
    save_fit,
)

LAPLACIAN = np.array([[0, 1, 0], [1, -4, 1], [0, 1, 0]])


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((64, 64), {"psf": GaussianPSF(Interval(3, 5), np.float32(4), 0), "prior": LAPLACIAN}),
        ((64, 64), {"psf": gaussian((1.8, 1.8))}),
        ((64, 64), {"psf": ConfocalPSF(1.3, 0.5, pinhole=1), "spacing": (0.05, 0.05)}),
        ((10, 32, 32), {"psf": WidefieldPSF()}),
        ((10, 32, 32), {"psf": SpinningDiskPSF(crosstalk=Interval(0.01, 0.1))}),
        ((2, 48, 48), {"axes": "TYX", "fit_each_time": True}),
    ],
)
def test_a_loaded_fit_restores_identically(tmp_path, shape, options):
    data = cells(shape, (1.8,) * len(shape))[1]
    result = deconvolve(data, **options)
    save_fit(result.fit, tmp_path / "fit.json")
    again = deconvolve(data, axes=options.get("axes"), fit=load_fit(tmp_path / "fit.json"))
    for name in ("image", "std", "psf"):
        np.testing.assert_array_equal(getattr(again, name), getattr(result, name))
    assert (again.warnings, again.findings) == (result.warnings, result.findings)
    assert again.parameters.keys() == result.parameters.keys()


def test_a_file_of_format_version_1_opens_whole():
    """Never regenerate this file: it stands for those that users have saved."""
    path = Path(__file__).parent / "fit_version_1.json"
    fit = load_fit(path)
    assert fit.family == ["gaussian", "widefield", "measured", "none"]
    assert sorted(fit.warnings) == sorted(json.loads(path.read_text())["warnings"])
    assert ("empty", "note", 3) in [(f.kind, f.weight, f.channel) for f in fit.findings]
    for number, channel in enumerate(json.loads(path.read_text())["estimates"]):
        for name, saved in channel["parameters"].items():
            assert fit.parameters[name].mean[number] == pytest.approx(
                saved["mean"], rel=0.02, abs=0.01
            )
    image = deconvolve(
        np.stack([cells()[1]] * 3 + [np.zeros((128, 128))]), axes="CYX", fit=fit
    ).image
    assert (image[:3].std(axis=(1, 2)) > 1.1 * cells()[1].std()).all()


def test_a_file_of_format_version_2_opens_whole():
    """Never regenerate this file either."""
    path = Path(__file__).parent / "fit_version_2.json"
    fit, saved = load_fit(path), json.loads(path.read_text())
    assert (fit.family, saved["format_version"]) == ("confocal", 2)
    for name, estimate in saved["estimates"][0]["parameters"].items():
        assert fit.parameters[name].mean == pytest.approx(estimate["mean"], rel=1e-3, abs=1e-6)
    data = cells((16, 48, 48), (1.5, 1.5, 1.5))[1]
    assert deconvolve(data, fit=fit, prior="sharp").image.std() > 1.3 * data.std()


@pytest.mark.parametrize(("version", "family"), [(3, "confocal"), (4, "gaussian"), (5, "gaussian")])
def test_a_file_of_a_later_format_version_opens_whole(version, family):
    """Nor these."""
    path = Path(__file__).parent / f"fit_version_{version}.json"
    fit, saved = load_fit(path), json.loads(path.read_text())
    assert (fit.family, saved["format_version"]) == (family, version)
    assert bool(fit.diagnostics["prediction"]) == (version >= 4)
    assert [f.kind for f in fit.findings] == [f["kind"] for f in saved["findings"]]
    for name, estimate in saved["estimates"][0]["parameters"].items():
        assert fit.parameters[name].mean == pytest.approx(estimate["mean"], rel=1e-3, abs=1e-6)
    data = cells((16, 48, 48), (1.5, 1.5, 1.5))[1]
    assert deconvolve(data, fit=fit, prior="sharp").image.std() > 1.3 * data.std()


def test_nothing_is_overwritten_unasked(tmp_path):
    path = tmp_path / "fit.json"
    path.write_text("mine")
    with pytest.raises(FileExistsError):
        save_fit(reference("smooth").fit, path)
    assert path.read_text() == "mine"
    save_fit(reference("smooth").fit, path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_fit_saved_again_by_an_editor(tmp_path, encoding):
    path = tmp_path / "fit.json"
    save_fit(reference("smooth").fit, path)
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert load_fit(path).family == "gaussian"


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda text: text[:500], "not JSON"),
        (lambda text: "[]", "not a fit"),
        (lambda text: text.replace('"format_version": 6', '"format_version": 99'), "Upgrade"),
        (lambda text: text.replace('"notes": []', '"notes": [{"kind": "?"}]'), "damaged"),
        (lambda text: text.replace('"camera"', '"lens"'), "damaged"),
    ],
)
def test_bad_files_are_named(tmp_path, edit, cause):
    path = tmp_path / "fit.json"
    save_fit(reference("smooth").fit, path)
    path.write_text(edit(path.read_text()))
    with pytest.raises(ValueError, match=cause):
        load_fit(path)


def packed(values, shape):
    return {"shape": shape, "float64": base64.b64encode(zlib.compress(values, 1)).decode()}


def damaged(tmp_path, keys, value):
    """A saved fit with one entry replaced by `value`, or removed."""
    path = tmp_path / "fit.json"
    save_fit(reference("smooth").fit, path)
    record = json.loads(path.read_text())
    *parents, last = keys.split(".")
    part = record["fit"]["channels"][0]
    for key in parents:
        part = part[key]
    if value is ...:
        del part[last]
    else:
        part[last] = value
    path.write_text(json.dumps(record))
    return path


@pytest.mark.parametrize(
    ("keys", "value", "cause"),
    [
        ("noise_std", np.nan, "noise_std"),
        ("noise_std", 0, "noise is zero"),
        ("camera.gain", np.inf, "camera.gain"),
        ("grid.spacing", [0, 1], "grid.spacing"),
        ("grid.spacing", [1], "number of axes"),
        ("chains", None, "draws are missing"),
        ("chains.draws.fwhm_a", ..., "fwhm_a"),
        ("chains.draws.prior_precision", ..., "prior_precision"),
        ("chains.draws.angle", packed(bytes(16), [1, 2]), "draws are missing"),
        ("kernel", packed(np.full(9, np.nan).tobytes(), [3, 3]), "NaN"),
        ("kernel", packed(bytes(72), [3, 3]), "sum 1"),
        ("kernel", packed(bytes(72), [10**5, 10**5]), "too large"),
        ("kernel", {"shape": [3, 3], "float64": "abcd"}, "inflated"),
    ],
)
def test_a_damaged_fit_is_refused_on_loading(tmp_path, keys, value, cause):
    with pytest.raises(ValueError, match=f"damaged.*{cause}"):
        load_fit(damaged(tmp_path, keys, value))


def test_an_array_is_not_inflated_beyond_its_shape(tmp_path):
    path = damaged(tmp_path, "kernel", packed(bytes(2**27), [3, 3]))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="declared shape"):
            load_fit(path)
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()
