"""Process folder: the command line's batch with the dock's settings, and a table of its files."""

import hashlib
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from qtpy.QtGui import QColor
from qtpy.QtWidgets import (
    QDialog,
    QTableWidget,
    QTableWidgetItem,
    QVBoxLayout,
)

from napari_myopic.batch import folder
from napari_myopic.batch.folder import Batch, InputOutcome
from napari_myopic.choices.to_options import Choices, Stated
from napari_myopic.files import atomic
from napari_myopic.files.fit_file import load_fit, record_text
from napari_myopic.files.inputs import find_inputs, grouping_of, inputs_of
from napari_myopic.files.microscopes import OBJECTIVE, WAVELENGTHS
from napari_myopic.files.saving import save_image
from napari_myopic.findings import DO_NOT_MEASURE, encodable
from napari_myopic.inference.fit import ImageFit
from napari_myopic.judge.sentences import sentences
from napari_myopic.pipeline.result import image_fit_of
from napari_myopic.runtime.progress import uncounted
from napari_myopic.widget.sections.controls import Section, show_text, text_label
from napari_myopic.widget.sections.verdict import COLOURS
from napari_myopic.widget.state.beads import BeadRequest, joined, measure_beads
from napari_myopic.widget.state.model import FROM_ALL, FROM_BEADS, FROM_FIRST_CHANNEL, KeptFit
from napari_myopic.widget.state.session import Session

_PASSED_OVER = "passed over"


class FolderJob(Section):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        tip = "Restore every image of a folder with these settings."
        self.start = self.button("Process folder…", tip, self._start)
        are_planes = CheckBox(
            text="Files are planes",
            tooltip="Assemble a folder's files into stacks by the numbers in their names. If they "
            "look like planes, you are asked anyway.",
        )
        self.specialist_rows = [self.bound("files_are_planes", are_planes)]
        self._arrived: deque[folder.InputOutcome] = deque()
        """Filled by the worker, and emptied into the table by the main thread."""
        self._counts: Counter[str] = Counter()
        self._dialog = QDialog(self._window)
        self._dialog.setWindowTitle("Process folder")
        self._dialog.resize(760, 380)
        self._heading, self._table = text_label(name="folder"), QTableWidget(0, 3)
        self._table.setObjectName("files")
        self._table.setHorizontalHeaderLabels(["File", "Verdict", "Remarks"])
        self._table.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self._table.setWordWrap(False)
        self._table.setColumnWidth(0, 240)
        self._table.setColumnWidth(1, 170)
        if (header := self._table.horizontalHeader()) is not None:
            header.setStretchLastSection(True)
        layout = QVBoxLayout(self._dialog)
        layout.addWidget(self._heading)
        layout.addWidget(self._table)
        self.follow(self._show_arrivals, "is_busy")
        session.runner.progressed.connect(lambda *_: self._show_arrivals())
        session.closed.connect(lambda: self._dialog.close())

    def _start(self) -> None:
        choices, origin = self._choices(), self.model.psf_from
        if origin == FROM_FIRST_CHANNEL:
            raise ValueError(
                "A folder has no first channel. Restore one image this way, and then choose that "
                'result\'s fit under "PSF from".'
            )
        uses_beads = origin == FROM_BEADS
        beads = self.session.bead_requests(self.model.beads) if uses_beads else []
        if not (source := self.ask_for_folder("The folder of images")):
            return
        if not (target := self.ask_for_folder("The folder for the results")):
            return
        inputs, passed = find_inputs([source], target)
        if not inputs:
            raise ValueError(f"{source} holds no images. Choose another folder.")
        question = "These files look like the planes of stacks. Assemble them into stacks?"
        stack = self.model.files_are_planes or (
            any(each.lookalikes for each in inputs_of(inputs, stack=False))
            and self.confirms("Process folder", question)
        )
        if isinstance(origin, KeptFit):
            choices = replace(choices, fit=_as_a_file(origin, target))
        batch = Batch(
            target, choices, bits=self.model.bits, same_fit=origin == FROM_ALL, stack=stack
        )
        batch = replace(
            batch, find_spots=self.model.finds_spots, false_share=self.model.false_percent / 100
        )
        self._table.setRowCount(0)
        self._counts.clear()
        self._arrived += [InputOutcome(p, "", _PASSED_OVER, error=why) for p, why in passed.items()]
        heading = f"From {source} to {target}. {_in_words(batch, uses_beads)}"
        show_text(self._heading, "\n".join([heading, *(grouping_of(inputs, 3) if stack else ())]))
        self._dialog.show()
        self.session.work(
            partial(_process, batch, inputs, beads, self._arrived.append), self._on_end
        )

    def _choices(self) -> Choices:
        """What was typed holds for every file. What was read from one file does not."""
        layers = self.session.first_image
        if not layers or self.model.are_beads(layers):
            return self.model.choices(False)
        about, typed = self.knowledge.about_all(layers), self.knowledge.stated(layers[0])
        choices = self.model.choices("X" in about.sizes)
        sizes = {axis: size for axis, size in typed.sizes.items() if size}
        stated = Stated(typed.axes if len(layers) == 1 else None, sizes)
        if choices.takes_optics and self.model.psf_from != FROM_BEADS:
            optics = {name: value for name, value in typed.optics.items() if value}
            for name in optics.keys() & WAVELENGTHS:
                optics[name] = [getattr(each, name, None) for each in about.optics]
            stated = replace(stated, optics=optics, microscope=typed.microscope)
        return replace(choices, stated=stated)

    def _show_arrivals(self) -> None:
        self.start.enabled = not self.model.is_busy
        while self._arrived:
            outcome, row = self._arrived.popleft(), self._table.rowCount()
            self._counts[outcome.state] += 1
            state = outcome.verdict or outcome.state
            verdict = f"{state} ({folder.DONE})" if outcome.state == folder.DONE else state
            remarks = outcome.error or " ".join(sentences(outcome.findings))
            self._table.insertRow(row)
            name = f"{outcome.path.name} {outcome.series}".strip()
            for column, text in enumerate((name, verdict, remarks)):
                item = QTableWidgetItem(encodable(text))
                item.setToolTip(f"<p>{escape(item.text())}</p>")
                colour = COLOURS.get(DO_NOT_MEASURE if state == folder.FAILED else state)
                if column == 1 and colour:
                    item.setForeground(QColor(colour))
                self._table.setItem(row, column, item)

    def _on_end(self, tables: list[Path]) -> None:
        names = ", ".join(path.name for path in tables)
        tally = ", ".join(f"{count} {state}" for state, count in self._counts.items())
        self.session.tell(f"The folder is done: {tally}." + (f" See {names}." if names else ""))


