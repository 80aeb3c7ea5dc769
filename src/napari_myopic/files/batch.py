"""Restore files into a folder: find the inputs, name the outputs, and skip what is done."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from napari_myopic.files import atomic
from napari_myopic.files.fit_file import read_record
from napari_myopic.files.image_file import UNLABELLED, ImageFile
from napari_myopic.files.reading import is_supported, is_zarr, stem_of
from napari_myopic.files.writing import output_paths, write_outputs
from napari_myopic.model.findings import Finding
from napari_myopic.model.steps import Steps, as_part
from napari_myopic.pipeline.layout import Layout
from napari_myopic.pipeline.options import Options
from napari_myopic.pipeline.run import run

_OUTPUT_NAME = re.compile(r"(.*)_((restored|std|psf)\.ome\.(tif|zarr)|report\.png)")


def find_inputs(paths: Sequence[Path], output: Path) -> tuple[list[Path], list[Path]]:
    """The files named and the images in the folders named, and what was passed over in those."""
    found: list[Path] = []
    passed: list[Path] = []
    for path in paths:
        if not path.is_dir() or is_zarr(path):
            found.append(path)
            continue
        for entry in sorted(path.iterdir()):
            own = _OUTPUT_NAME.fullmatch(entry.name)
            is_own = (
                own and (path / f"{own[1]}.json").exists()
            ) or entry.resolve() == output.resolve()
            if not (is_own or entry.name.startswith(".") or entry.suffix in (".json", ".csv")):
                (found if is_supported(entry) else passed).append(entry)
    return list({path.resolve(): path for path in found}.values()), passed


def described(
    image: ImageFile, axes: str | None, spacing: Sequence[float] | None
) -> tuple[ImageFile, list[Finding]]:
    """`image` with the user's axes and sizes in place of the file's, and what had to be assumed."""
    notes = []
    if axes is None and UNLABELLED in image.axes:
        if image.axes.count(UNLABELLED) > 1 or "Z" in image.axes:
            raise ValueError(
                f"The file does not say what its axes are (shape {image.data.shape}). Give --axes."
            )
        notes.append(Finding("axes_assumed"))
    layout = Layout.of(image.data.shape, axes or image.axes.replace(UNLABELLED, "Z"))
    sizes = dict(image.sizes)
    if spacing is not None:
        if len(spacing) != len(layout.spatial):
            raise ValueError(
                f"--spacing needs one size for each of {layout.spatial}, in that order."
            )
        sizes |= dict(zip(layout.spatial, spacing, strict=True))
    return replace(image, axes=layout.axes, sizes=sizes), notes


@dataclass
class Batch:
    folder: Path
    kind: str
    settings: Mapping[str, Any]
    """The user's choices as plain values, which tell a finished output from a different one."""
    overwrite: bool = False
    _claimed: set[str] = field(default_factory=set)

    def claim(self, path: Path, image: ImageFile) -> str:
        """A stem that no other input has, in this batch or in an earlier one."""
        plain = "_".join(filter(None, [stem_of(path), image.series]))
        digest = hashlib.sha256(bytes(path.resolve()) + image.series.encode()).hexdigest()
        for stem in (plain, f"{plain}_{digest[:6]}", f"{plain}_{digest}"):
            atomic.finish_staged(self.folder, stem)
            source = self._record(stem).get("source")
            is_anothers = source and not self._is_same_input(source, path, image)
            if stem.casefold() not in self._claimed and not is_anothers:
                break
        self._claimed.add(stem.casefold())
        return stem

    def _is_same_input(self, source: Mapping[str, Any], path: Path, image: ImageFile) -> bool:
        """By its path or, if that has gone with a moved folder, by its name, size and time."""
        now, recorded = self._about(path, image)["source"], Path(source["path"])
        has_moved = (
            not recorded.exists()
            and recorded.name == path.resolve().name
            and {**source, "path": now["path"]} == now
        )
        return source["series"] == image.series and (source["path"] == now["path"] or has_moved)

    def _record(self, stem: str) -> dict[str, Any]:
        try:
            return read_record(self.folder / f"{stem}.json")
        except ValueError:
            return {}

    def _about(self, path: Path, image: ImageFile) -> dict[str, Any]:
        status = path.stat()
        source = {"path": str(path.resolve()), "series": image.series}
        return {"source": source | {"bytes": status.st_size, "modified": status.st_mtime_ns},
                "settings": dict(self.settings)}  # fmt: skip

    def is_done(self, path: Path, image: ImageFile, stem: str) -> bool:
        record, paths = self._record(stem), output_paths(self.folder, stem, self.kind)
        now = self._about(path, image)
        source = {**record.get("source", {}), "path": now["source"]["path"]}  # `claim` matched it.
        is_same = source == now["source"] and record.get("settings") == now["settings"]
        return not self.overwrite and is_same and all(output.exists() for output in paths)

    def restore(
        self, path: Path, image: ImageFile, stem: str, options: Options, notes: list[Finding]
    ) -> Steps[tuple[list[str], bool]]:
        """Write one image's outputs. Return its warnings, and whether it was left as it is."""
        if not self.overwrite:
            remedy = (
                "They are not from this input and these settings: give --overwrite, or another -o."
            )
            atomic.refuse_existing(output_paths(self.folder, stem, self.kind), remedy)
        result = yield from as_part(run(image.data, options), 0, 0.8)
        result = result._with(notes)
        used = {"axes": image.axes, "shape": list(image.data.shape), "sizes": dict(image.sizes)}
        about = self._about(path, image) | {"image": used}
        start = 0.1 if hasattr(result.image, "dask") else 0.8
        yield from as_part(
            write_outputs(result, image, self.folder, stem, self.kind, about), start, 1
        )
        return result.warnings, result._is_unchanged
