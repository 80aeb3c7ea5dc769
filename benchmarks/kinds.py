"""What the network makes of real stacks whose kind of microscope is known, and how fast."""

import csv
import time
from collections.abc import Iterator

import numpy as np
import tifffile
from common import PUBLIC_DATA, print_table

from napari_myopic.survey.surveyor import Survey

FOLDER = PUBLIC_DATA / "real-stacks"


def rows() -> Iterator[list[str]]:
    for row in csv.DictReader((FOLDER / "stacks.tsv").read_text().splitlines(), delimiter="\t"):
        survey = Survey([tifffile.imread(FOLDER / f"{row['name']}.tif").astype(np.float32)], False)
        _ = survey.planes  # Every fit needs this, with or without the network.
        start = time.process_time()
        prediction = survey.prediction
        seconds = time.process_time() - start
        answer = f"{prediction.widefield_probability:.1%}" if prediction else "none"
        yield [row["name"], row["kind"], answer, f"{seconds:.2f}"]


if __name__ == "__main__":
    print_table(["stack", "microscope", "probability of a widefield", "seconds"], rows())
