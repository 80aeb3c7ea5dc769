"""Whether the selected run worked: a row for each channel, and what to do if it did not."""

import math
import re
from collections.abc import Callable
from functools import partial
from html import escape
from typing import Any

from magicgui.widgets import CheckBox
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDialog, QLabel, QScrollArea, QVBoxLayout, QWidget

from napari_myopic.findings import CAUTION, DO_NOT_MEASURE, NOTE, Finding, rounded
from napari_myopic.judge import verdict
from napari_myopic.judge.sentences import by_weight
from napari_myopic.widget.sections.controls import (
    Section,
    form,
    in_a_row,
    reveal,
    show_text,
    text_label,
)
from napari_myopic.widget.sections.image import ImageSection
from napari_myopic.widget.state.model import FROM_BEADS, FROM_ITSELF
from napari_myopic.widget.state.request import Run
from napari_myopic.widget.state.session import Session

COLOURS = {
    verdict.GOOD: "#1fa971",
    verdict.UNCHANGED: "#8a8f98",
    verdict.NOT_SHARPER: "#8a8f98",
    CAUTION: "#d98e00",
    DO_NOT_MEASURE: "#e5484d",
}
OPTICS, CHOOSE_BEADS, AXES, SHARP, ADVANCED, AFRESH, DETAILS, INDEX, AUTOMATIC, KIND, MOVIE = (
    "Give the optics", "Choose beads", "Check the axes", "Use Sharp", "Open the settings",
    "Fit afresh", "Read why", "Give the medium", "Use strength 1", "Choose the microscope",
    "Restore as a movie",
)  # fmt: skip
_REMEDIES: dict[str, tuple[str, str]] = {
    "stack_assumed": ("Is it a z-stack?", AXES),
    "kind_unknown": ("Which microscope?", KIND),
    "looks_sectioned": ("It shows no haze.", KIND),
    "planes_jitter": ("The planes need registering.", DETAILS),
    "blur_grows": ("The blur grows with depth.", INDEX),
    "too_strong": ("It is too strong.", AUTOMATIC),
    "other_optics": ("The PSF is from other optics.", DETAILS),
    "already_restored": ("It was deconvolved twice.", DETAILS),
    "few_levels": ("Too few grey levels.", DETAILS),
    "undetermined": ("The blur is not determined.", OPTICS),
    "already_sharp": ("No blur was found.", OPTICS),
    "points_ring": ("Points ring.", SHARP),
    "at_bound": ("A bound is too tight.", ADVANCED),
    "poor_mixing": ("The PSF did not settle.", ADVANCED),
    "unconverged": ("The PSF did not settle.", ADVANCED),
    "psf_lopsided": ("The PSF moves objects.", CHOOSE_BEADS),
    "bead_saturated": ("The bead is saturated.", CHOOSE_BEADS),
    "psf_uneven": ("The beads differ across the field.", CHOOSE_BEADS),
    "psf_too_wide": ("The PSF is too wide.", CHOOSE_BEADS),
    "other_noise": ("The fit is of another noise.", AFRESH),
    "more_blurred": ("It is more blurred than the fit.", AFRESH),
    "less_blurred": ("It is sharper than the fit.", AFRESH),
    "no_signal": ("It holds only noise.", DETAILS),
    "detail_lost": ("It lacks some of the data's detail.", DETAILS),
    "structured_residual": ("It lacks much of the data's detail.", DETAILS),
    "wider_than_optics": ("Is the pixel size right?", OPTICS),
    "looks_restored": ("It looks deconvolved already.", DETAILS),
    "resliced": ("The planes share their noise.", DETAILS),
    "one_focus": ("The focus did not move.", MOVIE),
    "colour_mosaic": ("This is a raw colour mosaic.", DETAILS),
    "transmitted_light": ("This is transmitted light.", DETAILS),
}
_BY_WEIGHT = {
    DO_NOT_MEASURE: ("It fails against its own data.", AXES),
    CAUTION: ("It may be visibly off.", DETAILS),
}
_NO_DATA = (
    "No open image has the pixels that this result was made from. To compare or to measure it, "
    "open its raw image, unchanged."
)
_FIGURES = re.compile(r"\d[^,]*")
_MOST_REMEDIES, _LONGEST_NAME = 2, 16


