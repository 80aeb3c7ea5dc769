"""The command line: `napari-myopic INPUT... -o DIR`."""

import argparse
import io
import logging
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from tqdm import tqdm

from napari_myopic.batch import folder
from napari_myopic.choices.to_alignment import read_alignment
from napari_myopic.cli.flags import batch_of, build_parser, stated_by
from napari_myopic.files.inputs import find_inputs, grouping_of
from napari_myopic.files.microscopes import Microscope, save_microscope
from napari_myopic.judge.sentences import sentences
from napari_myopic.judge.verdict import NOT_SHARPER, UNCHANGED
from napari_myopic.runtime.compiling import COMPILING, is_compiling
from napari_myopic.runtime.progress import watched_by

_NOT_SHARPER = "Noise and any haze were removed, but no finer detail stands above the noise."


def main(argv: Sequence[str] | None = None) -> int:
    """0 if every input was restored, 1 if some failed, 2 for bad flags, 130 if interrupted."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A console may lack the letters of a name.
            stream.reconfigure(errors="backslashreplace")
    parser = build_parser()
    flags = parser.parse_args(argv)
    with _unlogged() if flags.quiet else nullcontext():
        return _run(parser, flags)


@contextmanager
def _unlogged() -> Iterator[None]:
    before = logging.root.manager.disable
    logging.disable()
    try:
        yield
    finally:
        logging.disable(before)


def _run(parser: argparse.ArgumentParser, flags: argparse.Namespace) -> int:
    try:
        if flags.save_microscope is not None:
            size = flags.spacing[-1] if flags.spacing else None
            alignment = read_alignment(flags.align, flags.axes) if flags.align else None
            microscope = Microscope(stated_by(flags).usual_optics, size, alignment)
            save_microscope(flags.save_microscope, microscope, flags.overwrite)
            print(f'Saved the microscope "{flags.save_microscope}".')
            if not flags.inputs:
                return 0
        if not flags.inputs or flags.output is None:
            raise ValueError("Name the images to restore, and give -o with a folder to write in.")
        inputs, passed = find_inputs(flags.inputs, flags.output)
        for path, reason in passed.items():
            _say(f"{path}: passed over ({reason})")
        if not inputs:
            raise ValueError("No images were found. Name files, or a folder that holds some.")
        batch = batch_of(flags)
        batch.check()
        for line in grouping_of(inputs, 20) if flags.stack else ():
            _say(line)
        flags.output.mkdir(parents=True, exist_ok=True)
        cluster = _cluster(flags.scheduler)
    except (OSError, TypeError, ValueError) as error:
        parser.error(str(error))
    counts: Counter[str] = Counter()

    def tell(outcome: folder.InputOutcome) -> None:
        counts[outcome.state] += 1
        for line in _lines(outcome):
            _say(f"{outcome.path} {outcome.series}".strip() + f": {line}")

    try:
        with cluster, _progress_bar(flags.quiet):
            batch.restore(inputs, tell)
    except KeyboardInterrupt:
        _say("Interrupted. Run the same command again to resume.")
        return 130
    except (OSError, ValueError) as error:
        # Not of one file, but of the fit that all were to share.
        _say(str(error))
        return 1
    finally:
        tables, is_written = _tables(batch)
    states = [folder.RESTORED, folder.DONE, folder.FAILED]
    if counts[UNCHANGED]:
        states.append(UNCHANGED)
    tally = ", ".join(f"{counts[state]} {state}" for state in states)
    print(tally + (f". Estimates are in {tables[0]}" if tables else "."))
    if tables[1:]:
        print(f"Spots are in {tables[1]}, and their counts in {tables[2]}")
    return int(counts[folder.FAILED] > 0 or not is_written)


@contextmanager
def _progress_bar(is_quiet: bool) -> Iterator[None]:
    def show(stage: str, done: float) -> None:
        bar.set_description_str(COMPILING if is_compiling() else stage, refresh=False)
        bar.update(max(min(done, 1) - bar.n, 0))

    layout = "{desc:42.42} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
    bar = tqdm(total=1, bar_format=layout, disable=is_quiet, leave=False, smoothing=0)
    with bar, watched_by(show):
        yield


def _lines(outcome: folder.InputOutcome) -> list[str]:
    if outcome.state == folder.FAILED:
        return [f"FAILED. {outcome.error}"]
    if outcome.state == folder.IN_A_SET:
        return ["part of a set of files that was restored as one"]
    said = sentences(outcome.findings) + ([_NOT_SHARPER] if outcome.verdict == NOT_SHARPER else [])
    return [] if outcome.state == folder.DONE else said


def _tables(batch: folder.Batch) -> tuple[list[Path], bool]:
    try:
        return batch.write_tables(), True
    except OSError as error:
        _say(f"{error} The images are saved: run the same command again for the table.")
        return [], False


def _say(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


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
