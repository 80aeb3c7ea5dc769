"""The command line: `napari-myopic INPUT... -o DIR`."""

import argparse
import hashlib
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from napari_myopic.cli.flags import build_parser, options_for, shared_options
from napari_myopic.files.batch import Batch, described, find_inputs
from napari_myopic.files.image_file import ImageFile, calibration, known_sizes
from napari_myopic.files.reading import read_images
from napari_myopic.files.table import write_table
from napari_myopic.model.steps import Steps
from napari_myopic.pipeline.options import Options

_NOT_SETTINGS = ("inputs", "output", "overwrite", "quiet", "scheduler", "series")
"""Flags that do not change a result."""


def main(argv: Sequence[str] | None = None) -> int:
    """0 if every input was restored, 1 if some failed, 2 for bad flags, 130 if interrupted."""
    parser = build_parser()
    flags = parser.parse_args(argv)
    inputs, passed = find_inputs(flags.inputs, flags.output)
    try:
        if not inputs:
            raise ValueError("No images were found. Name files, or a folder that holds some.")
        options = shared_options(flags)
        flags.output.mkdir(parents=True, exist_ok=True)
        cluster = _cluster(flags.scheduler)
    except (OSError, TypeError, ValueError) as error:
        parser.error(str(error))
    for path in passed:
        _say(f"{path}: passed over ({'a folder' if path.is_dir() else 'not a supported image'})")

    batch = Batch(flags.output, flags.format, _settings(flags), flags.overwrite)
    layout = "{desc:42.42} {percentage:3.0f}%|{bar}| {elapsed}"
    outcomes: list[str] = []
    try:
        with (
            cluster,
            tqdm(total=len(inputs), bar_format=layout, disable=flags.quiet, leave=False) as bar,
        ):
            outcomes += _restore_all(inputs, batch, flags, options, bar)
    except KeyboardInterrupt:
        _say("Interrupted. Run the same command again to resume.")
        return 130
    finally:
        table = write_table(flags.output, flags.overwrite)
    tally = [f"{outcomes.count(kind)} {kind}" for kind in ("restored", "already done", "failed")]
    tally += [f"{outcomes.count('unchanged')} unchanged"] * ("unchanged" in outcomes)
    print(", ".join(tally) + (f". Estimates are in {table}" if table else "."))
    return int("failed" in outcomes)


def _say(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


def _settings(flags: argparse.Namespace) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, Path):  # A PSF or a fit counts by its contents.
            digest = hashlib.sha256(value.read_bytes()).hexdigest()[:16] if value.is_file() else ""
            return f"{value.name} {digest}".strip()
        if isinstance(value, list):
            return [plain(item) for item in value]
        return value if isinstance(value, str | int | float | None) else repr(value)

    # A record without a strength was made with the default one, and must still count as done.
    left_out = _NOT_SETTINGS + ("strength",) * (flags.strength == 1)
    return {name: plain(value) for name, value in vars(flags).items() if name not in left_out}


def _cluster(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError as error:
        raise ValueError(
            "--scheduler needs napari-myopic's [cluster] extra. Install it."
        ) from error
    try:
        return Client(address)
    except OSError as error:
        raise ValueError(f"No scheduler answers at {address}. Check that it is running.") from error


def _restore_all(
    inputs: list[Path], batch: Batch, flags: argparse.Namespace, options: Options, bar: tqdm
) -> Iterator[str]:
    covered: set[Path] = set()
    for number, path in enumerate(inputs):
        if path.resolve() in covered:
            _say(f"{path}: part of a set of files that was restored as one")
            continue
        try:
            images = _chosen_series(read_images(path), flags.series)
        except ValueError as error:
            _say(f"{path}: FAILED. {error}")
            yield "failed"
            continue
        for index, image in enumerate(images):
            covered |= image.parts
            name = f"{path} {image.series}".strip()
            try:
                steps = _restore_one(path, image, batch, flags, options)
                while True:
                    step = next(steps)
                    bar.set_description_str(f"{step.stage}: {path.name}", refresh=False)
                    bar.update(max(number + (index + step.fraction) / len(images) - bar.n, 0))
            except StopIteration as end:
                warnings, is_unchanged = end.value or ((), None)
                for warning in warnings:
                    _say(f"{name}: {warning}")
                yield {None: "already done", True: "unchanged", False: "restored"}[is_unchanged]
            except Exception as error:  # One bad file must not stop the rest.
                kind = (
                    ""
                    if isinstance(error, ValueError | TypeError | OSError)
                    else f"{type(error).__name__}: "
                )
                _say(f"{name}: FAILED. {kind}{error}")
                yield "failed"
            finally:
                steps.close()


def _chosen_series(images: list[ImageFile], wanted: list[int] | None) -> list[ImageFile]:
    if wanted is None:
        return images
    if not all(0 <= number < len(images) for number in wanted):
        raise ValueError(f"It has {len(images)} series. Give --series from 0 to {len(images) - 1}.")
    return [images[number] for number in dict.fromkeys(wanted)]


def _restore_one(
    path: Path, image: ImageFile, batch: Batch, flags: argparse.Namespace, options: Options
) -> Steps[tuple[list[str], bool] | None]:
    stem = batch.claim(path, image)
    if batch.is_done(path, image, stem):
        return None
    image, notes = described(image, flags.axes, flags.spacing)
    sizes = image.sizes if flags.spacing else known_sizes(image.sizes)
    spacing, remarks = calibration(sizes, image.axes, bool(flags.planewise))
    options = options_for(image, flags, replace(options, axes=image.axes, spacing=spacing))
    return (yield from batch.restore(path, image, stem, options, notes + remarks))
