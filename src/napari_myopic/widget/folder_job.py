"""Process folder: the command line's batch with the dock's settings, and a table of its files."""

import argparse
import hashlib
from collections import Counter, deque
from collections.abc import Sequence
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtGui import QColor
from qtpy.QtWidgets import (
    QDialog,
    QFileDialog,
    QTableWidget,
    QTableWidgetItem,
    QVBoxLayout,
    QWidget,
)

from napari_myopic.cli import folder
from napari_myopic.cli.choices import shared_options, takes_optics
from napari_myopic.cli.flags import build_parser
from napari_myopic.files.inputs import find_inputs
from napari_myopic.files.saving import save_image
from napari_myopic.files.table import write_table
from napari_myopic.findings import DO_NOT_MEASURE
from napari_myopic.judge.sentences import sentences
from napari_myopic.model.priors import span
from napari_myopic.model.psf.base import arguments_of
from napari_myopic.runtime.progress import uncounted
from napari_myopic.widget.bead_work import BeadRequest, measure, psf_image
from napari_myopic.widget.controls import Dock, show_text, text_label
from napari_myopic.widget.settings import BEADS, Settings
from napari_myopic.widget.verdict import COLOURS

_FLAG_OF = {
    "numerical_aperture": "na",
    "immersion_index": "immersion_index",
    "sample_index": "sample_index",
    "pinhole": "pinhole",
    "modality": "modality",
    "microscope": "microscope",
}
_PASSED_OVER = "passed over"


