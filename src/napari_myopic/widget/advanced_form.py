"""The section with the paper's own options."""

import math
import re

from magicgui.widgets import LineEdit, SpinBox

from napari_myopic.model.priors import Given, Interval
from napari_myopic.model.psf.gaussian import GaussianPSF
from napari_myopic.widget.controls import Fold, choice, text_label

_NUMBER = r"(-?\d+(?:[.,]\d*)?|-?[.,]\d+)"
_BOUNDS = re.compile(rf"{_NUMBER}(?:\s*(?:to|-|\u2013|:)\s*{_NUMBER})?")


class AdvancedForm:
    def __init__(self) -> None:
        self.prior = choice(
            [
                ("Learned from the image", None),
                ("Laplacian (the paper's)", "laplacian"),
                ("First differences", "gradient"),
            ],
            'How smooth the scene is taken to be, for "Smooth". The learned one suits real images.',
        )
        self.boundary = choice(
            [("Open", "open"), ("Periodic (the paper's)", "periodic")],
            "Whether the scene goes on beyond the frame, as real ones do, or wraps around.",
        )
        self.sampler = choice(
            [("Collapsed (fast)", "collapsed"), ("Gibbs (the paper's)", "gibbs")],
            "How the error bars are explored. Gibbs takes far longer, and needs tight bounds.",
        )
        self.seed = SpinBox(min=0, max=2**31 - 1, tooltip="The same seed gives the same result.")
        self.bounds = {
            "fwhm_a": LineEdit(tooltip="The blur's width at half height along the angle."),
            "fwhm_b": LineEdit(tooltip="The blur's width at half height across the angle."),
            "angle": LineEdit(
                tooltip="The direction of width a, in degrees from down toward right."
            ),
            "fwhm_z": LineEdit(
                tooltip="The blur's width at half height along the depth of a stack."
            ),
        }
        for field in self.bounds.values():
            field.native.setPlaceholderText("free")
        self._hint = text_label()
        self.show_unit(is_calibrated=False)
        self.fold = Fold(
            "Advanced",
            "The options of the paper behind this plugin.",
            [
                ("Smoothness", self.prior),
                ("Edges", self.boundary),
                ("Sampler", self.sampler),
                ("Seed", self.seed),
                self._hint,
                *zip(
                    ("Width a", "Width b", "Angle (°)", "Width z"),
                    self.bounds.values(),
                    strict=True,
                ),
            ],
        )

    def show_unit(self, is_calibrated: bool) -> None:
        example = "nm: 250, or 200 to 300" if is_calibrated else "pixels: 3, or 2 to 4"
        self._hint.setText(f"Fix or bound a Gaussian PSF, in {example}.")
        self._hint.setHidden(False)

    def bounds_in_words(self) -> str:
        return " ".join(filter(None, (field.value.strip() for field in self.bounds.values())))

    def gaussian(self, is_calibrated: bool) -> GaussianPSF:
        length = 1e-3 if is_calibrated else 1.0
        return GaussianPSF(
            **{
                name: _given(field.value, math.pi / 180 if name == "angle" else length)
                for name, field in self.bounds.items()
            }
        )


def _given(text: str, factor: float) -> Given:
    if not text.strip():
        return None
    if not (match := _BOUNDS.fullmatch(text.strip())):
        raise ValueError(f'"{text}" is not a bound. Write a number, or a range such as 2 to 4.')
    ends = [float(end.replace(",", ".")) for end in match.groups() if end]
    if len(ends) == 2 and ends[0] >= ends[1]:
        raise ValueError(
            f'The interval "{text}" is inverted or empty. Write the smaller number first.'
        )
    return ends[0] * factor if len(ends) == 1 else Interval(ends[0] * factor, ends[1] * factor)
