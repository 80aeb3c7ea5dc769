"""Simulate, train, write the package's weights, and score them on stacks that were set aside."""

import argparse

import numpy as np

from napari_myopic.survey.prediction import FEWEST_READ_PLANES, SURE, WEIGHTS_FILE, Network, shipped
from training.fitting import trained
from training.simulation import Table, probe, simulated

SET_ASIDE = 20
"""One further batch in so many is kept out of training."""


def print_scores(network: Network, table: Table) -> None:
    """As Markdown, ready for the docs."""
    log_odds, means, variances = network.answers(table.statistics)
    is_familiar = network.distance(table.statistics) < network.farthest
    log_odds = log_odds * (is_familiar & (table.planes >= FEWEST_READ_PLANES))
    errors = abs(means - np.log(table.widths))
    print("| stacks | count | haze undone | asked | median error, z and xy | within 1.96 std |")
    print("| --- " * 6 + "|")
    for kind in dict.fromkeys(["widefield", *np.unique(table.kinds)]):
        own = table.kinds == kind
        z, xy = np.median(errors[own], axis=0)
        print(
            f"| {kind} | {own.sum()} | {np.mean(log_odds[own] > SURE):.1%} "
            f"| {np.mean(abs(log_odds[own]) <= SURE):.0%} | {z:.0%} and {xy:.0%} "
            f"| {np.mean(errors[own] < 1.96 * np.sqrt(variances[own])):.0%} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser("python -m training", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--batches", type=int, default=800, help="of 64 stacks each")
    given = parser.parse_args()
    # Both come before the training, whose threads a new process must not inherit.
    table = simulated(given.seed, range(given.batches))
    aside = simulated(
        given.seed, range(given.batches, given.batches + given.batches // SET_ASIDE + 1)
    )
    trained(table, probe(given.seed), given.seed).save(WEIGHTS_FILE)
    print_scores(shipped(), aside)


if __name__ == "__main__":
    main()