def _remedy(finding: Finding) -> tuple[str, str] | None:
    found = _REMEDIES.get(finding.kind) or _BY_WEIGHT.get(finding.weight)
    has_optics = finding.details.get("missing") == ""
    return (found[0], CHOOSE_BEADS) if found and found[1] == OPTICS and has_optics else found


class VerdictSection(Section):
    def __init__(self, session: Session, image: ImageSection) -> None:
        super().__init__(session)
        self._title, self._rows = text_label(name="title"), text_label(name="verdict")
        self._title.setStyleSheet("font-weight: bold;")
        self._rows.setTextFormat(Qt.TextFormat.RichText)
        self._rows.setToolTip(
            "<p>Before and after, as measured on this result. Detail is the finest spacing of "
            "lines that shows with 25% contrast. Haze is the usual brightness, beside that of the "
            "brightest parts. Noise is the scatter of the darkest parts.</p>"
        )
        self._remarks = text_label(name="remarks")
        self._warnings, self._notes = text_label(name="warnings"), text_label(name="notes")
        self._numbers = text_label(name="details")
        self._dialog, page = QDialog(self._window), QScrollArea()
        self._dialog.setWindowTitle("Details")
        self._dialog.resize(520, 400)
        page.setWidget(form([self._warnings, self._notes, self._numbers]))
        page.setWidgetResizable(True)
        QVBoxLayout(self._dialog).addWidget(page)
        tip = "Every warning and note in full, and the fitted PSF and noise."
        self.details = self.button("Details", tip, self._dialog.show)
        tip = "The next run of this image then adds new layers. Otherwise it replaces these."
        self.keep = CheckBox(text="Keep", tooltip=tip)
        self.keep.changed.connect(self._on_keep)
        self._actions = self._actions_on(image)
        self._offers = [self._offer() for _ in range(_MOST_REMEDIES)]
        rows = [row for row, _, _ in self._offers]
        self.native = form([self._title, self._rows, *rows, self._remarks])
        self.follow(self._show, "run")
        session.closed.connect(lambda: self._dialog.close())

    def _offer(self) -> tuple[QWidget, QLabel, Any]:
        words = text_label()
        control: Any = self.button("", "A remedy.", lambda: self._actions[control.text]())
        row: Any = in_a_row(words, control)
        row.layout().setStretch(0, 1)
        return row, words, control

    def _on_keep(self, is_kept: bool) -> None:
        others = self.model.kept - {self.model.run}
        self.model.kept = others | {self.model.run} if is_kept and self.model.run else others

    def _actions_on(self, image: ImageSection) -> dict[str, Callable[[], None]]:
        model, microscope = self.model, image.microscope

        def again(**changes: Any) -> None:
            for name, value in changes.items():
                setattr(model, name, value)
            self.session.deconvolve()

        def as_a_movie() -> None:
            if model.run is not None and not model.is_busy:
                microscope.set_depth_axis(model.run.request.layers, "T")
                self.session.selected.emit(model.run.request.layers)
                again()

        def choose_beads() -> None:
            model.psf_from = FROM_BEADS
            reveal(image.picker.bead)

        def choose_kind() -> None:
            microscope.open_at("modality")
            self.session.tell("Choose the kind under Microscope, and press Deconvolve again.")

        return {
            KIND: choose_kind,
            MOVIE: as_a_movie,
            AXES: partial(microscope.open_at, "axes"),
            INDEX: partial(reveal, microscope.medium),
            AUTOMATIC: partial(again, strength=1.0),
            OPTICS: microscope.open_at,
            CHOOSE_BEADS: choose_beads,
            SHARP: partial(again, smoothness=None, prior="sharp"),
            ADVANCED: partial(reveal, image.advanced.first),
            AFRESH: partial(again, psf_from=FROM_ITSELF),
            DETAILS: self._dialog.show,
        }

    def _show(self) -> None:
        run = self.model.run
        self.native.setVisible(run is not None)
        self.keep.enabled = run is not None and not (run.saved or run.is_preview)
        with self.keep.changed.blocked():
            self.keep.value = run in self.model.kept
        if run is None:
            for label in (self._title, self._rows, self._warnings, self._notes, self._numbers):
                show_text(label, "")
            return
        request, result = run.request, run.result
        names, sizes = request.channel_names, request.about.sizes
        title = f"{request.name} preview" if run.is_preview else request.name
        show_text(self._title, f"{title} ({run.label})" if run.label else title)
        show_text(self._rows, _table(names, verdict.verdict_rows(result, sizes)))
        self._show_remedies(run)
        optics = () if request.about.is_xz else request.about.optics
        remarks = (
            verdict.sampling(result.fit, sizes, optics),
            verdict.axial_note(result),
            _scaling(run),
            "" if run.has_data else _NO_DATA,
        )
        show_text(self._remarks, " ".join(filter(None, remarks)))
        said = by_weight(result.findings, names)
        colour = COLOURS[DO_NOT_MEASURE if said[DO_NOT_MEASURE] else CAUTION]
        self._warnings.setStyleSheet(f"border-left: 3px solid {colour}; padding-left: 4px;")
        show_text(self._warnings, "\n\n".join(said[DO_NOT_MEASURE] + said[CAUTION]))
        show_text(self._notes, "\n\n".join(said[NOTE]))
        show_text(self._numbers, "\n".join(verdict.details(result.fit, sizes, names)))
        self.details.text = f"Details and {len(said[NOTE])} note(s)" if said[NOTE] else "Details"

    def _show_remedies(self, run: Run) -> None:
        offered: dict[str, tuple[str, Finding]] = {}
        for finding in run.result.findings:
            if remedy := _remedy(finding):
                offered.setdefault(remedy[1], (remedy[0], finding))
        for (row, words, control), text in zip(self._offers, [*offered, "", ""], strict=False):
            row.setVisible(bool(text))
            control.text = text
            if text:
                short, finding = offered[text]
                show_text(words, short)
                said = by_weight([finding], run.request.channel_names)[finding.weight][0]
                control.tooltip = f"<p>{escape(said)}</p>"


