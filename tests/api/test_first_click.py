"""Compiling ahead of the first run, and the size of a draft."""

import math
import subprocess
import sys
import threading

import numpy as np
import pytest

from napari_myopic.layout import Layout
from napari_myopic.model.frequencies import sides_of, whole_of
from napari_myopic.pipeline.draft import draft_box
from napari_myopic.runtime import compiling
from napari_myopic.runtime.progress import Cancelled, watched_by

AFTER_WARMING_UP = """
from napari_myopic import Optics, deconvolve, samples
from napari_myopic.pipeline.warming import warm_up
from napari_myopic.runtime.compiling import _compilations

def ready():
    return {(loop.__name__, types) for loop in _compilations.loops for types in loop.signatures}

warm_up().join()
before, stack = ready(), samples.stack_layer()[0][0][0, :12, :64, :64]
for prior in ("smooth", "sharp"):
    deconvolve(stack, axes="ZYX", prior=prior, optics=Optics(modality="widefield"))
    deconvolve(stack[6], prior=prior)
print(len(before) > 10, ready() - before)
"""


def test_the_warm_up_leaves_a_stack_nothing_to_compile():
    said = subprocess.check_output([sys.executable, "-c", AFTER_WARMING_UP], text=True)
    assert said.strip() == "True set()"


def test_compiling_is_told_to_every_thread_and_can_be_cancelled(monkeypatch):
    monkeypatch.setattr(compiling, "_LONGEST_PAUSE", 0)
    # A function without a source file is never found on disk.
    loop, told = compiling.compiled(eval("lambda x: x + 1")), []

    def cancel(stage, _):
        other = threading.Thread(target=lambda: told.append((stage, compiling.is_compiling())))
        other.start()
        other.join()
        raise Cancelled

    with watched_by(cancel), pytest.raises(Cancelled):
        loop(1)
    assert told == [(compiling.COMPILING, True)] and not compiling.is_compiling()
    assert loop(1) == 2
    with watched_by(cancel):
        assert loop(2) == 3


@pytest.mark.parametrize(
    ("axes", "shape"),
    [("YX", (40_000, 30_000)), ("CZYX", (4, 300, 2048, 2048)), ("TYXS", (500, 900, 900, 3))],
)
def test_a_draft_is_bounded_and_central_and_has_every_channel(axes, shape):
    box = draft_box(whole_of(shape), Layout.of(shape, axes))
    assert 2**20 < math.prod(sides_of(box)) <= 2**21
    np.testing.assert_allclose([side.start + side.stop for side in box], shape, atol=1)
    assert all(box[axes.index(a)] == slice(0, shape[axes.index(a)]) for a in "CS" if a in axes)


def test_a_narrow_view_is_widened_within_the_image():
    view = slice(3, 4), slice(0, 1), slice(190, 200)
    box = draft_box(view, Layout.of((9, 50, 200), "ZYX"))
    assert box == (slice(3, 4), slice(0, 50), slice(104, 200))
