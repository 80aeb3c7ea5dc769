"""Read PNG and JPEG."""

from pathlib import Path

from imagecodecs import jpeg_decode, png_check, png_decode

from napari_myopic.files.image_file import ImageFile


def read(path: Path) -> list[ImageFile]:
    encoded = path.read_bytes()
    is_png = png_check(encoded)
    pixels = png_decode(encoded) if is_png else jpeg_decode(encoded)
    if pixels.ndim == 3 and pixels.shape[-1] == 2:  # Grey and alpha; only colour has an alpha axis.
        pixels = pixels[..., [0, 0, 0, 1]]
    is_cmyk = not is_png and pixels.shape[2:] == (4,)
    return [ImageFile("YXC" if is_cmyk else "YXS"[: pixels.ndim], data=pixels)]
