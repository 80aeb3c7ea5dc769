"""The saved fit, key by key. The names here are the format's, and never follow the code's.

Version 1 differs from 2 in three ways, all migrated on reading: a finding is only a sentence, a
channel calls its findings "warnings", and it has no shear. Version 3 only adds: a PSF's
"sample_index", the draws of a PSF that changes with depth, the channels' names, how many
images were pooled, and kinds of finding. Version 4 adds the network's "prediction",
"has_predicted_widths", and the draws of "plane_shift". Version 5 adds the detector's "tail".
Version 6 adds the "alignment" of the colours.
"""

import base64
import math
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AliasChoices,
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    model_validator,
)

from napari_myopic.findings import WEIGHT_OF, Finding, encodable
from napari_myopic.inference.exploring import with_layers
from napari_myopic.inference.fit import Chains, ChannelFit, ImageFit, RadialSpectra, check_usable
from napari_myopic.judge.sentences import sentence
from napari_myopic.model.alignment import Alignment, ChannelShift
from napari_myopic.model.camera import Camera
from napari_myopic.model.priors import Interval
from napari_myopic.model.psf import base
from napari_myopic.model.spectrum import DifferenceSpectrum, LearnedSpectrum
from napari_myopic.survey.prediction import Prediction

_MOST_VALUES = 2**27
"""In one array: ten times the deepest PSF that a fit can give."""
_KIND_BY_WORDS = {
    "already sharp": "already_sharp", "is not determined by": "undetermined", "is empty": "empty",
    "nothing but noise": "only_noise", "not white": "not_white", "edge of the": "at_bound",
    "mixed poorly": "poor_mixing", "Gibbs chain stopped": "unconverged",
    "planes are too few": "few_planes", "z step": "coarse_planes", "lopsided": "psf_lopsided",
    "optics were not used": "optics_unused", "PSF was corrected": "psf_corrected",
    "taken to be the PSF's": "psf_size_assumed", "name its axes": "axes_assumed",
    "fitted in pixels": "size_unknown", "fit is 2-D": "fit_is_2d", "as noisy": "other_noise",
    "NaN or infinite": "missing", "border of zeros": "zeros", "hot pixel": "hot",
    "are saturated": "saturated", "frame(s) are empty": "blank_frames",
}  # fmt: skip


Distortion = Annotated[float, Field(gt=-0.4, lt=0.4)]
"""Within this, its matrix has an inverse."""


class _Saved(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, extra="forbid", defer_build=True)


class SavedArray(_Saved):
    """Bit for bit, so that a loaded fit restores exactly as the saved one did."""

    shape: Annotated[list[NonNegativeInt], Field(max_length=3)]
    float64: str
    """Little-endian, deflated, in base64."""

    @classmethod
    def of(cls, array: np.ndarray) -> Self:
        # The default level takes four times as long, and saves only a tenth of the size.
        packed = zlib.compress(np.ascontiguousarray(array, "<f8").tobytes(), level=1)
        return cls(shape=list(array.shape), float64=base64.b64encode(packed).decode())

    def value(self) -> np.ndarray:
        count, inflater = math.prod(self.shape), zlib.decompressobj()
        if count > _MOST_VALUES:
            raise ValueError(f"an array of shape {self.shape} is too large to be part of a fit")
        try:
            raw = inflater.decompress(base64.b64decode(self.float64), 8 * count + 1)
        except zlib.error as error:
            raise ValueError("an array cannot be inflated") from error
        if len(raw) != 8 * count or not inflater.eof:
            raise ValueError(f"an array does not have its declared shape {self.shape}")
        array = np.frombuffer(raw, "<f8").reshape(self.shape)
        if not np.isfinite(array).all():
            raise ValueError("an array holds NaN or infinite values")
        return array.copy()


class SavedInterval(_Saved):
    low: float
    high: float

    def value(self) -> Interval:
        return Interval(self.low, self.high)


class SavedFinding(_Saved):
    kind: str
    weight: str | None = None
    """For other programs; ours follows from the kind."""
    channel: NonNegativeInt | None = None
    time: NonNegativeInt | None = None
    details: dict[str, Any]

    @model_validator(mode="before")
    @classmethod
    def _from_version_1(cls, saved: Any) -> Any:
        if not isinstance(saved, str):
            return saved
        kinds = (kind for words, kind in _KIND_BY_WORDS.items() if words in saved)
        return {"kind": next(kinds, "other"), "details": {"text": saved}}

    @classmethod
    def of(cls, finding: Finding) -> Self:
        details = {name: _plain(value) for name, value in finding.details.items()}
        place = {"channel": finding.channel, "time": finding.time}
        return cls(kind=finding.kind, weight=finding.weight, details=details, **place)

    def value(self) -> Finding:
        finding = Finding(self.kind, self.details, self.channel, self.time)
        if self.kind not in WEIGHT_OF or not sentence(finding):
            raise ValueError(f"unknown finding {self.kind}")
        return finding


class SavedGrid(_Saved):
    shape: Annotated[list[PositiveInt], Field(min_length=2, max_length=3)]
    spacing: list[PositiveFloat]
    calibrated: bool


