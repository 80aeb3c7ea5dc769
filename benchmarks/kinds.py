"""Real stacks whose kind of microscope is known, restored by "sharp" with nothing told.

Look at output/real_stacks.png too, since none of them has a reference to be scored against.
"""

import csv
import time
from collections.abc import Iterator

import numpy as np
import tifffile
from common import PUBLIC_DATA, output, print_table
from matplotlib.figure import Figure

from napari_myopic import Result, deconvolve

OTHERS = {
    "yeast": ("widefield", "yeast/stack.tif", ...),
    "nucleus": ("widefield", "deconwolf-dapi/dapi_001.tif", ...),
    "embryo": ("widefield", "epfl-celegans/FITC_crop.tif", np.s_[36:68]),
    "tissue1": ("widefield", "smfish/tissue1.tif", np.s_[:, 0]),
    "tissue2": ("widefield", "smfish/tissue2.tif", np.s_[:, 0]),
    "fine_chromosomes": ("confocal", "neubias/xyz_8bit__chromosomes.tif", ...),
    "envelope": ("confocal", "neubias/xyz_nuclear_envelope_drosophila.tif", ...),
}


def stacks() -> Iterator[tuple[str, str, np.ndarray]]:
    for name, (kind, path, part) in OTHERS.items():
        yield name, kind, tifffile.imread(PUBLIC_DATA / path)[part]
    folder = PUBLIC_DATA / "real-stacks"
    for row in csv.DictReader((folder / "stacks.tsv").read_text().splitlines(), delimiter="\t"):
        yield row["name"], row["kind"], tifffile.imread(folder / f"{row['name']}.tif")


def outcome(result: Result) -> list[str]:
    probability = result.fit.diagnostics["prediction"].get("widefield")
    cautions = [finding.kind for finding in result.findings if finding.weight != "note"]
    return [
        "none" if probability is None else f"{probability:.1%}",
        result.fit.family,
        ", ".join(cautions),
    ]


def sections(stack: np.ndarray, plane: int) -> np.ndarray:
    """In xy, above that in xz through the middle, whose planes are drawn twice as thick."""
    both = np.vstack([stack[plane], stack[:, stack.shape[1] // 2].repeat(2, axis=0)])
    return both.clip(max=np.quantile(both, 0.999))


def main() -> None:
    cases, rows = sorted(stacks(), key=lambda case: case[1] != "widefield"), []
    figure = Figure((20, 2.8 * -(-len(cases) // 4)), layout="constrained")
    panels = iter(figure.subplots(-(-len(cases) // 4), 8).flat)
    for name, kind, stack in cases:
        start = time.perf_counter()
        result = deconvolve(stack, axes="ZYX", prior="sharp")
        shape = " x ".join(map(str, stack.shape))
        rows.append([name, shape, kind, *outcome(result), f"{time.perf_counter() - start:.1f}"])
        plane = int(stack.std(axis=(1, 2)).argmax())
        for image, title in ((stack, name), (result.image, "restored")):
            panel = next(panels)
            panel.imshow(sections(image, plane), cmap="gray")
            panel.set_title(title)
    for panel in figure.axes:
        panel.set_axis_off()
    figure.savefig(output("real_stacks.png"))
    header = "stack", "voxels", "microscope", "probability of a widefield", "PSF", "cautions"
    print_table([*header, "seconds"], rows)


if __name__ == "__main__":
    main()
