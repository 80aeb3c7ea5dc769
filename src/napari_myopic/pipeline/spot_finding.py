"""Find the spots in every channel and at every time, block by block."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np

from napari_myopic.layout import Frame, channel_of
from napari_myopic.measure import tuning
from napari_myopic.measure.detector import Evidence, decoys_of, detect, least_score
from napari_myopic.measure.photometer import Columns
from napari_myopic.measure.pilot import Response
from napari_myopic.measure.spot_rows import described, seen_share
from napari_myopic.model.camera import without_tail
from napari_myopic.model.frequencies import Box, corner_of
from napari_myopic.model.priors import is_number
from napari_myopic.model.psf.base import FWHM_PER_SIGMA
from napari_myopic.pipeline.measuring import flagged_pixels, joined_tables, response_in, rows_of
from napari_myopic.pipeline.tiles import Origin, boxes
from napari_myopic.runtime.progress import in_turn, share
from napari_myopic.runtime.threads import side_by_side
from napari_myopic.survey.defects import roughly_filled

FALSE_SHARE = 0.05
SPOT_FLAGS = ("saturated", "masked", "cut", "extended")
_BLOCKS = {2: (512, 512), 3: (96, 256, 256)}
_MARGIN = 10
"""Spot sigmas around a block."""
_NARROWEST = 0.6
"""Pixels. A Gaussian of a smaller sigma has no place between two pixels."""


def check_false_share(false_share: float) -> None:
    if not (is_number(false_share) and 0 < false_share < 1):
        raise ValueError(
            f"The share of false spots is {false_share!r}. Give a number between 0 and 1, such as "
            "0.05 for 5%."
        )


def find_spots(
    origin: Origin, false_share: float, marks: Mapping[int, np.ndarray] | None = None
) -> Columns:
    """The table of `Result.find_spots`. Given `marks`, it has a row for each of those instead:
    they are rows of (time, z, y, x) for each channel."""
    check_false_share(false_share)
    layout, restorer = origin.volumes, origin.restorer()

    def table_of(frame: Frame) -> Columns | None:
        channel, time = channel_of(layout, frame, False) or 0, frame.get("T", 0)
        response = response_in(origin, restorer, frame)
        search, move = _Search(origin, frame, response), restorer.move_of(frame)
        if marks is None:
            table = search.found(false_share)
        elif channel in marks and (rows := np.flatnonzero(marks[channel][:, 0] == time)).size:
            places = marks[channel][rows, -len(layout.blurred) :]
            table = search.marked(move(places) if move else places, rows + 1)
        else:
            return None
        if move and table:
            table["centroid"], sides = move.inverse(table["centroid"]), np.array(layout.frame_shape)
            table = rows_of(
                table, (abs(table["centroid"] - (sides - 1) / 2) <= sides / 2).all(axis=1)
            )
        count = len(table.get("label", ()))
        place = {"channel": np.full(count, channel), "time": np.full(count, time)}
        return table | place if count else None

    tables = in_turn(table_of, [frame for frame in layout.frames({}) if frame.get("S") != 3])
    return _assembled([table for table in tables if table], origin, marks is None)


@dataclass(frozen=True, eq=False)
class _Block:
    evidence: Evidence
    start: np.ndarray
    core: Box
    """In the frame. The block reaches further."""
    defects: dict[str, np.ndarray]

    def owns(self, places: np.ndarray) -> np.ndarray:
        low, high = np.array([(side.start, side.stop) for side in self.core]).T - 0.5
        return ((places >= low) & (places < high)).all(axis=1)


@dataclass(frozen=True, eq=False)
class _Search:
    """Of one frame."""

    origin: Origin
    frame: Frame
    response: Response

    def found(self, false_share: float) -> Columns:
        def searched(core: Box) -> tuple[Columns, np.ndarray] | None:
            with share(0, 0.7):
                if (block := self._block(core)) is None:
                    return None
            with share(0.7, 1):
                dark = described(decoys_of(block.evidence), self.response.fit.camera, {}, None)
            table = self._described(block)
            decoys = dark["score"][block.owns(dark["centroid"] + block.start)]
            return rows_of(table, block.owns(table["centroid"])), decoys

        if not (parts := [part for part in side_by_side(searched, self._cores()) if part]):
            return {}
        table, decoys = joined_tables([t for t, _ in parts]), np.concatenate([d for _, d in parts])
        table = rows_of(table, table["score"] >= least_score(table["score"], decoys, false_share))
        table = rows_of(table, np.lexsort(table["centroid"].T[[-1, -2]]))
        return table | {"label": np.zeros(len(table["net"]), int)}

    def marked(self, places: np.ndarray, labels: np.ndarray) -> Columns:
        def measured(core: Box) -> Columns | None:
            if (block := self._block(core)) is None:
                return None
            own = block.owns(places)
            return self._described(block, places[own] - block.start) | {"label": labels[own]}

        return joined_tables([table for table in side_by_side(measured, self._cores()) if table])

    def _cores(self) -> list[Box]:
        shape = self.origin.volumes.frame_shape
        counts = -(-np.array(shape) // _BLOCKS[len(shape)])
        edges = [np.linspace(0, n, c + 1).astype(int) for n, c in zip(shape, counts, strict=True)]
        return boxes([along.tolist() for along in edges])

    @property
    def _psf_sigmas(self) -> np.ndarray:
        sigmas = self.response.widths[-len(self.origin.volumes.blurred) :] / FWHM_PER_SIGMA
        return np.maximum(sigmas, _NARROWEST)

    def _block(self, core: Box) -> _Block | None:
        """None if it holds nothing."""
        layout, fit, sigmas = self.origin.volumes, self.response.fit, self._psf_sigmas
        margins = np.ceil(_MARGIN * sigmas).astype(int)
        sides = zip(core, margins, layout.frame_shape, strict=True)
        box = tuple(slice(max(s.start - m, 0), min(s.stop + m, n)) for s, m, n in sides)
        data = layout.read(self.origin.data, self.frame, box)
        flagged = flagged_pixels(data, fit)
        masked = flagged["masked"]
        if masked.all() or fit.camera.background_variance <= 0:
            return None
        data = without_tail(roughly_filled(data, masked) if masked.any() else data, fit.tail)
        bounds = np.outer([tuning.NARROWEST_SPOT, tuning.WIDEST_SPOT], sigmas).clip(_NARROWEST)
        evidence = detect(data - np.float32(fit.camera.background), fit.camera, sigmas, bounds)
        start = np.array(corner_of(box)[-data.ndim :])
        return _Block(evidence, start, core, flagged)

    def _described(self, block: _Block, marks: np.ndarray | None = None) -> Columns:
        response, model = self.response, block.evidence.model
        table = described(block.evidence, response.fit.camera, block.defects, marks)
        seen = 1.0 if response.fit.unchanged else seen_share(response.fit, model)
        net, places = table["net"] / seen, table["centroid"] + block.start
        to_the_frame = np.minimum(places + 1, self.origin.volumes.frame_shape - places)
        return table | {
            "centroid": places,
            "net": net,
            "net_std": np.hypot(table["net_std"] / seen, response.shape_error * net),
            "shared_std": np.full(len(net), float(response.scale_error)),
            "cut": (to_the_frame < 2 * model.sigmas).any(axis=1),
        }


def _assembled(tables: list[Columns], origin: Origin, is_unnumbered: bool) -> Columns:
    whole, blurred = joined_tables(tables), origin.volumes.blurred

    def column(name: str, kind: type) -> np.ndarray:
        return whole.get(name, np.zeros(0)).astype(kind)

    def along(name: str, axis: str) -> np.ndarray:
        if not whole or axis not in blurred:
            return np.zeros(len(table["label"]))
        return whole[name][:, blurred.index(axis)]

    table = {name: column(name, np.int64) for name in ("label", "channel", "time")}
    for channel in np.unique(table["channel"]) if is_unnumbered else ():
        own = table["channel"] == channel
        table["label"][own] = np.arange(own.sum()) + 1
    names = {"centroid": "centroid-{}", "centroid_std": "centroid-{}_std", "width": "width-{}"}
    for (name, pattern), (n, axis) in product(names.items(), enumerate(origin.layout.spatial)):
        table[pattern.format(n)] = along(name, axis)
    table |= {name: column(name, float) for name in ("net", "net_std", "shared_std", "score")}
    table |= {name: column(name, bool) for name in SPOT_FLAGS}
    return rows_of(table, np.lexsort([table["label"], table["channel"]]))