class FolderJob:
    def __init__(self, dock: Dock, settings: Settings, parent: QWidget) -> None:
        self._dock, self._settings, self._parent = dock, settings, parent
        self._folder = Path.home()
        self._arrived: deque[folder.InputOutcome] = deque()
        """Filled by the worker, and emptied into the table by the main thread."""
        self._counts: Counter[str] = Counter()
        self._dialog = QDialog(parent)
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

    def start(
        self, strength: float, bits: int, stack: bool, same_fit: bool, fit: Path | None
    ) -> None:
        """A `fit` takes the place of the PSF and the optics."""
        flags = self._flags(strength, bits, is_fitted=fit is not None)
        flags.stack, flags.same_fit, flags.fit = stack, same_fit, fit
        uses_beads = self._settings.psf.value == BEADS and fit is None
        beads = self._settings.beads.request() if uses_beads else None
        ask = QFileDialog.getExistingDirectory
        if not (source := ask(self._parent, "The folder of images", str(self._folder))):
            return
        if not (target := ask(self._parent, "The folder for the results", source)):
            return
        self._folder, flags.inputs, flags.output = Path(source), [Path(source)], Path(target)
        inputs, passed = find_inputs(flags.inputs, flags.output)
        if not inputs:
            raise ValueError(f"{source} holds no images. Choose another folder.")
        self._table.setRowCount(0)
        self._counts.clear()
        self._arrived += [
            folder.InputOutcome(p, "", _PASSED_OVER, error=why) for p, why in passed.items()
        ]
        show_text(
            self._heading,
            f"From {source} to {target}. Each file's own pixel size and optics are used"
            f"{_typed_in_words(flags)}. {_fit_in_words(flags, uses_beads)} To resume after Cancel, "
            "choose the same folders again.",
        )
        self._dialog.show()
        self._dock.work(partial(self._process, inputs, flags, beads), self._on_end)

    def _flags(self, strength: float, bits: int, is_fitted: bool) -> argparse.Namespace:
        """What was typed holds for every file. What was read from one file does not."""
        settings, flags = self._settings, build_parser().parse_args([])
        options, chosen = settings.shared_options(strength), settings.picker.chosen
        for name in ("prior", "strength", "boundary", "sampler", "planewise", "fit_each_time"):
            setattr(flags, name, getattr(options, name))
        flags.seed, flags.bits = options.rng, bits
        is_sample = chosen and not settings.picker.are_beads(chosen)
        layers = settings.knowledge.images(chosen)[0] if is_sample else ()
        typed = settings.knowledge.typed(layers[0]) if layers else {}
        about = settings.knowledge.about_all(layers) if layers else None
        model = None if is_fitted else settings.psf_model(bool(about and "X" in about.sizes))
        flags.psf = [model.family if model else "auto"]
        bounds = (
            {n: span(v) for n, v in arguments_of(model).items() if v is not None} if model else {}
        )
        texts = [
            f"{name}={':'.join(map(repr, dict.fromkeys(ends)))}" for name, ends in bounds.items()
        ]
        flags.psf_parameter = texts or None
        flags.sizes = {axis: typed[axis] for axis in "ZYX" if typed.get(axis)} or None
        flags.axes = typed.get("axes") if len(layers) == 1 else None
        if about and not is_fitted and settings.psf.value != BEADS and takes_optics(flags.psf[0]):
            for name, flag in _FLAG_OF.items():
                setattr(flags, flag, typed.get(name))
            for name in typed.keys() & {"wavelength", "excitation_wavelength"}:
                setattr(flags, name, [getattr(optics, name, None) for optics in about.optics])
        return flags

    def _process(
        self, inputs: list[Path], flags: argparse.Namespace, beads: Sequence[BeadRequest] | None
    ) -> None:
        if beads:
            with uncounted():
                psf = psf_image(measure(beads))
            # Named by its values, so that the same beads resume the same batch.
            digest = hashlib.sha256(
                np.asarray(psf.data).tobytes() + repr(psf.sizes).encode()
            ).hexdigest()[:8]
            flags.psf = [flags.output / "psf" / f"measured_{digest}.ome.tif"]
            if not flags.psf[0].exists():
                with uncounted():
                    save_image(flags.psf[0], psf, "tiff")
        try:
            folder.restore_all(inputs, flags, shared_options(flags), self._arrived.append)
        finally:
            write_table(flags.output, overwrite=False)

    def show_arrivals(self) -> None:
        while self._arrived:
            outcome, row = self._arrived.popleft(), self._table.rowCount()
            self._counts[outcome.state] += 1
            state = outcome.verdict or outcome.state
            verdict = state + f" ({folder.DONE})" * (outcome.state == folder.DONE)
            remarks = outcome.error or " ".join(sentences(outcome.findings))
            self._table.insertRow(row)
            for column, text in enumerate(
                (f"{outcome.path.name} {outcome.series}".strip(), verdict, remarks)
            ):
                item = QTableWidgetItem(text.encode(errors="replace").decode())
                item.setToolTip(f"<p>{escape(item.text())}</p>")
                colour = COLOURS.get(DO_NOT_MEASURE if state == folder.FAILED else state)
                if column == 1 and colour:
                    item.setForeground(QColor(colour))
                self._table.setItem(row, column, item)

    def _on_end(self, _: Any) -> None:
        self.show_arrivals()
        tally = ", ".join(f"{count} {state}" for state, count in self._counts.items())
        self._dock.tell(f"The folder is done: {tally}.")

    def close(self) -> None:
        self._dialog.close()


def _fit_in_words(flags: argparse.Namespace, uses_beads: bool) -> str:
    words = 'Each gets a fit of its own. To compare intensities, tick "Same fit for all".'
    if flags.fit or flags.same_fit or uses_beads:
        shared = "one fit, made on them together" if flags.same_fit else "the beads' PSF"
        words = f"All share {f'the loaded fit, {flags.fit.name}' if flags.fit else shared}."
    return words + f" The strength is {flags.strength:g}." * (flags.strength != 1)


def _typed_in_words(flags: argparse.Namespace) -> str:
    given = {
        "axes": flags.axes,
        "pixel size": flags.sizes,
        "objective": any(getattr(flags, flag) for flag in _FLAG_OF.values()),
        "wavelengths": flags.wavelength or flags.excitation_wavelength,
    }
    names = ", ".join(name for name, value in given.items() if value)
    return f", except for what you gave: {names}" * bool(names)
