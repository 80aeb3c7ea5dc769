"""A batch's output folder: name each image's outputs, and know which are done."""

import hashlib
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from napari_myopic.batch.settings import RecordedSettings, members
from napari_myopic.files import atomic
from napari_myopic.files.fit_file import findings_in, read_record, verdict_in
from napari_myopic.files.image_file import ImageFile
from napari_myopic.files.reading import stem_of
from napari_myopic.files.writing import Destination, write_outputs
from napari_myopic.findings import Finding
from napari_myopic.options import Options
from napari_myopic.pipeline.restoration import Restoration
from napari_myopic.pipeline.run import run
from napari_myopic.runtime.progress import share


def _reads_alike(recorded: Mapping[str, Any], image: ImageFile) -> bool:
    """An earlier release may have read the same file otherwise, and wrongly."""
    if (recorded.get("axes"), recorded.get("shape")) != (image.axes, list(image.data.shape)):
        return False
    sizes, spatial = recorded.get("sizes", image.sizes), set("ZYX") & set(image.axes)
    return all(math.isclose(sizes.get(a, 0), image.sizes.get(a, 0), rel_tol=1e-4) for a in spatial)


def _has_its_stamps(recorded: Mapping[str, Any], now: Mapping[str, Any], path: Path) -> bool:
    """A folder is known by its contents, since its own time changes with any litter in it."""
    idle = ("path", "bytes", "modified") if path.is_dir() else ("path",)
    return all(now.get(key) == value for key, value in recorded.items() if key not in idle)


@dataclass
class OutputFolder:
    folder: Path
    kind: str
    bits: int
    settings: RecordedSettings
    overwrite: bool = False
    kept: frozenset[Path] = frozenset()
    """Files that the batch reads, which an output of the same name must not replace."""
    _claimed: set[str] = field(default_factory=set)
    _contents: dict[tuple[Path, frozenset[Path]], tuple[str, int]] = field(default_factory=dict)

    @contextmanager
    def claim(self, path: Path, image: ImageFile) -> Iterator[str]:
        """A stem that no other input has: in this batch, an earlier one, or one that is running."""
        plain = "_".join(filter(None, [image.stem or stem_of(path), image.series]))
        digest = hashlib.sha256(bytes(path.resolve()) + image.series.encode()).hexdigest()
        stems = plain, f"{plain}_{digest[:6]}", f"{plain}_{digest}"
        for stem in sorted(stems, key=lambda stem: not self._is_its_own(stem, path, image)):
            if stem.casefold() in self._claimed:
                continue
            # Its record already holds the stem, so a finished folder need not be writable.
            is_its_own = self._is_its_own(stem, path, image)
            lock = nullcontext(True) if is_its_own else atomic.reserved(self.folder, stem, digest)
            with lock as is_reserved:
                if is_reserved:
                    atomic.finish_staged(self.folder, stem)
                if is_reserved and self._may_take(stem, path, image):
                    self._claimed.add(stem.casefold())
                    yield stem
                    return
        raise FileExistsError(
            f"Its outputs' names are taken in {self.folder}. Choose another folder."
        )

    def _is_its_own(self, stem: str, path: Path, image: ImageFile) -> bool:
        source = self._record(stem).get("source")
        return bool(source and self._is_same_input(source, path, image))

    def _may_take(self, stem: str, path: Path, image: ImageFile) -> bool:
        """Not if that would put a record over any other JSON file, or an image over an input."""
        *images, record = self.destination(stem).paths()
        is_free = not os.path.exists(record) and self.kept.isdisjoint(map(Path.resolve, images))
        return is_free or self._is_its_own(stem, path, image)

    def _is_same_input(self, source: Mapping[str, Any], path: Path, image: ImageFile) -> bool:
        """By its path or, if that has gone with a moved folder, by its name, size and time."""
        now, recorded = self._source(path, image), Path(source["path"])
        is_gone = not recorded.exists() and recorded.name == path.resolve().name
        has_moved = is_gone and _has_its_stamps(source, now, path)
        return source["series"] == image.series and (source["path"] == now["path"] or has_moved)

    def destination(self, stem: str) -> Destination:
        return Destination(self.folder, stem, self.kind, self.bits)

    def _record(self, stem: str) -> dict[str, Any]:
        try:
            return read_record(self.folder / f"{stem}.json")
        except ValueError:
            return {}

    def _digest_and_time(self, path: Path, image: ImageFile) -> tuple[str, int]:
        """Of the input's members. Kept, since a plate has many images and a million files."""
        if (key := (path, image.parts)) not in self._contents:
            found = [(entry.name, entry.stat()) for entry in members(path, image.parts)]
            listed = [(name, status.st_size, status.st_mtime_ns) for name, status in found]
            digest = hashlib.sha256(ascii(listed).encode()).hexdigest()[:16] if listed else ""
            self._contents[key] = digest, max((time for _, _, time in listed), default=0)
        return self._contents[key]

    def _source(self, path: Path, image: ImageFile) -> dict[str, Any]:
        status, digest = path.stat(), self._digest_and_time(path, image)[0]
        source: dict[str, Any] = {"path": str(path.resolve()), "series": image.series}
        stamp = {"bytes": status.st_size, "modified": status.st_mtime_ns}
        source |= {"is_assembled": True} if image.stem else {}
        return source | stamp | ({"contents": digest} if digest else {})

    def is_done(self, path: Path, image: ImageFile, stem: str) -> bool:
        record, paths = self._record(stem), self.destination(stem).paths()
        if self.overwrite or "source" not in record or not all(map(Path.exists, paths)):
            return False
        now, source = self._source(path, image), record["source"]
        # A record without a digest holds if nothing in the input is newer than it.
        latest = 0 if "contents" in source else self._digest_and_time(path, image)[1]
        is_same = _has_its_stamps(source, now, path)  # `claim` matched the path.
        written = paths[-1].stat().st_mtime_ns
        is_same = is_same and latest <= written
        is_same = is_same and _reads_alike(record.get("image", {}), image)
        return is_same and self.settings.were_used(record.get("settings", {}), written)

    def said_of(self, stem: str) -> tuple[str, list[Finding]]:
        """The verdict and the findings of an output that is done."""
        record = self._record(stem)
        return verdict_in(record), findings_in(record)

    def restore(self, path: Path, image: ImageFile, stem: str, options: Options) -> Restoration:
        """Write one image's outputs."""
        self._refuse_existing(stem)
        self.destination(stem).check_space(image.data.shape)
        used = {"axes": image.axes, "shape": list(image.data.shape), "sizes": dict(image.sizes)}
        source = self._source(path, image)
        about = {"source": source, "settings": dict(self.settings.values), "image": used}
        with share(0, 0.8):
            result = run(image.data, options)
        result = result.with_findings(image.notes)
        result = replace(result, fit=result.fit.named([c.name for c in image.channels]))
        self._refuse_existing(stem)  # Another job may have restored this image meanwhile.
        with share(0.1 if hasattr(result.image, "dask") else 0.8, 1):
            write_outputs(result, image, options, self.destination(stem), about)
        return result

    def _refuse_existing(self, stem: str) -> None:
        if not self.overwrite:
            remedy = (
                "They are not from this input and these settings. Choose another output folder, "
                "or give --overwrite on the command line."
            )
            atomic.refuse_existing(self.destination(stem).paths(), remedy)
