"""The Reuse section: carry a fit to other layers, to files and to scripts."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

from qtpy.QtWidgets import QApplication, QFileDialog, QMessageBox

from napari_myopic.files.atomic import file_stem
from napari_myopic.files.fit_file import load_fit, save_fit
from napari_myopic.files.image_file import ImageFile
from napari_myopic.files.writing import output_paths, write_outputs
from napari_myopic.model.steps import Steps, as_part
from napari_myopic.pipeline.result import Fit
from napari_myopic.widget.controls import Fold, button, choice, side_by_side
from napari_myopic.widget.request import Run

_FIT_FILTER = "Fits (*.json)"


class Dock(Protocol):
    def run_selected(self, reuse: bool) -> None: ...
    def work(self, steps: Steps[Any], then: Callable[[Any], None]) -> None: ...
    def tell(self, message: str) -> None: ...
    def attempt(self, action: Callable[[], Any]) -> Callable[[], None]: ...


class Reuse:
    def __init__(self, dock: Dock) -> None:
        self._dock = dock
        self._run: Run | None = None
        self.runs: list[Run] = []
        """Those of the last press of a button, which are saved together."""
        self.fit: Fit | None = None
        self._fit_path: Path | None = None
        self._folder = Path.home()

        def action(text: str, tooltip: str, method: Callable[[], Any]) -> Any:
            return button(text, tooltip, dock.attempt(method))

        self.replaces = choice(
            [("Adds new layers", False), ("Updates its layers", True)],
            "What happens to the earlier results when you deconvolve the same image again.",
        )
        self.all_button = action(
            "Run on selected layers",
            "Deconvolve every selected layer with a PSF of its own, as for channels that "
            "opened as separate layers.",
            lambda: dock.run_selected(reuse=False),
        )
        self.apply_button = action(
            "Apply fit to selected layers",
            "Restore the selected layers with the PSF and noise found last, to keep them "
            "comparable.",
            lambda: dock.run_selected(reuse=True),
        )
        self.save_fit_button = action(
            "Save fit…", "Keep the PSF and noise for another day, or for a batch.", self._save_fit
        )
        self.load_fit_button = action(
            "Load fit…", "Open a saved fit, to apply it to layers.", self._load_fit
        )
        self.copy_button = action(
            "Copy Python call", "Copy code that repeats the last run.", self._copy
        )
        self.save_button = action(
            "Save layers…",
            "Save the restoration, its uncertainty and the PSF as OME-TIFF, with the pixel size.",
            self._save_layers,
        )
        self.fold = Fold(
            "Reuse and save",
            "Carry a result further.",
            [
                ("A second run", self.replaces),
                self.all_button,
                self.apply_button,
                side_by_side(self.save_fit_button, self.load_fit_button),
                side_by_side(self.save_button, self.copy_button),
            ],
        )
        self.refresh(is_busy=False)

    def show(self, run: Run | None) -> None:
        self._run = run
        if run is not None and run.result.fit is not self.fit:
            self.fit, self._fit_path = run.result.fit, None

    def refresh(self, is_busy: bool) -> None:
        self.all_button.enabled = not is_busy
        self.apply_button.enabled = self.fit is not None and not is_busy
        self.save_fit_button.enabled = self.fit is not None
        self.copy_button.enabled = self._run is not None
        self.save_button.enabled = bool(self.runs) and not is_busy

    def fit_expression(self) -> str:
        """Python for the fit: its file, or a layer that carries it."""
        if self._fit_path is None and self._run is not None:
            return f"viewer.layers[{self._run.layers['restored'].name!r}].metadata['fit']"
        return f"load_fit({str(self._fit_path or 'fit.json')!r})"

    def _may_replace(self, paths: list[Path]) -> bool:
        taken = [path.name for path in paths if path.exists()]
        if not taken:
            return True
        buttons = QMessageBox.StandardButton
        # Starting with plain words keeps Qt from reading a file name as markup.
        question = "These files exist. Replace them?\n\n" + "\n".join(taken)
        return (
            QMessageBox.question(
                self.fold, "Replace files", question, buttons.Yes | buttons.No, buttons.No
            )
            == buttons.Yes
        )

    def _save_fit(self) -> None:
        stem = file_stem(self._run.request.layer.name) if self._run else "myopic"
        name, _ = QFileDialog.getSaveFileName(
            self.fold, "Save the fit", str(self._folder / f"{stem}_fit.json"), _FIT_FILTER
        )
        if name and self.fit is not None:
            save_fit(self.fit, name, overwrite=True)  # The dialog has asked.
            self._fit_path, self._folder = Path(name), Path(name).parent
            self._dock.tell(f"Saved the fit as {name}.")

    def _load_fit(self) -> None:
        name, _ = QFileDialog.getOpenFileName(
            self.fold, "Load a fit", str(self._folder), _FIT_FILTER
        )
        if name:
            self.fit, self._fit_path, self._folder = load_fit(name), Path(name), Path(name).parent
            self._dock.tell(
                f'Loaded {Path(name).name}. Select layers, then press "{self.apply_button.text}".'
            )

    def _copy(self) -> None:
        if self._run is not None and (clipboard := QApplication.clipboard()) is not None:
            clipboard.setText(self._run.request.python_call())
            self._dock.tell("Copied the Python call. Paste it into napari's console or a script.")

    def _save_layers(self) -> None:
        name = QFileDialog.getExistingDirectory(self.fold, "Save the layers in", str(self._folder))
        if not name:
            return
        folder = Path(name)
        runs: dict[str, Run] = {}
        for run in self.runs:
            stem = file_stem(run.request.layer.name)
            while stem.casefold() in map(str.casefold, runs):
                stem += "_"
            runs[stem] = run
        if self._may_replace(
            [path for stem in runs for path in output_paths(folder, stem, "tiff")]
        ):
            self._folder = folder
            message = f"Saved the layers, the fit and a report of {', '.join(runs)} in {folder}."
            steps = [_saving(run, folder, stem) for stem, run in runs.items()]
            self._dock.work(_in_turn(steps), lambda _: self._dock.tell(message))


def _saving(run: Run, folder: Path, stem: str) -> Steps[None]:
    request = run.request
    source = ImageFile.of(request.data, request.about)
    settings = {"settings": {"call": request.python_call()}}
    return write_outputs(run.result, source, folder, stem, "tiff", settings)


def _in_turn(jobs: list[Steps[None]]) -> Steps[None]:
    for number, job in enumerate(jobs):
        yield from as_part(job, number / len(jobs), (number + 1) / len(jobs))
