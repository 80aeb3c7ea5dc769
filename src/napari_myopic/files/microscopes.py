"""Microscopes that the user has saved by name, for the widget and the command line alike."""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from platformdirs import user_config_path

from napari_myopic.files import atomic
from napari_myopic.files.fit_schema import SavedAlignment
from napari_myopic.files.image_file import Acquisition, Channel, known_sizes
from napari_myopic.model.alignment import Alignment
from napari_myopic.model.optics import Optics
from napari_myopic.model.priors import is_number

_FORMAT, _FORMAT_VERSION = "napari-myopic microscopes", 3
"""Version 1 has no "sample_index", and version 2 no "alignment"."""
OBJECTIVE = ("modality", "numerical_aperture", "immersion_index", "pinhole", "sample_index")
"""The fields of `Optics` that the channels of one image share."""
WAVELENGTHS = ("wavelength", "excitation_wavelength")

AnyAcquisition = TypeVar("AnyAcquisition", bound=Acquisition)


@dataclass(frozen=True)
class Microscope:
    optics: tuple[Optics, ...]
    """For each of its usual channels."""
    pixel_size: float | None = None
    """In micrometres."""
    alignment: Alignment | None = None

    def __post_init__(self) -> None:
        size = self.pixel_size
        if size is not None and not (is_number(size) and 0 < size < float("inf")):
            raise ValueError(f"The pixel size is {size!r}. Give it in micrometres.")
        if (
            size is None
            and self.alignment is None
            and all(optics == Optics() for optics in self.optics)
        ):
            raise ValueError("There is nothing to save. Give the NA, or other optics, first.")

    def applied_to(self, about: AnyAcquisition) -> AnyAcquisition:
        """Its objective overrules the file's. Its wavelengths and pixel size only fill gaps, since
        dyes and zoom change from one image to the next."""
        lens = {n: value for n in OBJECTIVE if (value := getattr(self.optics[0], n)) is not None}
        channels = []
        for number, channel in enumerate(about.channels):
            own = channel.optics or Optics()
            usual = self.optics[number] if len(self.optics) == len(about.channels) else Optics()
            lengths = {name: getattr(own, name) or getattr(usual, name) for name in WAVELENGTHS}
            kind = {"modality": own.modality} if own.modality == "transmitted" else {}
            channels.append(with_optics_given(channel, lens | lengths | kind))
        sizes = dict(about.sizes)
        if self.pixel_size and "X" not in known_sizes(sizes):
            sizes = known_sizes(sizes) | dict.fromkeys("YX", self.pixel_size)
        return replace(about, channels=tuple(channels), sizes=sizes)


def with_optics_given(channel: Channel, given: dict[str, Any]) -> Channel:
    """An old index that the new aperture rules out is dropped."""
    values = asdict(channel.optics or Optics()) | given
    is_ruled_out = (values["immersion_index"] or 2) <= (values["numerical_aperture"] or 0)
    if is_ruled_out and "immersion_index" not in given:
        values["immersion_index"] = None
    return replace(channel, optics=None if (optics := Optics(**values)) == Optics() else optics)


def _path() -> Path:
    return user_config_path("napari-myopic", appauthor=False) / "microscopes.json"


def _saved() -> dict[str, Any]:
    try:
        record = json.loads(_path().read_bytes())
        if record["format"] != _FORMAT or record["format_version"] not in (1, 2, _FORMAT_VERSION):
            raise ValueError("it is of another format or version")
        return dict(record["microscopes"])
    except FileNotFoundError:
        return {}
    except (LookupError, OSError, TypeError, ValueError) as error:
        raise ValueError(
            f"{_path()} cannot be read ({error}). Mend it, or move it away."
        ) from error


def microscope_names() -> list[str]:
    return sorted(_saved(), key=str.casefold)


def load_microscope(name: str) -> Microscope:
    if name not in (saved := _saved()):
        names = ", ".join(f'"{other}"' for other in saved) or "none"
        raise ValueError(f'No microscope is saved as "{name}". Those saved are: {names}.')
    try:
        optics = tuple(Optics(**channel) for channel in saved[name]["channels"])
        kept = saved[name].get("alignment")
        alignment = None if kept is None else SavedAlignment.model_validate(kept).value()
        return Microscope(optics or (Optics(),), saved[name].get("pixel_size"), alignment)
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(f'"{name}" in {_path()} is damaged ({error}). Save it again.') from error


def save_microscope(name: str, microscope: Microscope, overwrite: bool) -> None:
    saved = _saved()
    if not name.strip():
        raise ValueError("A microscope needs a name.")
    if name in saved and not overwrite:
        raise FileExistsError(
            f'"{name}" is saved already. Choose another name, or give --overwrite.'
        )
    channels = [asdict(optics) for optics in microscope.optics]
    saved[name] = {"channels": channels, "pixel_size": microscope.pixel_size}
    if microscope.alignment is not None:
        saved[name]["alignment"] = SavedAlignment.of(microscope.alignment).model_dump()
    record = {"format": _FORMAT, "format_version": _FORMAT_VERSION, "microscopes": saved}
    _path().parent.mkdir(parents=True, exist_ok=True)
    atomic.write_text(_path(), json.dumps(record, indent=1) + "\n")
