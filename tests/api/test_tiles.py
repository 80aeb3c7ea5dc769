"""Tiles, lazy outputs and clusters give what the whole image gives."""

import os
import signal
import time

import dask
import dask.array as da
import numpy as np
import pytest
from scenes import both_priors, cells, gaussian, rms

from napari_myopic import deconvolve
from napari_myopic.pipeline import budget, tiles
from napari_myopic.restore.sharp.restorer import SharpRestorer

CASES = {
    "2-D": (((300, 340), (1.8, 1.8)), 50_000),
    "3-D": (((20, 130, 150), (1.5, 1.4, 1.4), 4000), 700_000),
}


@both_priors
@pytest.mark.parametrize("is_measured", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_tiles_agree_with_the_whole(case, is_measured, prior, monkeypatch):
    scene, voxels = CASES[case]
    data = cells(*scene)[1]
    whole = deconvolve(data, gaussian(scene[1]) if is_measured else None, prior=prior)
    allowance = SharpRestorer.tile_allowance if prior == "sharp" else 1
    monkeypatch.setattr(tiles, "TILE_VOXELS", voxels / allowance)
    tiled = deconvolve(data, fit=whole.fit, prior=prior, lazy=True)
    assert tiled.image.npartitions > 1
    image, std = dask.compute(tiled.image, tiled.std)
    difference = image - whole.image
    assert rms(difference) < 0.05 * rms(whole.std)
    assert rms(std - whole.std) < 0.05 * rms(whole.std)
    for axis, chunks in enumerate(tiled.image.chunks):
        if len(chunks) > 1:
            assert rms(np.diff(difference, axis=axis).take(chunks[0] - 1, axis)) < 0.12 * rms(
                whole.std
            )


@pytest.fixture
def restored_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "TILE_VOXELS", 50_000)
    monkeypatch.setattr(budget, "LAZY_VOXELS", 1000)
    calls, restore = [], tiles.TileRestorer.restore_unmoved
    monkeypatch.setattr(
        tiles.TileRestorer, "restore_unmoved", lambda *a: calls.append(a[1:]) or restore(*a)
    )
    return calls


def test_a_large_lazy_input_gives_lazy_outputs_computed_once(restored_tiles):
    data = cells((300, 340))[1]
    result = deconvolve(da.from_array(data, chunks=100))
    assert isinstance(result.image, da.Array) and len(restored_tiles) == 1, (
        "the part that is judged"
    )
    restored_tiles.clear()
    image, std = np.asarray(result.image), np.asarray(result.std)
    assert len(restored_tiles) == result.image.npartitions > 1
    eager = deconvolve(data)
    np.testing.assert_array_equal(image, eager.image)
    np.testing.assert_array_equal(std, eager.std)


def test_the_fit_of_a_huge_image_reads_a_bounded_part():
    tile, reads = cells((512, 512))[1], []
    huge = da.map_blocks(
        lambda: reads.append(1) or tile, chunks=((512,) * 100,) * 2, meta=tile[:0, :0]
    )
    result = deconvolve(huge)
    assert result.image.shape == (51200, 51200)
    assert len(reads) <= 40


def killable(block, marker):
    """The first worker to read a block once `marker` exists dies on the spot."""
    try:
        os.remove(marker)
    except FileNotFoundError:
        time.sleep(0.01)
        return block
    os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.filterwarnings("ignore")
def test_a_cluster_gives_the_same_result_though_a_worker_dies(tmp_path, restored_tiles):
    import cloudpickle
    from distributed import Client, LocalCluster

    data, marker = cells((300, 340))[1], tmp_path / "kill"
    # Workers cannot import this file, so the function travels by value.
    local = type(killable)(
        killable.__code__, {"os": os, "signal": signal, "time": time, "__name__": "__main__"}
    )
    local = cloudpickle.loads(cloudpickle.dumps(local))
    source = da.from_array(data, chunks=170).map_blocks(local, str(marker), meta=data[:0, :0])
    result = deconvolve(source)
    expected = deconvolve(data, fit=result.fit)
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(local_directory=tmp_path, **settings) as cluster, Client(cluster) as client:
        client.compute(result.image.blocks[0, 0]).result()
        marker.touch()
        image, std = dask.compute(result.image, result.std)
    assert not marker.exists()
    np.testing.assert_array_equal(image, expected.image)
    np.testing.assert_array_equal(std, expected.std)
