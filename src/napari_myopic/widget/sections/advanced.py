"""The paper's own options, and the choice of a PSF model."""

from magicgui.widgets import LineEdit, SpinBox

from napari_myopic.choices.to_options import MODELS
from napari_myopic.widget.sections.controls import Section, choice, show_text, text_label
from napari_myopic.widget.state.session import Session

_FAMILIES = [("Automatic", "auto"), *((n.replace("-", " ").capitalize(), n) for n in MODELS)]
_SMOOTHNESS = [
    ("Learned from the image", None),
    ("Laplacian (the paper's)", "laplacian"),
    ("First differences", "gradient"),
]
_BOUNDS = {
    "fwhm_a": ("Width a", "The blur's width at half height along the angle."),
    "fwhm_b": ("Width b", "The blur's width at half height across the angle."),
    "angle": ("Angle (°)", "The direction of width a, in degrees from down toward right."),
    "fwhm_z": ("Width z", "The blur's width at half height along the depth of a stack."),
}


class AdvancedSection(Section):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        smoothness = choice(
            _SMOOTHNESS,
            'How smooth the scene is taken to be, for "Smooth". The learned one suits real images.',
        )
        boundary = choice(
            [("Open", "open"), ("Periodic (the paper's)", "periodic")],
            "Whether the scene goes on beyond the frame, as real ones do, or wraps around.",
        )
        sampler = choice(
            [("Collapsed (fast)", "collapsed"), ("Gibbs (the paper's)", "gibbs")],
            "How the error bars are explored. Gibbs takes far longer, and needs tight bounds.",
        )
        seed = SpinBox(min=0, max=2**31 - 1, tooltip="The same seed gives the same result.")
        self._bounds = {name: LineEdit(tooltip=tip) for name, (_, tip) in _BOUNDS.items()}
        for control in self._bounds.values():
            control.native.setPlaceholderText("free")
            control.changed.connect(self._on_bound)
        self._hint = text_label()
        family = choice(_FAMILIES, "The formula that is fitted. Usually the microscope decides it.")
        self.first = self.bound("family", family)
        self.specialist_rows = [
            ("PSF model", family),
            ("Smoothness", self.bound("smoothness", smoothness)),
            ("Edges", self.bound("boundary", boundary)),
            ("Sampler", self.bound("sampler", sampler)),
            ("Seed", self.bound("seed", seed)),
            self._hint,
            *((_BOUNDS[name][0], control) for name, control in self._bounds.items()),
        ]
        self.follow(self._on_smoothness, "smoothness")

    def show_unit(self, is_calibrated: bool) -> None:
        example = "nm: 250, or 200 to 300" if is_calibrated else "pixels: 3, or 2 to 4"
        show_text(self._hint, f"Fix or bound a Gaussian PSF, in {example}.")

    def _on_bound(self) -> None:
        self.model.bounds = {n: t for n, each in self._bounds.items() if (t := each.value.strip())}

    def _on_smoothness(self) -> None:
        if self.model.smoothness:  # The paper's priors are all smooth ones.
            self.model.prior = "smooth"
