"""A detector whose pulses last into the next pixels of the scan line.

Each pixel then holds a share a of the one before it: y[i] = (1 - a) x[i] + a y[i - 1]. That acts on
the noise as well as the light, so undoing it makes the noise white again.
"""

import numpy as np

from napari_myopic.inference.survey import tuning
from napari_myopic.inference.survey.noise import of_even_variance, some_planes

Tail = tuple[float, float]
"""a along y and along x. It is negative if the tail points to lower indices."""
NO_TAIL: Tail = (0.0, 0.0)


def find_tail(tile: np.ndarray) -> Tail:
    """Of a tile with NaN at unknown pixels."""
    planes = some_planes(tile, 2**17)
    if min(planes.shape[1:]) < 16:
        return NO_TAIL
    # The specimen's finest detail is as alike in neighbours along either axis.
    excess = _correlation(planes) - _correlation(planes.swapaxes(1, 2))
    if not abs(excess) > tuning.LEAST_TAIL:
        return NO_TAIL
    share = min(abs(excess), 0.8) * _direction(planes if excess > 0 else planes.swapaxes(1, 2))
    return (0.0, share) if excess > 0 else (share, 0.0)


def _correlation(planes: np.ndarray) -> float:
    """Of neighbours along the rows, in the finest detail across them, which is mostly noise."""
    detail = of_even_variance(np.diff(planes, 4, axis=1))
    return float(np.mean(detail[..., 1:] * detail[..., :-1]) / (np.mean(detail**2) + 1e-30))


def _direction(planes: np.ndarray) -> int:
    """1 or -1 if pulses clearly rise faster than they fall, one way along the rows. A blur gives 0,
    and so does a specimen that runs along the rows."""
    by_row = (of_even_variance(np.diff(planes)) ** 3).mean(axis=-1).ravel()
    is_clear = abs(by_row.mean()) > tuning.SIGNIFICANT * by_row.std() / np.sqrt(by_row.size)
    return int(np.sign(by_row.mean())) if is_clear else 0


def without_tail(image: np.ndarray, tail: Tail) -> np.ndarray:
    """A new array if there is a tail. A pixel that follows a missing one stays as it is."""
    for axis, share in zip((-2, -1), tail, strict=True):
        if share:
            image = image.copy()
            lines = np.moveaxis(image, axis, -1)[..., :: 1 if share > 0 else -1]
            with np.errstate(invalid="ignore"):
                steps = np.nan_to_num(np.diff(lines), posinf=0, neginf=0)
            lines[..., 1:] += np.float32(abs(share) / (1 - abs(share))) * steps
    return image
