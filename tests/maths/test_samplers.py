"""Both samplers against known distributions, each other, and the truth over seeds."""

import numpy as np
import pytest
from scenes import FWHM, cells, said
from scipy import signal, stats

from napari_myopic import Gamma, GaussianPSF, Gibbs, Interval, deconvolve, samples
from napari_myopic.inference.collapsed import mixing, sample_collapsed
from napari_myopic.pipeline.result import image_fit_of

PAPER = {"prior": "laplacian", "boundary": "periodic"}
MYOPIC = GaussianPSF(
    Interval(FWHM * 19**0.5, FWHM * 21**0.5),
    Interval(FWHM * 6**0.5, FWHM * 8**0.5),
    Interval(np.pi / 4, np.pi / 2),
)
TRUE = {"noise_precision": 0.5, "prior_precision": 2} | {
    name: getattr(samples.PAPER_PSF, name) for name in ("fwhm_a", "fwhm_b", "angle")
}


def test_collapsed_sampler_draws_a_skewed_correlated_target():
    def log_density(points):
        return 3 * points[:, 0] - np.exp(points[:, 0]) - (points[:, 1] - points[:, 0]) ** 2 / 0.5

    rng = np.random.default_rng(0)
    draws, rate = sample_collapsed(log_density, np.ones(2), np.eye(2), lambda p: p, rng, 1000)
    first, second = draws[:, ::3].reshape(-1, 2).T
    assert stats.kstest(np.exp(first), stats.gamma(3).cdf).pvalue > 0.01
    assert stats.kstest(second - first, stats.norm(0, 0.5).cdf).pvalue > 0.01
    assert stats.kstest(np.exp(first), stats.gamma(3.6).cdf).pvalue < 1e-3
    assert 0.2 < rate < 1


def test_diagnostics_on_known_chains():
    noise = np.random.default_rng(0).normal(size=(4, 5000))
    r_hat, size = mixing(signal.lfilter([1], [1, -0.8], noise))
    assert r_hat < 1.01
    assert size == pytest.approx(noise.size * 0.2 / 1.8, rel=0.2)
    assert mixing(noise + np.arange(4)[:, None])[0] > 1.3


@pytest.mark.parametrize(
    ("psf", "hyperpriors"),
    [
        (samples.PAPER_PSF, {}),
        (samples.PAPER_PSF, {"noise_precision": Gamma(300, 0.002), "mean_precision": Gamma(2, 1)}),
        (MYOPIC, {"prior_precision": Gamma(10, 0.2)}),
    ],
    ids=["non-myopic", "gamma priors and mean level", "myopic"],
)
def test_the_samplers_agree_within_monte_carlo_error(psf, hyperpriors):
    data = samples.cloud(np.random.default_rng(3), (32, 33))[1]
    fast = deconvolve(data, psf, hyperpriors=hyperpriors, **PAPER)
    settings = Gibbs(tolerance=0, max_iterations=12_000)
    slow = deconvolve(data, psf, hyperpriors=hyperpriors, sampler=settings, **PAPER)
    for name, size in slow.fit.diagnostics["effective_samples"].items():
        one, other = fast.parameters[name], slow.parameters[name]
        error = one.std * np.sqrt(1 / size + 1 / fast.fit.diagnostics["effective_samples"][name])
        assert abs(one.mean - other.mean) < 4 * error, name
        assert other.std == pytest.approx(one.std, rel=0.3), name
    assert np.sqrt(np.mean((fast.image - slow.image) ** 2)) < 0.1 * fast.std.mean()
    assert slow.std.mean() == pytest.approx(fast.std.mean(), rel=0.06)
    rates = slow.fit.diagnostics["acceptance"]
    assert set(rates) == ({"fwhm_a", "fwhm_b", "angle"} if psf is MYOPIC else set())
    assert all(0 < rate < 1 for rate in rates.values())


def calibration_p_value(psf):
    """Whether the truth falls in each posterior as a draw from it would."""
    places = []
    for seed in range(16):
        result = deconvolve(samples.cloud(np.random.default_rng(seed), (64, 64))[1], psf, **PAPER)
        places += [
            np.mean(result.parameters[name].samples < TRUE[name])
            for name in ("noise_precision", "prior_precision")
        ]
    return stats.kstest(places, "uniform").pvalue


def test_error_bars_are_calibrated_and_a_wrong_psf_is_rejected():
    assert calibration_p_value(MYOPIC) > 0.01
    assert (
        calibration_p_value(GaussianPSF(TRUE["fwhm_a"] * 0.6, TRUE["fwhm_b"] * 0.6, TRUE["angle"]))
        < 1e-3
    )


def test_the_papers_experiment():
    truth, data = samples.cloud(np.random.default_rng(0))
    result = deconvolve(data, MYOPIC, **PAPER)
    assert np.mean(abs(result.image - truth) < 1.96 * result.std) == pytest.approx(0.95, abs=0.02)
    assert np.ptp(result.std) == 0
    for name, value in TRUE.items():
        assert abs(result.parameters[name].mean - value) < 3 * result.parameters[name].std
    assert result.warnings == []


def test_the_stopping_rule_and_the_warning_for_short_chains():
    data = samples.cloud(np.random.default_rng(0), (48, 48))[1]

    def run(**settings):
        return deconvolve(
            data, MYOPIC, sampler=Gibbs(burn_in=10, min_iterations=8, **settings), **PAPER
        )

    loose, tight = run(tolerance=1e-2), run(tolerance=1e-3)
    assert loose.parameters["angle"].samples.size < tight.parameters["angle"].samples.size / 3
    assert said(loose, "did not settle", "R-hat")
    assert said(run(tolerance=1e-9, max_iterations=20), "max_iterations")


def test_an_interval_that_excludes_the_truth_is_reported():
    data = samples.cloud(np.random.default_rng(0))[1]
    result = deconvolve(data, GaussianPSF(Interval(2, 5), TRUE["fwhm_b"], TRUE["angle"]), **PAPER)
    assert said(result, "fwhm_a", "edge of the interval")


def test_a_few_draws_stand_for_the_axial_width_too():
    data, misses = cells((12, 48, 48), (1.3, 1.6, 1.6), 6000)[1], []
    for seed in range(3):
        chains = (
            image_fit_of(deconvolve(data, GaussianPSF(), axes="ZYX", rng=seed).fit)
            .channels[0]
            .chains
        )
        for name in ("width_x", "width_z"):
            logs = np.log(chains.draws[name])
            misses.append(abs(np.log(chains.thinned(8)[name]).mean() - logs.mean()) / logs.std())
    # Eight random draws would miss by 0.35 of the spread, typically.
    assert max(misses) < 0.35 and np.mean(misses) < 0.2
