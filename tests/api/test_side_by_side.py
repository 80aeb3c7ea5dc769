"""Jobs fill the cores, within the memory, and give what they would give one after another."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
from command_line import run
from threadpoolctl import threadpool_info, threadpool_limits

from napari_myopic import deconvolve, samples
from napari_myopic.runtime import machine as sharing
from napari_myopic.runtime.machine import cores
from napari_myopic.runtime.progress import Cancelled, checkpoint, watched_by
from napari_myopic.runtime.threads import side_by_side

CELLS = samples.cells_layer()[0][0]


@pytest.fixture(autouse=True)
def four_cores(monkeypatch):
    monkeypatch.setattr(sharing, "CORES", 4)


class Crowd:
    """Jobs that finish only if `size` of them run at once."""

    def __init__(self, size):
        self.barrier, self.inside, self.seen = threading.Barrier(size, timeout=20), set(), []

    def job(self, number):
        self.inside.add(number)
        self.barrier.wait()
        self.seen.append((len(self.inside), cores()))
        self.barrier.wait()
        self.inside.remove(number)
        return number


@pytest.mark.parametrize(("room", "at_once"), [(100, 4), (25, 2), (15, 1), (1, 1)])
def test_as_many_jobs_run_as_cores_and_memory_allow(room, at_once):
    crowd = Crowd(at_once)
    assert side_by_side(crowd.job, range(8), 10, room) == [*range(8)]
    assert max(count for count, _ in crowd.seen) == at_once
    assert max(count * share for count, share in crowd.seen) == 4
    assert cores() == 4


def test_a_few_jobs_more_than_cores_all_run_at_once():
    crowd = Crowd(5)
    side_by_side(crowd.job, range(5))
    assert crowd.seen == [(5, 1)] * 5


def test_jobs_within_jobs_share_the_same_cores():
    crowd, both = Crowd(4), threading.Barrier(2, timeout=20)

    def outer(_):
        both.wait()
        return side_by_side(crowd.job, [object(), object()])

    side_by_side(outer, range(2))
    assert crowd.seen == [(4, 1)] * 4


@pytest.mark.parametrize("fails", [False, True])
def test_a_cancel_or_an_error_closes_every_job_before_it_returns(fails):
    opened = set()

    def job(number):
        opened.add(number)
        try:
            while not (fails and number == 1):
                checkpoint("Working")
            raise ValueError("the cause")
        finally:
            opened.remove(number)

    def cancel_once_all_run(*_):
        if opened == {0, 1, 2, 3} and not fails:
            raise Cancelled

    with pytest.raises(ValueError if fails else Cancelled), watched_by(cancel_once_all_run):
        side_by_side(job, range(8))
    assert not opened and cores() == 4


def test_runs_that_end_in_any_order_give_their_cores_back():
    first, second = sharing.at_work(), sharing.at_work()
    first.__enter__(), second.__enter__(), end(first), end(second)
    with ThreadPoolExecutor() as pool:
        crowd = Crowd(1)
        pool.submit(side_by_side, crowd.job, [0]).result()
    assert crowd.seen == [(1, 4)]


def test_blas_gets_its_threads_back_from_whichever_thread_ends_last():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    first, second = sharing.at_work(), sharing.at_work()
    before = in_a_passing_thread(lambda: threadpool_limits(2, "blas"))
    try:
        with ThreadPoolExecutor(1) as lasting:
            lasting.submit(first.__enter__).result()
            second.__enter__()
            lasting.submit(end, first).result()
            assert threads() == {1}
            end(second)
            assert threads() == {2}
        deconvolve(CELLS[:64, :64])
        assert threads() == {2}
    finally:
        in_a_passing_thread(before.restore_original_limits)


def end(block):
    block.__exit__(None, None, None)


def in_a_passing_thread(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def test_the_number_of_cores_does_not_change_a_result(monkeypatch):
    movie = CELLS[:160, :160].reshape(2, 80, 2, 80).transpose(0, 2, 1, 3)
    several = deconvolve(movie, axes="TCYX", prior="sharp")
    monkeypatch.setattr(sharing, "CORES", 1)
    one = deconvolve(movie, axes="TCYX", prior="sharp")
    np.testing.assert_array_equal(several.image, one.image)
    np.testing.assert_array_equal(several.std, one.std)


def test_the_first_of_a_folders_namesakes_gets_the_plain_name(tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    images = [CELLS[n * 64 : n * 64 + 64, :64] for n in range(3)]
    paths = [tmp_path / well / "image.tif" for well in "ABC"]
    for path, image in zip(paths, images, strict=True):
        path.parent.mkdir()
        tifffile.imwrite(path, image)
    assert run(*map(str, paths)) == 0
    assert len([*tmp_path.glob("out/*_restored.ome.tif")]) == 3
    first = tifffile.imread(tmp_path / "out/image_restored.ome.tif")
    np.testing.assert_array_equal(first, deconvolve(images[0]).image)


@pytest.mark.parametrize("count", [1, 4])
def test_a_run_tells_its_stages_in_order_and_most_of_its_bar(count, monkeypatch):
    monkeypatch.setattr(sharing, "CORES", count)
    told = []
    with watched_by(lambda *step: told.append(step)):
        deconvolve(np.tile(CELLS[:256, :256], (3, 3)), prior="sharp")
    stages, shares = zip(*told, strict=True)
    firsts = [stages.index(stage) for stage in ("Reading", "Sharpening", "Checking the result")]
    assert firsts == sorted(firsts) and 0.9 < max(shares) <= 1
    assert np.diff(np.maximum.accumulate(shares)).max() < 0.2
