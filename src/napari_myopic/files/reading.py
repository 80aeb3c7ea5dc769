"""Open any supported file, without loading its pixels."""

from pathlib import Path

from napari_myopic.files.image_file import ImageFile

TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk")
SUFFIXES = (*TIFF_SUFFIXES, ".png", ".zarr", ".nd2", ".czi")


def is_zarr(path: Path) -> bool:
    return any((path / marker).is_file() for marker in ("zarr.json", ".zgroup", ".zarray"))


def is_supported(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES or is_zarr(path)


def stem_of(path: Path) -> str:
    stem = path.stem if path.suffix.lower() in SUFFIXES else path.name
    return stem[:-4] if stem.lower().endswith(".ome") else stem


def read_images(path: Path) -> list[ImageFile]:
    """Every series and position in the file."""
    if not path.exists():
        raise ValueError("There is no such file. Check the name.")
    if not is_supported(path):
        raise ValueError(f"Its format is not supported. Save it as one of {', '.join(SUFFIXES)}.")
    try:
        return _read(path)
    except Exception as error:  # Each format's library has its own errors for a damaged file.
        raise ValueError(
            f"It could not be read: {str(error).strip() or type(error).__name__}. "
            "Check that it is whole, and opens in the program that wrote it."
        ) from error


def _read(path: Path) -> list[ImageFile]:
    # Each reader is imported when needed, since zarr and dask are slow to load.
    suffix = path.suffix.lower()
    if suffix in TIFF_SUFFIXES:
        from napari_myopic.files.tiff import read_tiff

        return read_tiff(path)
    if suffix == ".png":
        return [_read_png(path)]
    if suffix in (".nd2", ".czi"):
        from napari_myopic.files.vendor import read_czi, read_nd2

        return read_nd2(path) if suffix == ".nd2" else read_czi(path)
    from napari_myopic.files.ome_zarr import read_zarr

    return read_zarr(path)


def _read_png(path: Path) -> ImageFile:
    from imagecodecs import png_decode

    pixels = png_decode(path.read_bytes())
    if pixels.ndim == 3 and pixels.shape[-1] == 2:  # Grey and alpha; only colour has an alpha axis.
        pixels = pixels[..., [0, 0, 0, 1]]
    return ImageFile(pixels, "YXS"[: pixels.ndim])
