"""An image passes each stage once."""

from unittest.mock import Mock

import deep
import numpy as np
import pytest
from scenes import both_priors, cells, reference

from napari_myopic import Optics, deconvolve
from napari_myopic.restore import restorer
from napari_myopic.restore.sharp.solver import Solver
from napari_myopic.survey import surveyor


@pytest.fixture
def searches(monkeypatch):
    spy = Mock(wraps=surveyor.find_defects)
    for module in (surveyor, restorer):
        monkeypatch.setattr(module, "find_defects", spy)
    return spy


@both_priors
def test_defects_are_sought_once_and_then_in_the_part_that_is_judged(prior, searches):
    fit = reference(prior).fit
    for options in ({}, {"fit": fit}):
        searches.reset_mock()
        deconvolve(cells()[1], prior=prior, **options)
        assert searches.call_count == 2


@pytest.mark.parametrize("case", ["widefield", "deep"])
def test_a_stack_is_solved_on_crops_six_times_at_most(case, monkeypatch):
    shapes, solved = [], Solver.solved_with

    def counted(self, *args, **kwargs):
        shapes.append(self.seen.light.shape)
        return solved(self, *args, **kwargs)

    monkeypatch.setattr(Solver, "solved_with", counted)
    told = deep.told() if case == "deep" else {"optics": Optics(modality="widefield")}
    data = deep.stack()[2]
    deconvolve(data, prior="sharp", **{"axes": "ZYX", **told})
    assert shapes.pop() == data.shape and 3 <= len(shapes) <= 6


def test_a_stack_is_surveyed_once(searches, monkeypatch):
    monkeypatch.setattr(
        surveyor, "plane_correlation", planes := Mock(wraps=surveyor.plane_correlation)
    )
    result = deconvolve(cells((20, 56, 56), (1.8, 1.4, 1.4), 4000)[1])
    assert np.ndim(result.psf) == 3 and (searches.call_count, planes.call_count) == (2, 1)
