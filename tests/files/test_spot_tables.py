"""--find-spots: from a folder to two tables."""

import json

import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy import ndimage

from napari_myopic import deconvolve, load_fit
from napari_myopic.batch import spot_tables
from napari_myopic.cli.main import main

NAMES = ["=green", "red, far"]


def write(path, seed, coincide):
    """With 100 spots in each channel, of which the second's are half as bright."""
    rng, scene = np.random.default_rng(seed), np.zeros((2, 200, 200))
    first, second = rng.integers(5, 195, (2, 2, 100))
    scene[0, *first], scene[1, *(first if coincide else second)] = 8000, 4000
    image = np.uint16(rng.poisson(ndimage.gaussian_filter(scene, (0, 1.4, 1.4)) + 10) + 100)
    about = {"axes": "CYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "Channel": {"Name": NAMES}}
    tifffile.imwrite(path, image, metadata=about)
    return image


@pytest.fixture
def run(tmp_path, no_report):
    (tmp_path / "in").mkdir()
    return lambda *more: main([str(tmp_path / "in"), "-o", str(tmp_path / "out"), "--quiet", *more])


def test_two_tables_under_one_fit_which_grow_as_files_are_added(run, tmp_path, monkeypatch):
    image, out = write(tmp_path / "in/=a.ome.tif", 0, True), tmp_path / "out"
    write(tmp_path / "in/b.ome.tif", 1, False)
    assert run("--find-spots", "--bits", "16") == 0
    spots, counts = (pd.read_csv(out / f"{name}.csv") for name in ("spots", "counts"))
    fits = [json.loads((out / f"{stem}.json").read_text())["fit"] for stem in ("=a", "b")]
    assert fits[0] == fits[1] and counts["output"].tolist() == ["'=a", "b"]
    assert counts.loc[0, ["name-0", "name-1"]].tolist() == ["'=green", "red, far"]
    assert counts[["spots-0", "spots-1"]].stack().between(92, 104).all()

    together, independent = counts.to_dict("records")
    assert (
        together["partnered-0-1"] > 0.93
        and together["pearson-0-1"] > 0.9 > 0.15 > together["chance-0-1"]
    )
    assert (
        abs(independent["partnered-1-0"] - independent["chance-1-0"])
        < 2 * independent["partnered-1-0_std"]
    )
    assert abs(independent["pearson-0-1"]) < 3 * independent["pearson-0-1_std"]
    own = spots[spots["output"] == "'=a"]
    fresh = deconvolve(image, axes="CYX", spacing=(0.1, 0.1), fit=load_fit(out / "=a.json"))
    np.testing.assert_allclose(own["net"], fresh.find_spots()["net"], rtol=1e-6)
    np.testing.assert_allclose(own["x_um"], 0.1 * own["centroid-1"])
    assert own["ratio"].median() == pytest.approx(0.5, abs=0.03)

    searched, search = [], spot_tables.find_spots
    monkeypatch.setattr(spot_tables, "find_spots", lambda *a: searched.append(1) or search(*a))
    write(tmp_path / "in/c.ome.tif", 2, False)
    assert run("--find-spots", "--bits", "16") == 0 and len(searched) == 1
    assert len(pd.read_csv(out / "counts.csv")) == 3 and not (out / "spots_2.csv").exists()


def test_spots_are_added_to_finished_results_and_no_file_is_lost(run, tmp_path, capsys):
    write(tmp_path / "in/a.ome.tif", 0, True)
    out = tmp_path / "out"
    assert run("--same-fit") == 0 and not (out / "counts.csv").exists()
    written = (out / "a_restored.ome.tif").stat().st_mtime_ns
    (out / "counts.csv").write_text("mine")
    assert run("--find-spots") == 0 and "counts_2.csv" in capsys.readouterr().out
    assert (out / "counts.csv").read_text() == "mine" and len(pd.read_csv(out / "spots.csv")) > 180
    assert (out / "a_restored.ome.tif").stat().st_mtime_ns == written
    assert run("--find-spots", "--false-share", "0.01") == 0
    assert pd.read_csv(out / "counts_3.csv")["false_share"].tolist() == [0.01]
    with pytest.raises(SystemExit):
        run("--find-spots", "--false-share", "5")
    assert "between 0 and 1" in capsys.readouterr().err


def test_a_column_holds_one_stain_whatever_the_files_order():
    first = {"name-0": "a", "name-1": "b", "spots-0": 5}
    row = {"name-0": "b", "name-1": "a", "spots-0": 7, "partnered-0-1_std": 1, "pearson-0-1": 2}
    expected = {
        "name-1": "b",
        "name-0": "a",
        "spots-1": 7,
        "partnered-1-0_std": 1,
        "pearson-0-1": 2,
    }
    assert spot_tables._numbered_like(first, row) == expected