class SavedCamera(_Saved):
    gain: NonNegativeFloat
    background: float
    background_variance: NonNegativeFloat
    floor: float


class UnknownFamily(KeyError):
    pass


class SavedPSF(_Saved):
    family: str
    arguments: dict[str, bool | int | float | str | SavedInterval | SavedArray | None]
    """Those of the family's class, which are public, and so keep their names."""

    @classmethod
    def of(cls, psf: base.PSFModel) -> Self:
        given = base.arguments_of(psf).items()
        return cls(family=psf.family, arguments={name: _argument(value) for name, value in given})

    def value(self) -> base.PSFModel:
        if self.family not in base.FAMILIES:
            raise UnknownFamily(self.family)
        given = {n: v.value() if isinstance(v, _Saved) else v for n, v in self.arguments.items()}
        return base.FAMILIES[self.family].model_type(**given)


class SavedSpectra(_Saved):
    frequency: SavedArray
    data: SavedArray
    model: SavedArray
    noise: SavedArray
    restoration: SavedArray

    @classmethod
    def of(cls, spectra: RadialSpectra) -> Self:
        return cls(**{name: SavedArray.of(getattr(spectra, name)) for name in cls.model_fields})

    def value(self) -> RadialSpectra:
        rows = self.frequency, self.data, self.model, self.noise, self.restoration
        if any(len(row.shape) != 1 or row.shape != self.frequency.shape for row in rows):
            raise ValueError("its spectra differ in length")
        return RadialSpectra(*(row.value() for row in rows))


class SavedPrediction(_Saved):
    log_odds: float
    log_widths: tuple[float, float]
    errors: tuple[PositiveFloat, PositiveFloat]

    @classmethod
    def of(cls, prediction: Prediction) -> Self:
        widths, errors = prediction.log_widths.tolist(), prediction.errors.tolist()
        return cls(log_odds=prediction.log_odds, log_widths=widths, errors=errors)

    def value(self) -> Prediction:
        return Prediction(self.log_odds, np.array(self.log_widths), np.array(self.errors))


class SavedChains(_Saved):
    psf: SavedPSF
    spectrum: Literal["learned", "laplacian", "gradient"] | SavedArray
    draws: dict[str, SavedArray]
    bounds: dict[str, tuple[float, float]]
    r_hat: dict[str, float | None]
    """None for a chain that never moved."""
    effective_samples: dict[str, float]
    acceptance: dict[str, float]
    log_evidence: dict[str, float]
    spectra: SavedSpectra
    has_predicted_widths: bool = False

    @classmethod
    def of(cls, chains: Chains) -> Self:
        return cls(
            psf=SavedPSF.of(chains.psf.model),
            spectrum=_argument(chains.spectrum.operator),
            draws={name: SavedArray.of(draws) for name, draws in chains.draws.items()},
            bounds=chains.bounds,
            r_hat={name: r if math.isfinite(r) else None for name, r in chains.r_hat.items()},
            effective_samples=chains.effective_samples,
            acceptance=chains.acceptance,
            log_evidence=chains.log_evidence,
            spectra=SavedSpectra.of(chains.spectra),
            has_predicted_widths=chains.has_predicted_widths,
        )

    def value(self, grid: base.Field) -> Chains:
        shapes = {tuple(draws.shape) for draws in self.draws.values()}
        if len(shapes) != 1 or any(len(shape) != 2 or 0 in shape for shape in shapes):
            raise ValueError("some draws are missing")
        if absent := (self.r_hat.keys() | self.bounds.keys()) - self.draws.keys():
            raise ValueError(f"the draws of {min(absent)} are missing")
        operator = self.spectrum if isinstance(self.spectrum, str) else self.spectrum.value()
        is_learned = self.spectrum == "learned"
        return Chains(
            psf=base.family_of(self.psf.value(), grid),
            spectrum=LearnedSpectrum() if is_learned else DifferenceSpectrum(operator),
            draws={name: draws.value() for name, draws in self.draws.items()},
            bounds=self.bounds,
            r_hat={name: math.inf if r is None else r for name, r in self.r_hat.items()},
            effective_samples=self.effective_samples,
            acceptance=self.acceptance,
            log_evidence=self.log_evidence,
            spectra=self.spectra.value(),
            has_predicted_widths=self.has_predicted_widths,
        )


