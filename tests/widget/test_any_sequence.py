"""Whatever the user does, each number in the table is the one that a fresh Python call gives."""

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from qtpy.QtWidgets import QTableView
from scenes import cells, spot_image

from napari_myopic import deconvolve, load_fit, save_fit
from napari_myopic.widget.state.measurements import with_error

PLACES, RADIUS, APART = np.array([[16.0, 16], [16, 48], [46, 30]]), 7, 100
DATA = {"a": spot_image(PLACES, 8000, 0), "b": spot_image(PLACES, 3000, 1)}
images = st.sampled_from(list(DATA))


def discs(centres):
    distances = np.linalg.norm(
        np.moveaxis(np.indices((64, 64)), 0, -1)[..., None, :] - centres, axis=-1
    )
    is_inside = ((centres.round() >= 0) & (centres.round() < 64)).all(axis=1)
    distances = np.where(is_inside, distances, np.inf)
    return (distances.argmin(axis=-1) + 1) * (distances.min(axis=-1) <= RADIUS + 1e-6)


@pytest.mark.timeout(900)
def test_any_sequence_shows_what_python_gives(user, pick, folders, tmp_path):
    viewer, table = user.viewer, user.native.findChild(QTableView, "measurements")
    save_fit(deconvolve(cells((64, 80), (2.1, 2.1))[1]).fit, tmp_path / "fit.json")
    user.choose("Result", "Smooth")
    points, checked = viewer.add_points(PLACES, name="marks"), []

    class Day(RuleBasedStateMachine):
        @initialize(first=images)
        def begin(self, first):
            for layer in [x for x in viewer.layers if x is not points]:
                viewer.layers.remove(layer)
            points.data = np.vstack([PLACES, PLACES + np.array([0, APART])])
            user.choose("PSF from", "Each image itself")
            self.fit, self.results, self.layers = None, {}, {}
            self.run(first)

        @rule(is_loaded=st.booleans())
        def load(self, is_loaded):
            pick(tmp_path / "fit.json")
            user.choose("PSF from", "A saved fit…" if is_loaded else "Each image itself")
            self.fit = load_fit(tmp_path / "fit.json") if is_loaded else None

        @rule(name=images)
        def run(self, name):
            if name not in viewer.layers:
                viewer.add_image(DATA[name], name=name, translate=(0, APART * (name == "b")))
            if name in self.layers and self.layers[name].name.endswith("_restored"):
                self.delete_result(name)
            user.select(name)
            user.press("Deconvolve")
            self.results[name] = deconvolve(DATA[name], fit=self.fit)
            self.layers[name] = viewer.layers[f"{name} restored"]

        @rule(name=images, by=st.sampled_from([-3, 2, 5]), is_raw=st.booleans())
        def move(self, name, by, is_raw):
            if name in self.layers:
                layer = viewer.layers[name] if is_raw else self.layers[name]
                layer.translate = np.add(layer.translate, (by, 0))

        @precondition(lambda _: len(points.data) > 2)
        @rule(number=st.integers(0, 2))
        def delete_point(self, number):
            points.selected_data = {number}
            points.remove_selected()

        @rule(name=images)
        def delete_result(self, name):
            if name in self.layers:
                for layer in [
                    x for x in viewer.layers if x.name.startswith((f"{name} ", f"{name}_"))
                ]:
                    viewer.layers.remove(layer)
                del self.layers[name], self.results[name]

        @rule(name=images)
        def reopen(self, name):
            if name not in self.layers or self.layers[name].name.endswith("_restored"):
                return
            (folder := tmp_path / str(len(list(tmp_path.iterdir())))).mkdir()
            folders.append(folder)
            viewer.layers.selection = [self.layers[name]]
            user.press("Save layers…")
            result, place = self.results[name], self.layers[name].translate
            self.delete_result(name)
            (layer,) = viewer.open(folder / f"{name}_restored.ome.tif", plugin="napari-myopic")
            layer.translate, self.layers[name], self.results[name] = place, layer, result

        @precondition(lambda self: self.layers)
        @rule()
        def measure(self):
            user.field("Radius").setValue(RADIUS)
            user.press("Measure")

        @invariant()
        def shows_what_python_gives(self):
            if not user.has("Export CSV…"):
                return
            model = table.model()
            shown = [
                (model.index(n, 0).data(), model.index(n, 1).data())
                for n in range(model.rowCount())
            ]
            expected = []
            for name, result in self.results.items():
                found = result.measure(discs(points.data - self.layers[name].translate))
                rows = zip(found["label"], found["net"], found["net_std"], strict=True)
                expected += [(str(label), with_error(net, std)) for label, net, std in rows]
            assert sorted(shown) == sorted(expected)
            checked.append(len(shown))

        def teardown(self):
            if getattr(self, "layers", None):
                self.measure()
                self.shows_what_python_gives()

    limits = {"max_examples": 8, "stateful_step_count": 12, "phases": [Phase.generate]}
    exactly = {"derandomize": True, "deadline": None, "database": None}
    run_state_machine_as_test(
        Day, settings=settings(**limits, **exactly, suppress_health_check=list(HealthCheck))
    )
    assert len(checked) > 8
