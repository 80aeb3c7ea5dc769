"""The hand-set rules, and how `ablation.py` switches each one off."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_myopic.restore.problem.regulariser import Setting
from napari_myopic.restore.sharp.outside import OutsideHaze

PLANE, STACK, BEADS = ("2-D", "real"), ("stacks",), ("beads",)
IMAGES = PLANE + STACK


@dataclass(frozen=True)
class Rule:
    off: dict[str, Any]
    """What to put in the place of each of these names."""
    groups: tuple[str, ...] = IMAGES
    """The cases that it can change."""
    changes_the_fit: bool = False


def _restoring(groups: tuple[str, ...] = IMAGES, **off: Any) -> Rule:
    return Rule({f"restore.tuning.{name}": value for name, value in off.items()}, groups)


def _fitting(groups: tuple[str, ...], **off: Any) -> Rule:
    return Rule({f"inference.tuning.{name}": value for name, value in off.items()}, groups, True)


def _on_beads(**off: Any) -> Rule:
    return Rule({f"beads.tuning.{name}": value for name, value in off.items()}, BEADS)


def _no_haze(outside: OutsideHaze, scene: np.ndarray) -> np.ndarray:
    return np.zeros_like(scene[outside.frame[0]])


NEVER = 1e30
RULES = {
    "blur left in": Rule({"restore.blur.left_in": lambda fit, *_: 0 * fit.widths}),
    "blur left in: for a weak prior": _restoring(PLANE, LEFT_IN_PER_STRENGTH=0),
    "light rescaled": Rule({"restore.sharp.restorer.with_light_kept": lambda image, *_: image}),
    "data term high-passed": _restoring(AMPLE_SIGNAL=NEVER),
    "haze from outside the frame": Rule(
        {"restore.sharp.outside.OutsideHaze.light": _no_haze}, STACK
    ),
    "kernel's soft edge": Rule({"restore.blur.with_soft_edge": lambda kernel: kernel}, STACK),
    "start: planes beyond the stack": _restoring(STACK, MOST_PLANES_BEYOND=1),
    "cross-validation": Rule({"pipeline.run.best_setting": lambda *_: Setting()}),
    "cross-validation: cap when bright": _restoring(PLANE, BRIGHT_DETAIL=(0.3, NEVER)),
    "cross-validation: even regulariser": _restoring(FILLED_EXPONENT=NEVER),
    "cross-validation: local mean": _restoring(COARSE_WINDOW={2: 40, 3: 20}),
    "regulariser: by brightness": _restoring(BY_BRIGHTNESS=0),
    "regulariser: along lines": _restoring(ALONG_LINES=0),
    "regulariser: least gradient": _restoring(LEAST_GRADIENT=0),
    "regulariser: unresolved share": _restoring(UNRESOLVED_SHARE=1e-6),
    "std: mode per mean": _restoring(MODE_PER_MEAN=1),
    "std: cap in the dark": _restoring(DARK_SHARE={2: 1e9, 3: 1e9}),
    "std: the PSF's width": _restoring(WIDTH_SHARE={2: 0, 3: 0}),
    "std: objects' power": _restoring(STACK, OBJECTS_POWER=0),
    "fit: floor lowered for haze": _fitting(STACK, HAZE_SHARE=0),
    "fit: cone cut out": _fitting(STACK, NEAR_AXIS=0),
    "fit: scene's scatter": _fitting(PLANE, SCENE_SCATTER=0),
    "fit: error bar from the exponent": _fitting(PLANE, EXPONENT_ERROR=1e-3),
    "fit: noise's colour": _fitting(PLANE, UNEVEN_FLOOR=NEVER),
    "fit: narrowest draws": _fitting(STACK, NARROW_SHARE=1),
    "fit: aberration's sign": Rule(
        {"pipeline.fitting.with_phase_settled": lambda fit, _: fit}, STACK, True
    ),
    "beads: a model's own error": _on_beads(OWN_ERROR=0),
    "beads: window by the width": _on_beads(WINDOW_WIDTHS=NEVER),
    "beads: a third round": _on_beads(ROUNDS=2),
}