class SavedChannel(_Saved):
    grid: SavedGrid
    kernel: SavedArray
    camera: SavedCamera
    noise_std: NonNegativeFloat
    pixel_noise: NonNegativeFloat
    chains: SavedChains | None
    unchanged: bool
    keeps_residual: bool
    is_determined: bool
    findings: list[SavedFinding] = Field(validation_alias=AliasChoices("findings", "warnings"))
    shear: tuple[float, float] = (0, 0)
    prediction: SavedPrediction | None = None
    tail: tuple[float, float] = (0, 0)

    @classmethod
    def of(cls, fit: ChannelFit) -> Self:
        grid, camera = fit.grid, fit.camera
        return cls(
            grid=SavedGrid(
                shape=list(grid.shape), spacing=list(grid.spacing), calibrated=grid.calibrated
            ),
            kernel=SavedArray.of(fit.kernel),
            camera=SavedCamera(
                gain=camera.gain,
                background=camera.background,
                background_variance=camera.background_variance,
                floor=camera.floor,
            ),
            noise_std=fit.noise_std,
            pixel_noise=fit.pixel_noise,
            chains=SavedChains.of(fit.chains) if fit.chains else None,
            unchanged=fit.unchanged,
            keeps_residual=fit.keeps_residual,
            is_determined=fit.is_determined,
            findings=list(map(SavedFinding.of, fit.findings)),
            shear=fit.shear,
            prediction=SavedPrediction.of(fit.prediction) if fit.prediction else None,
            tail=fit.tail,
        )

    def value(self) -> ChannelFit:
        grid, camera = self.grid, self.camera
        if not len(grid.shape) == len(grid.spacing) == len(self.kernel.shape):
            raise ValueError("its grid and its PSF differ in their number of axes")
        field = base.Field(tuple(grid.shape), tuple(grid.spacing), grid.calibrated)
        fit = ChannelFit(
            grid=field,
            kernel=self.kernel.value(),
            camera=Camera(camera.gain, camera.background, camera.background_variance, camera.floor),
            noise_std=self.noise_std,
            pixel_noise=self.pixel_noise,
            chains=self.chains.value(field) if self.chains else None,
            unchanged=self.unchanged,
            keeps_residual=self.keeps_residual,
            is_determined=self.is_determined,
            findings=tuple(finding.value() for finding in self.findings),
            shear=self.shear,
            prediction=self.prediction.value() if self.prediction else None,
            tail=self.tail,
        )
        check_usable(fit)
        return with_layers(fit)


class SavedShift(_Saved):
    shift: tuple[float, float, float]
    """Along z, y and x, in pixels, at the middle of the frame."""
    distortion: tuple[Distortion, Distortion, Distortion, Distortion]
    beads: NonNegativeInt
    left: tuple[NonNegativeFloat, NonNegativeFloat]


class SavedAlignment(_Saved):
    channels: Annotated[list[SavedShift], Field(min_length=2)]
    frame: tuple[PositiveInt, PositiveInt]
    has_depth: bool
    sizes: tuple[PositiveFloat | None, PositiveFloat | None, PositiveFloat | None]
    names: list[str]

    @classmethod
    def of(cls, alignment: Alignment) -> Self:
        channels = [
            SavedShift(shift=c.shift, distortion=c.distortion, beads=c.beads, left=c.left)
            for c in alignment.channels
        ]
        z, y, x = alignment.sizes
        names = list(map(encodable, alignment.names))
        return cls(
            channels=channels,
            frame=alignment.frame,
            has_depth=alignment.has_depth,
            sizes=(z, y, x),
            names=names,
        )

    def value(self) -> Alignment:
        channels = tuple(
            ChannelShift(c.shift, c.distortion, c.beads, c.left) for c in self.channels
        )
        if len(self.names) not in (0, len(channels)):
            raise ValueError("its alignment lacks a channel")
        return Alignment(channels, self.frame, self.has_depth, self.sizes, tuple(self.names))


class SavedFit(_Saved):
    arrangement: Annotated[list[PositiveInt], Field(max_length=2)]
    """Of the channels: [], [channels], [times] or [times, channels]."""
    per_time: bool
    notes: list[SavedFinding]
    channels: list[SavedChannel]
    names: list[str] = []
    pooled: NonNegativeInt = 0
    alignment: SavedAlignment | None = None

    @classmethod
    def of(cls, fit: ImageFit) -> Self:
        return cls(
            arrangement=list(fit.arrangement),
            per_time=fit.is_per_time,
            notes=list(map(SavedFinding.of, fit.notes)),
            channels=list(map(SavedChannel.of, fit.channels)),
            names=[encodable(name) for name in fit.names],
            pooled=fit.pooled,
            alignment=SavedAlignment.of(fit.alignment) if fit.alignment else None,
        )

    def value(self) -> ImageFit:
        has_its_axes = len(self.arrangement) - self.per_time in (0, 1)
        if len(self.channels) != math.prod(self.arrangement) or not has_its_axes:
            raise ValueError("a channel is missing")
        channels = tuple(channel.value() for channel in self.channels)
        notes = tuple(note.value() for note in self.notes)
        fit = ImageFit(channels, tuple(self.arrangement), self.per_time, notes, pooled=self.pooled)
        return replace(
            fit.named(self.names), alignment=self.alignment.value() if self.alignment else None
        )


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _argument(value: Any) -> Any:
    if isinstance(value, Interval):
        return SavedInterval(low=value.low, high=value.high)
    return SavedArray.of(value) if isinstance(value, np.ndarray) else _plain(value)


def cause_of(error: Exception) -> str:
    """One fault, and where it lies."""
    if isinstance(error, ValidationError):
        first: Mapping[str, Any] = error.errors()[0]
        return f"{'.'.join(map(str, first['loc']))}: {first['msg'].lower()}"
    return f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
