"""Carry the selected result to files, to a script, and into a paper."""

from functools import partial
from typing import Any

from qtpy.QtWidgets import QApplication

from napari_myopic.files.atomic import file_stem
from napari_myopic.files.fit_file import save_fit
from napari_myopic.files.writing import Destination, write_outputs
from napari_myopic.pipeline.result import Fit
from napari_myopic.widget.io.saved_runs import about_the_source
from napari_myopic.widget.io.writer import refuse_sources
from napari_myopic.widget.sections.controls import Section, choice, in_a_row
from napari_myopic.widget.state.session import Session


class ExportSection(Section):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        bits = choice(
            [("32-bit float (exact)", 32), ("16-bit integers", 16)],
            "For the restored image. With 16 bits nothing is clipped, and any scaling is recorded.",
        )
        tip = "Save the restoration, its uncertainty and the PSF as OME-TIFF, with a report."
        self.save_button = self.button("Save layers…", tip, self._save_layers)
        tip = "Keep the PSF and noise for another day, or for a batch."
        self._save_fit_button = self.button("Save fit…", tip, self._save_fit)
        self._copy_buttons = (
            self.button("Copy methods text", "Copy a paragraph for a paper.", self._copy_methods),
            self.button("Copy Python call", "Copy code that repeats this run.", self._copy_call),
        )
        self.rows = [in_a_row(self._copy_buttons[0], self._save_fit_button)]
        self.specialist_rows = [("Save as", self.bound("bits", bits)), self._copy_buttons[1]]
        self.follow(self._refresh, "run", "is_busy")

    def _refresh(self) -> None:
        run, is_busy = self.model.run, self.model.is_busy
        self._save_fit_button.enabled = run is not None
        methods, call = self._copy_buttons
        methods.enabled, call.enabled = run is not None, run is not None and run.saved is None
        self.save_button.enabled = not (run is None or run.is_preview or is_busy)

    def _save_fit(self) -> None:
        if (run := self.model.run) is None:
            return
        name = f"{file_stem(run.request.name)}_fit.json"
        if path := self.ask_to_save("Save the fit", name, "Fits (*.json)"):
            save_fit(Fit(run.result.fit), path, overwrite=True)
            self.session.tell(f"Saved the fit as {path}.")

    def _copy(self, text: str, message: str) -> None:
        if (clipboard := QApplication.clipboard()) is not None:
            clipboard.setText(text)
            self.session.tell(message)

    def _copy_call(self) -> None:
        if self.model.run is not None:
            message = "Copied the Python call. Paste it into napari's console or a script."
            self._copy(self.model.run.request.python_call(), message)

    def _copy_methods(self) -> None:
        if self.model.run is not None:
            self._copy(self.model.run.methods(), "Copied a paragraph for the methods section.")

    def _save_layers(self) -> None:
        if not (run := self.model.run) or not (folder := self.ask_for_folder("Save the layers in")):
            return
        request = run.request
        stem = file_stem(f"{request.name} {run.label}".strip()).removesuffix("_restored")
        target = Destination(folder, stem, bits=self.model.bits)
        refuse_sources(target.paths(), self.viewer.layers)
        if not self.may_replace([path.name for path in target.paths() if path.exists()]):
            return
        about: dict[str, Any]
        if run.saved is None:
            about = {"settings": {"call": request.python_call()}, "data": about_the_source(request)}
        else:
            about = {**run.saved.about, "methods": run.saved.methods}

        def tell(scaling: Any) -> None:
            words = f"Saved {target.paths()[0].name}, with its std, PSF, fit and report."
            self.session.tell(words + (f" {scaling.sentence}" if scaling else ""))

        made = run.result, request.source, request.options
        work = partial(write_outputs, *made, target, about, run.has_data)
        self.session.work(work, tell)
