"""What is learnt from some tiles of one channel. Each thing is worked out once, and handed on."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from napari_myopic.inference.amortised.prediction import Prediction, prediction_of
from napari_myopic.inference.survey.defects import find_defects, pixel_noise
from napari_myopic.inference.survey.planes import Succession, succession
from napari_myopic.inference.survey.sample import Sample, prepare_sample
from napari_myopic.inference.survey.tail import NO_TAIL, Tail


class Survey:
    def __init__(
        self,
        images: Sequence[np.ndarray],
        is_periodic: bool,
        first_plane: int = 0,
        read_column: Callable[[], np.ndarray] | None = None,
    ) -> None:
        """`images` are float32 tiles of one shape, the most structured first. If they hold only
        part of a stack's depth, the first starts at `first_plane`, and `read_column` gives all."""
        self.first_plane, self._read_column = first_plane, read_column
        self.images, self.is_periodic = images, is_periodic
        self.pixel_noise = float(np.median([pixel_noise(image) for image in images]))
        self.defects = [find_defects(image, self.pixel_noise) for image in images]

    def sample(self, may_be_hot: bool = True, tail: Tail = NO_TAIL) -> Sample | None:
        """The tiles without a detector's `tail`, ready to transform; None if they are empty."""
        if may_be_hot or not any("hot" in found.masks for found in self.defects):
            sample = self._sample
        else:
            defects = [found.given(may_be_hot) for found in self.defects]
            sample = prepare_sample(self.images, defects, self.pixel_noise, self.is_periodic)
        return sample and sample.without(tail)

    @cached_property
    def _sample(self) -> Sample | None:
        return prepare_sample(self.images, self.defects, self.pixel_noise, self.is_periodic)

    def column(self, tail: Tail) -> Sample | None:
        """A sample that reaches from a stack's first plane to its last."""
        whole = self if self._read_column is None else Survey([self._read_column()], False)
        return whole.sample(tail=tail)

    @cached_property
    def prediction(self) -> Prediction | None:
        """Of a stack's microscope. None if the stack is empty, or unlike any in training."""
        if self._sample is None:
            return None
        return prediction_of([tile.values for tile in self._sample.tiles], self.planes.shear)

    @cached_property
    def planes(self) -> Succession:
        """How the adjacent planes of a stack relate."""
        return succession(self._sample.tiles[0].values) if self._sample else Succession.unknown()
