"""Jobs fill the cores, within the memory, and give what they would give one after another."""

import gc
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
from command_line import run
from threadpoolctl import threadpool_info, threadpool_limits

from napari_myopic import deconvolve, samples
from napari_myopic.runtime import cores as sharing
from napari_myopic.runtime.cores import cores
from napari_myopic.runtime.jobs import side_by_side
from napari_myopic.runtime.progress import Progress, finish

CELLS = samples.cells_layer()[0][0]


@pytest.fixture(autouse=True)
def four_cores(monkeypatch):
    monkeypatch.setattr(sharing, "CORES", 4)
    gc.collect()  # Other tests may have left a run unfinished.


class Crowd:
    """Jobs that finish only if `size` of them run at once."""

    def __init__(self, size):
        self.barrier, self.inside, self.seen = threading.Barrier(size, timeout=20), set(), []

    def job(self, number):
        yield Progress("Waiting", 0.0)
        self.inside.add(number)
        self.barrier.wait()
        self.seen.append((len(self.inside), cores()))
        self.barrier.wait()
        self.inside.remove(number)
        yield Progress("Waiting", 0.5)
        return number


@pytest.mark.parametrize(("room", "at_once"), [(100, 4), (25, 2), (15, 1), (1, 1)])
def test_as_many_jobs_run_as_cores_and_memory_allow(room, at_once):
    crowd = Crowd(at_once)
    assert finish(side_by_side([*map(crowd.job, range(8))], 10, room)) == [*range(8)]
    assert max(count for count, _ in crowd.seen) == at_once
    assert max(count * share for count, share in crowd.seen) == 4
    assert cores() == 4


def test_jobs_within_jobs_share_the_same_cores():
    crowd, both = Crowd(4), threading.Barrier(2, timeout=20)

    def outer():
        yield Progress("Waiting", 0.0)
        both.wait()
        return (yield from side_by_side([crowd.job(object()) for _ in range(2)]))

    finish(side_by_side([outer(), outer()]))
    assert crowd.seen == [(4, 1)] * 4


@pytest.mark.parametrize("fails", [False, True])
def test_a_cancel_or_an_error_closes_every_job_before_it_returns(fails):
    opened = set()

    def job(number):
        opened.add(number)
        try:
            yield Progress("Working", 0.0)
            while not (fails and number == 1):
                yield Progress("Working", 0.5)
            raise ValueError("the cause")
        finally:
            opened.remove(number)

    steps = side_by_side([job(number) for number in range(6)])
    if fails:
        with pytest.raises(ValueError, match="the cause"):
            finish(steps)
    else:
        next(steps)
        assert opened == {0, 1, 2, 3}
        steps.close()
    assert not opened and cores() == 4


def test_runs_that_end_in_any_order_give_their_cores_back():
    first, second = (side_by_side([Crowd(1).job(0)]) for _ in range(2))
    next(first), next(second), first.close(), second.close()
    with ThreadPoolExecutor() as pool:
        crowd = Crowd(1)
        pool.submit(finish, side_by_side([crowd.job(0)])).result()
    assert crowd.seen == [(1, 4)]


def test_blas_gets_its_threads_back_from_whichever_thread_ends_last():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    first, second = (side_by_side([Crowd(1).job(0)]) for _ in range(2))
    before = in_a_passing_thread(lambda: threadpool_limits(2, "blas"))
    try:
        with ThreadPoolExecutor(1) as lasting:
            lasting.submit(next, first).result()
            next(second)
            lasting.submit(first.close).result()
            assert threads() == {1}
            second.close()
            assert threads() == {2}
        deconvolve(CELLS[:64, :64])
        assert threads() == {2}
    finally:
        in_a_passing_thread(before.restore_original_limits)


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
