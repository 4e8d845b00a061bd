"""Rerun the paper's experiments, draw its seven plots, and say which of its claims held."""

import argparse
from collections.abc import Mapping
from dataclasses import asdict, astuple
from pathlib import Path

from damq import terminal
from damq.commands import shared
from damq.experiments import claims, paper, plots
from damq.experiments.arguments import add_sweep_arguments, seed_count, sweeper_from
from damq.experiments.paper import Line
from damq.experiments.sample import Sample
from damq.experiments.store import writing_to

_HEADER = ("claim", "experiment", "statement", "measured", "verdict")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--quick",
        action="store_true",
        help=f"a first look: {paper.QUICK_SEEDS} seeds, and the slow runs cut short",
    )
    parser.add_argument(
        "--only",
        action="append",
        choices=paper.EXPERIMENTS,
        metavar="NAME",
        help=f"run just this experiment (repeatable): {', '.join(paper.EXPERIMENTS)}",
    )
    parser.add_argument(
        "--seeds", type=seed_count, metavar="COUNT", help=f"runs of each; left out: {paper.SEEDS}"
    )
    add_sweep_arguments(parser, default_out="damq-reproduce")
    shared.add_json_argument(parser)


def run(arguments: argparse.Namespace) -> None:
    experiments = [name for name in paper.EXPERIMENTS if name in (arguments.only or [name])]
    seeds = arguments.seeds or (paper.QUICK_SEEDS if arguments.quick else paper.SEEDS)
    lines = [line for experiment in experiments for line in paper.lines_of(experiment)]
    scenarios = {line: line.scenario(arguments.quick) for line in lines}
    samples = sweeper_from(arguments).sweep("reproduce", scenarios, seeds)

    for experiment in experiments:
        _plot(arguments.out / f"{experiment}.png", experiment, samples, seeds)
    findings = claims.judge(samples)
    with writing_to(arguments.out):
        (arguments.out / "claims.md").write_text(_markdown(findings, seeds), encoding="utf-8")
    if arguments.json:
        for finding in findings:
            shared.print_json(asdict(finding))
    else:
        _show(findings, seeds, arguments.out)


def _plot(path: Path, experiment: str, samples: Mapping[Line, Sample], seeds: int) -> None:
    title = f"{experiment}: mean of {seeds} seeds, with 95% intervals"
    lines = paper.lines_of(experiment)
    if experiment == paper.RENEWAL:
        curves: dict[str, dict[int, Sample]] = {}
        for line in lines:
            curves.setdefault(line.policy, {})[line.renewal_exponent] = samples[line]
        plots.plot_over_renewal(path, title, curves)
    else:
        by_policy = {line.policy: samples[line] for line in lines}
        # Its curve would lie so far down that all the others were squeezed together.
        central = by_policy.pop("maxweight", None)
        remark = f"maxweight: {central.mean_queue:.2f}" if central else ""
        plots.plot_over_time(path, title, by_policy, remark)


def _markdown(findings: list[claims.Finding], seeds: int) -> str:
    rows = [_HEADER, ["---"] * len(_HEADER), *map(astuple, findings)]
    table = "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)
    rules = "".join(f"- **{word}**: {rule}.\n" for word, rule in claims.RULES.items())
    return f"Each figure is a mean over {seeds} seeds.\n\n{rules}\n{table}"


def _show(findings: list[claims.Finding], seeds: int, folder: Path) -> None:
    print(f"The paper's claims, over {seeds} seeds\n")
    terminal.print_table(_HEADER, map(astuple, findings), left_columns=len(_HEADER))
    print(f"\n  The plots are in {folder}, and claims.md there gives each claim's rule.")
    if seeds < paper.SEEDS:
        print(f"  With fewer than {paper.SEEDS} seeds, a verdict near its threshold may be chance.")
