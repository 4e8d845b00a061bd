"""Plots of sweeps, as PNG files."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, MultipleLocator, NullFormatter
from numpy.typing import NDArray

from damq import plot_style
from damq.experiments.sample import Sample, margin_of_error
from damq.experiments.store import writing_to

_COLOURS = {
    "dam-ucb": plot_style.BLUE,
    "dam-k": plot_style.SKY,
    "dam-fe": plot_style.VERMILION,
    "adequa": plot_style.GREEN,
    "adequa-restart": plot_style.ORANGE,
    "exp3p1": plot_style.PINK,
    "maxweight": plot_style.CHARCOAL,
}


def plot_over_time(
    path: Path, title: str, samples: Mapping[str, Sample], levels: Mapping[str, Sample]
) -> None:
    """A curve for each policy in `samples`, and a level line for each in `levels`."""
    colours = _colours([*samples, *levels])
    with _plot(path, title, "slot", "mean queue so far (jobs)") as axes:
        for policy, sample in samples.items():
            _band(axes, sample.checkpoint_slots, sample.running_means(), policy, colours[policy])
        for policy, sample in levels.items():
            label = f"{policy} (mean of\n{sample.slots:,} slots)"
            axes.axhline(sample.mean_queue, label=label, color=colours[policy], linestyle=":")
        axes.set_xlim(0, max(sample.slots for sample in samples.values()))
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        _scale_queues(axes, [*samples.values(), *levels.values()])


def plot_over_renewal(path: Path, title: str, samples: Mapping[str, Mapping[int, Sample]]) -> None:
    """A curve for each policy, over the powers of 2 that are the probabilities of renewal."""
    colours = _colours(list(samples))
    with _plot(path, title, "log₂ of the probability of renewal", "mean queue (jobs)") as axes:
        for policy, by_exponent in samples.items():
            queues = np.array([sample.each("mean_queue") for sample in by_exponent.values()]).T
            _band(axes, list(by_exponent), queues, policy, colours[policy])
        axes.xaxis.set_major_locator(MultipleLocator(2))
        _scale_queues(axes, [sample for row in samples.values() for sample in row.values()])


def _colours(policies: list[str]) -> dict[str, str]:
    spare = [colour for policy, colour in _COLOURS.items() if policy not in policies]
    others = cycle([*reversed(spare), "#7f3fbf", "#8c564b", "#999999"])
    return {policy: _COLOURS.get(policy) or next(others) for policy in policies}


def _band(
    axes: Axes, xs: Sequence[int], by_seed: NDArray[np.float64], label: str, colour: str
) -> None:
    mean, margin = by_seed.mean(axis=0), margin_of_error(by_seed)
    axes.plot(xs, mean, label=label, color=colour, linestyle="--" if label == "dam-k" else "-")
    # The curves alone set the range: with few seeds a band can reach below 0.
    limits = axes.dataLim.frozen()
    axes.fill_between(xs, mean - margin, mean + margin, color=colour, alpha=0.2, linewidth=0)
    axes.dataLim.set(limits)


def _scale_queues(axes: Axes, samples: list[Sample]) -> None:
    """Logarithmic, if the policies are far apart."""
    least, most = min(s.mean_queue for s in samples), max(s.mean_queue for s in samples)
    if most > 20 * least > 0:
        axes.set_yscale("log")
        axes.set_ylim(least / 3, 2 * max(s.running_means().mean(axis=0).max() for s in samples))
        axes.yaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(FuncFormatter(plot_style.plain_number))


@contextmanager
def _plot(path: Path, title: str, x_label: str, y_label: str) -> Iterator[Axes]:
    with matplotlib.rc_context(plot_style.STYLE):
        figure = Figure(figsize=(6.6, 3.6), dpi=110, layout="constrained")
        axes = figure.add_subplot(title=title, xlabel=x_label, ylabel=y_label)
        yield axes
        labels = [str(line.get_label()) for line in axes.lines]
        axes.legend(axes.lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        with writing_to(path.parent):
            figure.savefig(path)