def _table(names: list[str], rows: list[tuple[str, str]]) -> str:
    """Of many channels, the worst."""
    order = sorted(range(len(rows)), key=lambda n: -list(COLOURS).index(rows[n][0]))
    lines = []
    for number in sorted(order[: verdict.MOST_CHANNELS]):
        (state, gains), name = rows[number], names[number] if len(rows) > 1 else ""
        name = name if len(name) <= _LONGEST_NAME else f"…{name[1 - _LONGEST_NAME :]}"
        cells = [escape(name)] if name else []
        cells += [
            f'<b style="color: {COLOURS[state]}">{state}</b>',
            _FIGURES.sub(r"<nobr>\g<0></nobr>", gains).replace(", ", ",<br>"),
        ]
        lines.append("<tr>" + "".join(f"<td>{cell}&nbsp;&nbsp;</td>" for cell in cells) + "</tr>")
    more = len(rows) - verdict.MOST_CHANNELS
    rest = f"… and {more} more, none worse." if more > 0 else ""
    return f"<table>{''.join(lines)}</table>{rest}"


def _scaling(run: Run) -> str:
    gains = [rounded(match.gain, 2) for match in run.matches if math.isfinite(match.black)]
    if not gains:
        return ""
    return (
        f"Undoing the haze made peaks {' and '.join(gains)} times as high. To compare, the "
        "result is shown with its black and its peaks matched to the data's."
    )