def _as_a_file(kept: KeptFit, output: Path) -> Path:
    """Named by its values, so that the same fit resumes the same batch."""
    with suppress(ValueError):  # Its own file may have gone, or changed since it was loaded.
        if isinstance(kept.origin, Path) and _text_of(
            image_fit_of(load_fit(kept.origin))
        ) == _text_of(kept.fit):
            return kept.origin
    text = _text_of(kept.fit)
    path = output / "fit" / f"reused_{hashlib.sha256(text.encode()).hexdigest()[:8]}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        atomic.write_text(path, text)
    return path


def _text_of(fit: ImageFit) -> str:
    return record_text(fit, fit.findings, {})


def _process(
    batch: Batch, inputs: list[Path], beads: list[BeadRequest], tell: Callable[[InputOutcome], Any]
) -> list[Path]:
    """Returns the tables that were written."""
    if beads:
        with uncounted():
            psf = joined([each.psf for each in measure_beads(beads)])
            # Named by its values, so that the same beads resume the same batch.
            values = np.asarray(psf.data).tobytes() + repr(psf.sizes).encode()
            digest = hashlib.sha256(values).hexdigest()
            if not (path := batch.output / "psf" / f"measured_{digest[:8]}.ome.tif").exists():
                save_image(path, psf, "tiff")
        batch = replace(batch, choices=replace(batch.choices, psf=[path]))
    try:
        batch.restore(inputs, tell)
    finally:
        tables = batch.write_tables()
    return tables


def _in_words(batch: Batch, uses_beads: bool) -> str:
    fit, stated = batch.choices.fit, batch.choices.stated
    given = {
        "axes": stated.axes,
        "pixel size": stated.sizes,
        "objective": stated.microscope or stated.optics.keys() & OBJECTIVE,
        "wavelengths": stated.optics.keys() & WAVELENGTHS,
    }
    names = ", ".join(name for name, value in given.items() if value)
    words = "Each file's own pixel size and optics are used"
    words += f", except for what you gave: {names}." if names else "."
    if isinstance(fit, Path):
        words += f" All share the fit in {fit.name}."
    elif batch.is_pooled:
        words += " All share one fit, made on them together."
    elif uses_beads:
        words += " All share the beads' PSF."
    else:
        words += " Each gets a fit of its own. To compare intensities, take the PSF from all."
    if batch.choices.align:
        words += " The colours are aligned."
    if batch.find_spots:
        words += " Spots and their counts go to two tables."
    if batch.choices.strength != 1:
        words += f" The strength is {batch.choices.strength:g}."
    return f"{words} To resume after Cancel, choose the same folders again."
