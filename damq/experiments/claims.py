"""The paper's claims, each turned into a rule that the results pass or fail.

The paper argues from its plots, so the thresholds are this project's own.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from damq.experiments.paper import DAM, LEARNERS, POLICIES, RENEWAL, RENEWAL_EXPONENTS, Line
from damq.experiments.sample import Sample

CLOSE_FACTOR = 1.5
FAR_FACTOR = 100
BLOW_UP_FACTOR = 2
STABLE_GROWTH = 1.2

RULES = {
    "close, flat": f"the mean queues are within a factor of {CLOSE_FACTOR}",
    "faster": "the mean queue over the whole run is lower",
    "far above": f"the mean queue is at least {FAR_FACTOR} times as long",
    "ends shorter": "the mean queue in the run's last tenth is lower",
    "stable": f"growth, the mean queue in the last quarter over that in the third, is at most "
    f"{STABLE_GROWTH} (a level queue gives 1, and steady growth from empty 1.4)",
    "blows up": f"the mean queue is at least {BLOW_UP_FACTOR} times as long when renewal is "
    "certain as when it is rarest",
}

Verdict = Literal["held", "did not hold", "too short to judge"]
Rule = Callable[..., tuple[bool, str]]
"""From a sample for each of the claim's lines to whether it held, and the figures that say so."""


@dataclass(frozen=True)
class Finding:
    claim: int
    experiment: str
    statement: str
    measured: str
    verdict: Verdict


def judge(samples: Mapping[Line, Sample]) -> list[Finding]:
    """A finding for each claim whose experiment has run."""
    findings = []
    for number, statement, rule, lines in _claims():
        if not all(line in samples for line in lines):
            continue
        held, measured = rule(*(samples[line] for line in lines))
        verdict: Verdict = "held" if held else "did not hold"
        if any(line.policy != "maxweight" and samples[line].slots < line.slots() for line in lines):
            measured, verdict = "", "too short to judge"
        findings.append(Finding(number, lines[0].experiment, statement, measured, verdict))
    return findings


def _claims() -> Iterator[tuple[int, str, Rule, list[Line]]]:
    def on(experiment: str, *policies: str) -> list[Line]:
        return [Line(experiment, policy) for policy in policies]

    instances = [name for name, policies in POLICIES.items() if "maxweight" in policies]
    for name in instances:
        yield 1, "dam-ucb is close to dam-k", _close, on(name, "dam-ucb", "dam-k")
    for name in instances:
        yield 1, "dam-ucb converges faster than dam-fe", _faster, on(name, *LEARNERS)
    for name in instances:
        yield 1, "DAM is far above maxweight", _far_above, on(name, "maxweight", *DAM)

    yield 2, "adequa ends shorter than DAM", _ends_shorter, on("hard4", "adequa", *DAM)
    for policy in LEARNERS:
        yield 2, f"{policy} learns faster than adequa", _faster, on("wide8", policy, "adequa")

    for name in ("shifting3", "asymmetric4"):
        for policy in POLICIES[name]:
            if policy in LEARNERS:
                yield 3, f"{policy} is stable", _stable, on(name, policy)
            elif policy not in ("dam-k", "maxweight"):
                yield 3, f"{policy} is not stable", _unstable, on(name, policy)

    yield 4, "dam-fe is not stable", _unstable, on("churn2", "dam-fe")
    yield 4, "dam-ucb is stable", _stable, on("churn2", "dam-ucb")
    ends = [Line(RENEWAL, "dam-fe", RENEWAL_EXPONENTS[index]) for index in (-1, 0)]
    yield 4, "dam-fe blows up", _blows_up, ends
    yield 4, "dam-ucb stays flat", _flat, [Line(RENEWAL, "dam-ucb", e) for e in RENEWAL_EXPONENTS]


def _against(first: float, second: float) -> str:
    return f"{first:,.0f} against {second:,.0f}"


def _close(one: Sample, other: Sample) -> tuple[bool, str]:
    ratio = one.mean_queue / other.mean_queue
    return 1 / CLOSE_FACTOR <= ratio <= CLOSE_FACTOR, f"{ratio:.2f} times"


def _faster(one: Sample, other: Sample) -> tuple[bool, str]:
    return one.mean_queue < other.mean_queue, _against(one.mean_queue, other.mean_queue)


def _far_above(base: Sample, *others: Sample) -> tuple[bool, str]:
    ratio = min(other.mean_queue for other in others) / base.mean_queue
    return ratio >= FAR_FACTOR, f"at least {ratio:,.0f} times"


def _ends_shorter(*samples: Sample) -> tuple[bool, str]:
    own, *others = (sample.mean_queue_between(0.9, 1) for sample in samples)
    return own < min(others), f"{_against(own, min(others))} or more"


def _stable(sample: Sample) -> tuple[bool, str]:
    last = sample.mean_queue_between(0.75, 1)
    growth = last / sample.mean_queue_between(0.5, 0.75)
    measured = f"growth {growth:.2f}, to {last:,.0f}"
    if abandoned := sample.share_of_jobs("abandoned"):
        measured += f"; {abandoned:.0%} of jobs abandoned"
    return growth <= STABLE_GROWTH, measured


def _unstable(sample: Sample) -> tuple[bool, str]:
    stable, measured = _stable(sample)
    return not stable, measured


def _blows_up(certain: Sample, rarest: Sample) -> tuple[bool, str]:
    held = certain.mean_queue >= BLOW_UP_FACTOR * rarest.mean_queue
    return held, _against(certain.mean_queue, rarest.mean_queue)


def _flat(*samples: Sample) -> tuple[bool, str]:
    least, *_, most = sorted(sample.mean_queue for sample in samples)
    abandoned = max(sample.share_of_jobs("abandoned") for sample in samples)
    measured = f"{least:,.0f} to {most:,.0f}; up to {abandoned:.0%} of jobs abandoned"
    return most <= CLOSE_FACTOR * least, measured
