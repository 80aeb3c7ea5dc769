"""Tell that a TIFF was cut short. tifffile makes do with what is left; a restoration must not."""

from typing import Any

import tifffile


def check_complete(tiff: tifffile.TiffFile) -> None:
    """Against the planes that the file announces."""
    announced = (tiff.imagej_metadata or {}).get("images", 1)
    first = tiff.series[0]
    if tiff.is_imagej and first.kind != "ome" and first.size < announced * first.keyframe.size:
        raise ValueError(f"it is cut short of the {announced} planes that it announces")
    for series in tiff.series:
        if series.kind in ("ome", "ndtiff") and any(page is None for page in series.pages):
            raise ValueError("it is cut short, or some of its planes are missing")
        if series.dataoffset is not None:
            _check_end(series.keyframe, series.dataoffset + series.nbytes)
        elif series.kind != "mmstack":  # Its planes are counted as they are read.
            check_stored(series.pages[-1])


def check_stored(page: Any) -> None:
    if page is None:
        return
    if not page.dataoffsets or len(page.dataoffsets) != len(page.databytecounts):
        raise ValueError("it is cut short within the index of its pixels")
    _check_end(page, max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))))


def _check_end(page: Any, end: int) -> None:
    if end > (size := page.parent.filehandle.size):
        raise ValueError(f"it is cut short: its pixels end at byte {end:,}, and it has {size:,}")


def has_lost_pages(tiff: tifffile.TiffFile) -> bool:
    """Whether the last page that can be read points to another."""
    if (place := tiff.pages.next_page_offset) is None:
        return False
    tiff.filehandle.seek(place)
    pointer = tiff.filehandle.read(tiff.tiff.offsetsize)
    return len(pointer) < tiff.tiff.offsetsize or any(pointer)
