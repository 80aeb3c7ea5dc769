"""The hand-set rules, and how `ablation.py` switches each one off."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_myopic.model.steps import Steps
from napari_myopic.restore.problem.regulariser import Setting


@dataclass(frozen=True)
class Rule:
    off: dict[str, Any]
    """What to put in the place of each of these names."""
    dimensions: tuple[int, ...] = (2, 3)
    changes_the_fit: bool = False
    prior: str = "sharp"


def _restoring(dimensions: tuple[int, ...] = (2, 3), prior: str = "sharp", **off: Any) -> Rule:
    return Rule({f"restore.tuning.{name}": v for name, v in off.items()}, dimensions, prior=prior)


def _fitting(dimensions: tuple[int, ...] = (2, 3), **off: Any) -> Rule:
    return Rule({f"inference.tuning.{name}": v for name, v in off.items()}, dimensions, True)


def _at_once(answer: Any) -> Steps[Any]:
    yield from ()
    return answer


PLANE, STACK, NEVER = (2,), (3,), 1e9
RULES = {
    "blur left in: stacks": _restoring(STACK, MOST_LEFT_IN=0),
    "blur left in: its limit in stacks": _restoring(STACK, MOST_LEFT_IN=NEVER),
    "blur left in: for the width's error": _restoring(PLANE, LEFT_IN_PER_ERROR=0),
    "blur left in: the limit on that": _restoring(PLANE, MOST_FOR_ERROR=NEVER),
    "blur left in: for a weak prior": _restoring(PLANE, LEFT_IN_PER_STRENGTH=0),
    "blur left in: the smallest object": _restoring(PLANE, SMALLEST_OBJECT=0),
    "light rescaled": Rule({"restore.sharp.restorer.with_light_kept": lambda image, *_: image}),
    "light rescaled: by neighbourhood": _restoring(FAINT_CHANGE=(0, 0)),
    "floor lowered locally": _restoring(FLOOR_SIGMAS=NEVER),
    "data term high-passed": _restoring(AMPLE_SIGNAL=1e30),
    "cross-validation": Rule({"pipeline.run.best_setting": lambda *_: _at_once(Setting())}),
    "cross-validation: cap in stacks": _restoring(STACK, STRONGEST_STACK=4),
    "cross-validation: cap when bright": _restoring(PLANE, BRIGHT_DETAIL=(0.3, 1e30)),
    "cross-validation: even regulariser": _restoring(FILLED_EXPONENT=NEVER),
    "cross-validation: even only if filled": _restoring(FILLED_EXPONENT=-NEVER),
    "cross-validation: local mean": _restoring(COARSE_WINDOW={2: 40, 3: 20}),
    "even regulariser's own weight": _restoring(EVEN_WEIGHT=1.3),
    "start: planes beyond the stack": _restoring(STACK, MOST_PLANES_BEYOND=1),
    "start: limit on the haze": _restoring(STACK, MOST_STARTING_HAZE=0.999),
    "kernel's soft edge": _restoring(STACK, SOFT_EDGE_FROM=NEVER),
    "regulariser: by brightness": _restoring(BY_BRIGHTNESS=0),
    "regulariser: along lines": _restoring(ALONG_LINES=0),
    "regulariser: least gradient": _restoring(LEAST_GRADIENT=0),
    "regulariser: coarsest octave": _restoring(COARSEST_MATCHED=1e-4),
    "regulariser: dark square": _restoring(DARK_SQUARE=1e-9),
    "regulariser: axial window": _restoring(STACK, AXIAL_WINDOW=0),
    "regulariser: unresolved share": _restoring(UNRESOLVED_SHARE=1e-6),
    "filled pixels' weight": _restoring(FILLED_WEIGHT=0),
    "std: neighbours": _restoring(NEIGHBOURS_SHARE=0),
    "std: mode per mean": _restoring(MODE_PER_MEAN=1),
    "std: cap in the dark": _restoring(DARK_SHARE={2: NEVER, 3: NEVER}),
    "std: the PSF's width": _restoring(WIDTH_SHARE={2: 0, 3: 0}),
    "std: least error of a width": _restoring(PLANE, LEAST_WIDTH_ERROR=0),
    "std: two windows": _restoring(CHANGE_WINDOW=0, PRIOR_VARIANCE_WINDOW=0),
    "std: objects' power": _restoring(STACK, OBJECTS_POWER=0),
    "smooth's std: least width": _restoring(PLANE, "smooth", LEAST_DETAIL_WIDTH=0),
    "fit: floor lowered for haze": _fitting(STACK, HAZE_SHARE=0),
    "fit: floor under gradual darkening": Rule(
        {"inference.survey.tuning.GRADUAL_DARKENING": 0}, changes_the_fit=True
    ),
    "fit: cone cut out": _fitting(STACK, NEAR_AXIS=0),
    "fit: scene's scatter": _fitting(PLANE, SCENE_SCATTER=0),
    "fit: error bar from regions": _fitting(PLANE, REGION_SIGNAL=NEVER),
    "fit: error bar from rivals": Rule(
        {"inference.sampling.stability._rival_variance": lambda *_: np.zeros(2)}, PLANE, True
    ),
    "fit: error bar from the deviance": _fitting(PLANE, DEVIANCE_WIDENING=(0, 0)),
    "fit: error bar from the exponent": _fitting(PLANE, EXPONENT_ERROR=1e-3),
    "fit: smoothed noise covered": Rule(
        {"inference.decisions.noise_floor.smoothed_noise_level": lambda *_: None}, PLANE, True
    ),
    "fit: aberration's sign": Rule(
        {"pipeline.channels.with_phase_settled": lambda fit, _: _at_once(fit)}, STACK, True
    ),
    "fit: narrowest draws": _fitting(STACK, NARROW_SHARE=1),
}
