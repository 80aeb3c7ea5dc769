"""Fit the network's weights to a table of simulated stacks."""

from itertools import pairwise

import numpy as np
import torch
from torch.nn import functional
from tqdm import trange

from napari_myopic.survey.prediction import OUTLYING, Network
from napari_myopic.survey.statistics import statistics
from training.simulation import Table

MEMBERS, HIDDEN = 4, (160, 80)
EPOCHS, BATCH = 25, 256
LEARNING_RATE, WEIGHT_DECAY = 3e-3, 0.2
INPUT_NOISE, DROPOUT = 0.06, 0.1
"""Both keep it from leaning on fine points of the simulator, which real stacks do not share."""
LEAST_VARIANCE = 0.02
"""Of any mix of standard scores, when a stack's distance is measured. For the same reason."""


def _outputs(layers: list[torch.Tensor], values: torch.Tensor) -> torch.Tensor:
    """As `Network.__call__`, with dropout."""
    first, second, last = layers
    values = functional.dropout(functional.silu(values @ first[:, :-1] + first[:, -1:]), DROPOUT)
    values = functional.silu(values @ second[:, :-1] + second[:, -1:])
    return values @ last[:, :-1] + last[:, -1:]


def _loss(outputs: torch.Tensor, answers: torch.Tensor) -> torch.Tensor:
    """The negative log probability that the network gives to the true answers."""
    kind = functional.binary_cross_entropy_with_logits(outputs[..., 0], answers[..., 0])
    errors = (answers[..., 1:] - outputs[..., 1:3]) / outputs[..., 3:].exp()
    return kind + 0.5 * (errors**2 / 2 + outputs[..., 3:]).mean()


def _trained_layers(scores: np.ndarray, answers: np.ndarray, seed: int) -> list[np.ndarray]:
    torch.set_num_threads(1)  # So that the weights do not depend on the number of cores.
    torch.manual_seed(seed)
    inputs, targets = (torch.tensor(each, dtype=torch.float32) for each in (scores, answers))
    layers = [
        (torch.randn(MEMBERS, before + 1, after) / (2 * before) ** 0.5).requires_grad_()
        for before, after in pairwise((scores.shape[1], *HIDDEN, 5))
    ]
    steps = EPOCHS * len(inputs) // BATCH
    optimiser = torch.optim.AdamW(layers, weight_decay=WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, LEARNING_RATE, total_steps=steps)
    for _ in trange(steps, desc="Training"):
        rows = torch.randint(len(inputs), (MEMBERS, BATCH))
        noisy = inputs[rows] + INPUT_NOISE * torch.randn(MEMBERS, BATCH, inputs.shape[1])
        optimiser.zero_grad()
        _loss(_outputs(layers, noisy), targets[rows]).backward()
        torch.nn.utils.clip_grad_norm_(layers, 2)
        optimiser.step()
        schedule.step()
    return [layer.detach().numpy() for layer in layers]


def trained(table: Table, probe: np.ndarray, seed: int) -> Network:
    centre, scale = table.statistics.mean(axis=0), table.statistics.std(axis=0) + 1e-6
    scores = (table.statistics - centre) / scale
    variances, axes = np.linalg.eigh(np.cov(scores.T))
    whitener = axes / np.sqrt(variances + LEAST_VARIANCE)
    farthest = np.array(np.quantile(np.sqrt(np.mean((scores @ whitener) ** 2, axis=1)), 0.99))
    answers = np.column_stack([table.kinds == "widefield", np.log(table.widths)])
    first, second, last = _trained_layers(np.clip(scores, -OUTLYING, OUTLYING), answers, seed)
    return Network(centre, scale, whitener, farthest, first, second, last, probe, statistics(probe))
