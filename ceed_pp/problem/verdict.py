"""The check of a finished answer, whichever solver found it and however that ended."""

from dataclasses import dataclass, replace
from functools import cached_property

from ceed_pp.errors import warn
from ceed_pp.options import Options
from ceed_pp.problem.evaluator import Evaluator
from ceed_pp.problem.horizon import Answer
from ceed_pp.problem.rules.rule import Finding


@dataclass(frozen=True)
class Verdict:
    answer: Answer
    findings: list[list[Finding]]  # by period

    @cached_property
    def feasible_by_period(self) -> list[bool]:
        """Whether its own limits hold, and every rule."""
        return [
            point.violation == 0 and not any(finding.causes for finding in findings)
            for point, findings in zip(self.answer.points, self.findings, strict=True)
        ]


def verify(answer: Answer, options: Options) -> Verdict:
    """Asks every rule of the answer's horizon."""
    answer = _as_pandapower_models(answer)
    findings: list[list[Finding]] = [[] for _ in answer.points]
    for rule in answer.horizon.rules:
        for finding in rule.check(answer, options):
            findings[finding.period].append(finding)
    return Verdict(answer, findings)


def _as_pandapower_models(answer: Answer) -> Answer:
    """A search changes admittances step by step. The verdict rests on models built afresh."""
    periods, points = list(answer.horizon.periods), list(answer.points)
    is_changed = False
    for period, (problem, point) in enumerate(zip(periods, points, strict=True)):
        if (built := problem.as_pandapower_models(point.state)) is not problem:
            periods[period], is_changed = built, True
            points[period] = Evaluator(built).evaluate_one(point.state, point.voltage)
    if not is_changed:
        return answer
    warn(
        "pandapower models the chosen taps and shunt steps otherwise than the search did. The "
        "result shows pandapower's model, but better steps may exist"
    )
    return Answer(replace(answer.horizon, periods=periods), points)
