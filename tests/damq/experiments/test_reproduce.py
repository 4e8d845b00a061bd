import json

import pytest

from damq.experiments import paper
from damq.experiments.claims import judge
from damq.experiments.paper import Line
from damq.experiments.plots import plot_over_time
from damq.experiments.sample import Sample
from damq.experiments.trial import Result


def sample(start, end, slots=1_000_000):
    """Two alike runs whose queue goes from `start` to `end` in a straight line."""
    checkpoints = list(range(slots // 20, slots + 1, slots // 20))
    areas = [slot * (start + (end - start) * slot / slots / 2) for slot in checkpoints]
    return Sample([Result(1, (start + end) / 2, 0, 10, 9, 0, "", checkpoints, areas)] * 2)


def verdict(statement, samples):
    (finding,) = (finding for finding in judge(samples) if finding.statement == statement)
    return finding.verdict


def dam(queue):
    return dict.fromkeys(paper.DAM, (queue, queue))


@pytest.mark.parametrize(
    ("experiment", "statement", "fixed", "policy", "holds", "fails"),
    [
        ("hard4", "dam-ucb is close to dam-k", dam(100), "dam-ucb", (149, 149), (151, 151)),
        ("hard4", "dam-ucb is close to dam-k", dam(100), "dam-ucb", (67, 67), (66, 66)),
        ("hard4", "dam-ucb converges faster than dam-fe", dam(100), "dam-fe", (150, 60), (0, 190)),
        ("hard4", "DAM is far above maxweight", dam(1000), "maxweight", (9, 9), (11, 11)),
        ("hard4", "adequa ends shorter than DAM", dam(100), "adequa", (900, 0), (0, 110)),
        ("wide8", "dam-fe learns faster than adequa", dam(100), "adequa", (0, 210), (0, 190)),
        ("shifting3", "dam-fe is stable", {}, "dam-fe", (90, 100), (0, 100)),
        ("shifting3", "exp3p1 is not stable", {}, "exp3p1", (0, 100), (90, 100)),
    ],
)
def test_a_claim_can_hold_and_can_fail(experiment, statement, fixed, policy, holds, fails):
    for queue, expected in ((holds, "held"), (fails, "did not hold")):
        queues = fixed | {policy: queue}
        samples = {Line(experiment, name): sample(*ends) for name, ends in queues.items()}
        assert verdict(statement, samples) == expected


@pytest.mark.parametrize(
    ("certain", "expected"), [(140, ["did not hold", "held"]), (210, ["held", "did not hold"])]
)
def test_the_renewal_claims_can_hold_and_can_fail(certain, expected):
    samples = {
        line: sample(100, 100) if line.renewal_exponent else sample(certain, certain)
        for line in paper.lines_of(paper.RENEWAL)
    }
    assert [finding.verdict for finding in judge(samples)] == expected


def test_a_run_that_was_cut_short_settles_nothing():
    samples = {Line("shifting3", "exp3p1"): sample(0, 100, slots=100_000)}
    assert verdict("exp3p1 is not stable", samples) == "too short to judge"


def test_the_curves_are_the_queue_and_its_mean_so_far():
    rising = sample(0, 200)
    assert rising.stretch_means()[0, [0, 1, -1]] == pytest.approx([5, 15, 195])
    assert rising.running_means()[0, [0, 1, -1]] == pytest.approx([5, 10, 100])


def test_a_plot_takes_any_name_as_text_and_an_empty_queue(tmp_path):
    samples = {"_mine:$\\nonsense{$": sample(0, 0), "dam-k": sample(0, 5)}
    plot_over_time(tmp_path / "plot.png", "$\\nonsense{$", samples)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_one_experiment_gives_its_plot_and_its_claims(bench):
    command = ["damq", "reproduce", "--quick", "--only", "churn2", "--workers", "1", "--json"]
    findings = [json.loads(line) for line in bench.output_of(bench.start(*command)).splitlines()]
    assert [(finding["statement"], finding["verdict"]) for finding in findings] == [
        ("dam-fe is not stable", "held"),
        ("dam-ucb is stable", "held"),
    ]
    assert "36% of jobs abandoned" in findings[1]["measured"]  # all of the second agent's
    out = bench.folder / "damq-reproduce"
    assert findings[1]["measured"] in (out / "claims.md").read_text()
    assert [plot.name for plot in out.glob("*.png")] == ["churn2.png"]


@pytest.mark.full
@pytest.mark.timeout(900)
def test_the_quick_run_gives_all_seven_plots_and_all_four_claims(bench):
    output = bench.output_of(bench.start("damq", "reproduce", "--quick", "--json"))
    assert {json.loads(line)["claim"] for line in output.splitlines()} == {1, 2, 3, 4}
    assert len(list(bench.folder.glob("damq-reproduce/*.png"))) == 7
