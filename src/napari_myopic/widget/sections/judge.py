"""For specialists: the paper's plots of the fit, and the residual."""

from functools import partial
from typing import Any

from napari_myopic.pipeline.judging import residual
from napari_myopic.widget.sections.controls import (
    Plot,
    Section,
    choice,
    show_text,
    text_label,
)
from napari_myopic.widget.state.session import Session

_PLOTS = [
    ("none", None),
    ("Spectra", "spectra"),
    ("Chains and histograms", "chains"),
    ("Blur against smoothness", "joint"),
]
_READING = {
    "spectra": (
        "The model should follow the data. Detail is real only where the data rise above the noise."
    ),
    "chains": (
        "The traces should overlap like fur. A histogram pressed against a dashed bound is "
        "not determined."
    ),
    "joint": (
        "A long, slanted cloud means that a wider blur on a rougher scene explains the "
        "image just as well."
    ),
}


class JudgeSection(Section):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.kind = choice(_PLOTS, "Three ways to see whether the fit can be believed.")
        self.channel = choice(self._channels, "Which channel's fit to plot.")
        self.plot, self._reading = Plot(session, "The fit of the selected result."), text_label()
        self._residual = self.button(
            "Add a residual layer",
            "What the restoration leaves unexplained, in units of the noise. It should look like "
            "noise, mostly between -2 and 2.",
            self._add_residual,
        )
        self.specialist_rows = [
            ("Plot", self.kind),
            ("Channel", self.channel),
            self.plot,
            self._reading,
            self._residual,
        ]
        self.kind.changed.connect(self.draw)
        self.channel.changed.connect(self.draw)
        self.follow(self._show, "run")

    def _add_residual(self) -> None:
        if (run := self.model.run) is None:
            return
        session, request = self.session, run.request
        number = self.channel.value % len(request.layers)

        def show(values: Any) -> None:
            with session.adding():
                session.outputs.show_residual(run, number, request.part(values, number))
            session.tell(
                "The residual should look like noise. Structure in it was left unexplained."
            )

        work = partial(residual, request.data, request.about.axes, run.result, request.options)
        session.work(work, show, request.layers)

    def _channels(self, _: Any) -> list[tuple[str, int]]:
        labels = self.model.run.result.fit.labels if self.model.run else [""]
        if self.model.run and len(self.model.run.request.channel_names) == len(labels):
            labels = self.model.run.request.channel_names
        return [(label, number) for number, label in enumerate(labels)]

    def _show(self) -> None:
        run = self.model.run
        with self.channel.changed.blocked():
            self.channel.reset_choices()
        self.channel.enabled = len(self.channel.choices) > 1
        self.kind.enabled = run is not None
        self._residual.enabled = bool(run and run.has_data and not run.request.region)
        self.draw()

    def draw(self) -> None:
        channel = self.model.run.result.fit.channels[self.channel.value] if self.model.run else None
        if channel is None or channel.chains is None or self.kind.value is None:
            self.plot.hide()
            show_text(
                self._reading, "This channel is empty." if channel and self.kind.value else ""
            )
            return
        from napari_myopic.plots import posterior

        if (kind := self.kind.value) == "chains":
            self.plot.draw(lambda figure: posterior.draw_chains(figure, channel), 340)
        else:
            painter = {"spectra": posterior.draw_spectra, "joint": posterior.draw_joint}[kind]
            self.plot.draw(lambda figure: painter(figure.subplots(), channel), 210)
        show_text(self._reading, _READING[self.kind.value])
