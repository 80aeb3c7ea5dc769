"""The network that reads a stack's microscope, its statistics, and the script that trains it."""

from dataclasses import fields

import numpy as np
import pytest

from napari_myopic.model.psf.base import gaussian_transfer
from napari_myopic.survey.prediction import (
    SURE,
    WEIGHTS_FILE,
    Network,
    Prediction,
    pooled_prediction,
    prediction_of,
    shipped,
)
from napari_myopic.survey.statistics import statistics
from training.microscopes import Microscope
from training.simulation import examples
from training.specimens import GRID

UNSEEN_SEED = 7


def test_the_statistics_are_those_that_the_network_was_trained_on():
    network = shipped()
    now, then = statistics(network.probe), network.probe_statistics
    retrain = "The statistics have changed. Train the network again: see docs/learning.md."
    assert now.shape == then.shape, retrain
    np.testing.assert_allclose(
        network.scores(now), network.scores(then), atol=0.01, err_msg=retrain
    )


def test_the_weights_are_small_and_hold_only_numbers():
    assert WEIGHTS_FILE.stat().st_size < 1e6
    with np.load(WEIGHTS_FILE, allow_pickle=False) as arrays:
        assert set(arrays) == {field.name for field in fields(Network)}
        assert all(arrays[name].dtype.kind == "f" for name in arrays)


def test_the_statistics_ignore_gain_and_offset():
    network = shipped()
    plain, scaled = (statistics(each) for each in (network.probe, 37.0 * network.probe + 1000))
    np.testing.assert_allclose(network.scores(scaled), network.scores(plain), atol=0.01)


def test_a_simulated_stack_follows_from_its_seed():
    first, again, other = (next(examples(seed, 0)).stack for seed in (3, 3, 4))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_the_simulator_knows_the_widths_of_a_gaussian():
    z, y, x = np.ix_(*map(np.fft.fftfreq, GRID[:2]), np.fft.rfftfreq(GRID[2]))
    transfer = gaussian_transfer(np.array(5.0), z) * gaussian_transfer(
        np.array(3.5), np.hypot(y, x)
    )
    np.testing.assert_allclose(Microscope("gaussian", transfer).widths[1], (5, 3.5), rtol=0.02)


def test_on_new_simulated_stacks_the_network_is_right_and_knows_its_errors():
    stacks = list(examples(UNSEEN_SEED, 0))
    log_odds, means, variances = shipped().answers(np.array([statistics(e.stack) for e in stacks]))
    is_widefield = np.array([each.kind == "widefield" for each in stacks])
    assert np.mean(log_odds[is_widefield] > SURE) > 0.7
    assert np.mean(log_odds[~is_widefield] > SURE) < 0.06
    errors = means - np.log([each.widths for each in stacks])
    assert np.median(abs(errors)) < 0.2
    assert 0.6 < np.sqrt(np.mean(errors**2 / variances)) < 1.4


@pytest.mark.parametrize("shape", [(4, 64, 64), (16, 20, 64)])
def test_a_stack_smaller_than_any_in_training_gets_no_prediction(shape):
    assert prediction_of([np.random.default_rng(0).normal(size=shape)]) is None


def predicted(log_odds, widths=(3, 3), error=0.2):
    return Prediction(log_odds, np.log(widths), np.full(2, error))


def test_channels_that_lean_one_way_are_surer_together():
    leaning = predicted(0.8 * SURE)
    assert not any(each.is_widefield for each in pooled_prediction([leaning]))
    assert all(each.is_widefield for each in pooled_prediction([leaning] * 3))
    assert not any(
        each.is_widefield for each in pooled_prediction([predicted(1.2 * SURE), predicted(-SURE)])
    )


def test_a_channel_that_is_surely_sectioned_stays_so():
    hazy, sectioned = pooled_prediction([predicted(8 * SURE), predicted(-1.2 * SURE)])
    assert hazy.is_widefield and sectioned.is_sectioned


def test_a_vague_width_moves_toward_a_sure_one():
    sure, vague = pooled_prediction([predicted(0, (3, 3), 0.05), predicted(0, (6, 6), 0.5)])
    np.testing.assert_allclose(np.exp(sure.log_widths), 3, rtol=0.02)
    assert (np.exp(vague.log_widths) < 3.5).all() and (vague.errors < 0.25).all()
