"""The Reuse section: carry the selected run to files, to other layers, and into a paper."""

from collections.abc import Callable
from functools import partial
from itertools import permutations
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_myopic.files.atomic import file_stem
from napari_myopic.files.fit_file import load_fit, save_fit
from napari_myopic.files.writing import Destination, write_outputs
from napari_myopic.inference.fit import ImageFit
from napari_myopic.pipeline.result import Fit, image_fit_of
from napari_myopic.widget.controls import Dock, Fold, button, choice, may_replace, side_by_side
from napari_myopic.widget.request import Run, fit_expression
from napari_myopic.widget.saved_runs import about_the_source
from napari_myopic.widget.writer import refuse_sources

_FIT_FILTER = "Fits (*.json)"


class Reuse:
    def __init__(
        self, dock: Dock, viewer: Any, apply_fit: Callable[[], None], process: Callable[[], None]
    ) -> None:
        self._dock, self._viewer = dock, viewer
        self._run: Run | None = None
        self.fit: ImageFit | None = None
        """That of the result selected last, or one loaded since."""
        self._fit_origin: Run | str = ""
        self._fit_name = "myopic"
        self._folder = Path.home()
        self._loaded: Path | None = None

        def action(text: str, tooltip: str, method: Callable[[], Any]) -> Any:
            return button(text, tooltip, dock.attempt(method))

        self.bits = choice(
            [("32-bit float (exact)", 32), ("16-bit integers", 16)],
            "For the restored image. With 16 bits nothing is clipped, and any scaling is recorded.",
        )
        self.replaces = choice(
            [("Adds new layers", False), ("Updates its layers", True)],
            "What happens to the earlier results when you deconvolve the same image again.",
        )
        self.save_button = action(
            "Save layers…",
            "Save the restoration, its uncertainty and the PSF as OME-TIFF, with a report.",
            self._save_layers,
        )
        self._folder_button = action(
            "Process folder…", "Restore every image of a folder with these settings.", process
        )
        self.same_fit = CheckBox(
            text="Same fit for all",
            tooltip="Make one fit on all the folder's images together, so that their intensities "
            "can be compared. Any image that does not belong is named.",
        )
        self.are_planes = CheckBox(
            text="Files are planes",
            tooltip="The folder has a file for each plane or channel. Assemble them into stacks by "
            "the numbers in their names.",
        )
        self._use_loaded = CheckBox(
            text="Use the loaded fit",
            tooltip="Restore the folder's images with the fit you loaded.",
        )
        for box, other in permutations((self.same_fit, self._use_loaded)):
            box.changed.connect(partial(_untick, other))
        self._apply_button = action(
            "Apply fit to selected layers",
            "Restore them with the PSF and noise of the result selected last, to keep them "
            "comparable.",
            apply_fit,
        )
        self._save_fit_button = action(
            "Save fit…", "Keep the PSF and noise for another day, or for a batch.", self._save_fit
        )
        load = action("Load fit…", "Open a saved fit, to apply it to layers.", self._load_fit)
        self._copy_buttons = (
            action("Copy methods text", "Copy a paragraph for a paper.", self._copy_methods),
            action("Copy Python call", "Copy code that repeats this run.", self._copy_call),
        )
        self.fold = Fold(
            "Reuse and save",
            "Carry a result further.",
            [
                ("Save as", self.bits),
                self._folder_button,
                side_by_side(self.same_fit, self.are_planes),
                self._use_loaded,
                side_by_side(*self._copy_buttons),
                self._apply_button,
                side_by_side(self._save_fit_button, load),
                ("A second run", self.replaces),
            ],
        )

        self._use_loaded.native.hide()

    def show(self, run: Run | None) -> None:
        self._run = run

    def take_fit(self, run: Run) -> None:
        self.fit, self._fit_name, self._fit_origin = run.result.fit, run.request.name, run

    @property
    def fit_expression(self) -> str:
        if isinstance(self._fit_origin, Run):
            return fit_expression(self._fit_origin.restored[0])
        return f"load_fit({self._fit_origin!r})"

    @property
    def fit_for_a_folder(self) -> Path | None:
        return self._loaded if self._use_loaded.value else None

    def refresh(self, is_busy: bool) -> None:
        self._folder_button.enabled = not is_busy
        self._apply_button.enabled = self.fit is not None and not is_busy
        self._save_fit_button.enabled = self.fit is not None
        methods, call = self._copy_buttons
        methods.enabled = self._run is not None
        call.enabled = self._run is not None and self._run.saved is None
        self.save_button.enabled = not (self._run is None or self._run.is_preview or is_busy)

    def _save_fit(self) -> None:
        start = self._folder / f"{file_stem(self._fit_name)}_fit.json"
        name, _ = QFileDialog.getSaveFileName(self.fold, "Save the fit", str(start), _FIT_FILTER)
        if name and self.fit is not None:
            save_fit(Fit(self.fit), name, overwrite=True)  # The dialog has asked.
            self._folder = Path(name).parent
            self._dock.tell(f"Saved the fit as {name}.")

    def _load_fit(self) -> None:
        name, _ = QFileDialog.getOpenFileName(
            self.fold, "Load a fit", str(self._folder), _FIT_FILTER
        )
        if name:
            self.fit, self._fit_origin = image_fit_of(load_fit(name)), name
            self._folder, self._fit_name = Path(name).parent, Path(name).stem
            self._loaded, self._use_loaded.value = Path(name), True
            self._use_loaded.native.show()
            self._dock.tell(
                f'Loaded {Path(name).name}. Select layers, then press "{self._apply_button.text}".'
                + " Its channels are taken from the bottom of the layer list up."
                * (len(self.fit.first_time) > 1 and not self.fit.names)
            )

    def _copy(self, text: str, message: str) -> None:
        if (clipboard := QApplication.clipboard()) is not None:
            clipboard.setText(text)
            self._dock.tell(message)

    def _copy_call(self) -> None:
        if self._run is not None:
            message = "Copied the Python call. Paste it into napari's console or a script."
            self._copy(self._run.request.python_call(), message)

    def _copy_methods(self) -> None:
        if self._run is not None:
            self._copy(self._run.methods(), "Copied a paragraph for the methods section.")

    def _save_layers(self) -> None:
        name = QFileDialog.getExistingDirectory(self.fold, "Save the layers in", str(self._folder))
        if not name or (run := self._run) is None:
            return
        request = run.request
        stem = file_stem(f"{request.name} {run.label}".strip()).removesuffix("_restored")
        target = Destination(Path(name), stem, bits=self.bits.value)
        refuse_sources(target.paths(), self._viewer.layers)
        if not may_replace(self.fold, [path.name for path in target.paths() if path.exists()]):
            return
        self._folder = Path(name)
        about: dict[str, Any]
        if run.saved is None:
            about = {"settings": {"call": request.python_call()}, "data": about_the_source(request)}
        else:
            about = {**run.saved.about, "methods": run.saved.methods}

        def tell(scaling: Any) -> None:
            words = f"Saved {target.paths()[0].name}, with its std, PSF, fit and report."
            self._dock.tell(words + (f" {scaling.sentence}" if scaling else ""))

        work = partial(
            write_outputs, run.result, request.source, request.options, target, about, run.has_data
        )
        self._dock.work(work, tell)


def _untick(box: CheckBox, is_other_ticked: bool) -> None:
    if is_other_ticked:
        box.value = False
