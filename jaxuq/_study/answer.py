"""The probability that a study's requirements fail, and whether that is allowed."""

import dataclasses
import functools
import textwrap
from typing import Any, NamedTuple

from scipy.special import ndtri

from .._assess.analysis import analyse
from .._assess.result import Assessment, assessment
from .._assess.shares import describe_budget
from .._runs.ladders import Meshes
from .._surrogates.process.surface import ProcessSurface
from .evidence import Evidence
from .limits import Limits
from .question import question

WIDTH = 88


def distrust(evidence: Evidence, confirmed: bool, verdict: str) -> str:
    """Why an answer is not trusted, for `--strict`."""
    if confirmed and evidence.run_table.sound:
        return (
            "mesh error is not covered. That takes three values of each size in [mesh]."
        )
    return f"the answer is not trusted. {verdict}"


def reliability_index(result: Assessment) -> str:
    """β, or if no failure was found, the least that it can be."""
    if result.value == 0 and (upper := float(result.interval[1])) > 0:
        return f"above {-ndtri(upper):.2f}"
    return f"{result.beta:.2f}"


class Outcome(NamedTuple):
    """One requirement and its answer.

    Attributes:
        decision: "meets", "fails" or "undecided", or None if it has no `allowed`.
    """

    limits: Limits
    result: Assessment
    trusted: bool
    decision: str | None

    @property
    def span(self) -> str:
        lower, upper = self.result.interval
        return f"{lower:.3g} to {upper:.3g}"

    @property
    def reason(self) -> str:
        """Why it is decided as it is."""
        (lower, upper), allowed = self.result.interval, self.limits.allowed or 0
        side = (
            "within" if upper <= allowed else "above" if lower > allowed else "across"
        )
        unproven = self.decision == "undecided" and side != "across"
        return (
            f"its interval, {self.span}, lies {side} the allowed {allowed:g}"
            + ", but the runs do not yet prove that" * unproven
        )


@dataclasses.dataclass(frozen=True)
class Answer:
    """An assessment, with the runs that it lacks taken into its verdict."""

    evidence: Evidence
    result: Assessment

    @classmethod
    def of(cls, evidence: Evidence) -> "Answer":
        """Assess the finished runs."""
        asked = question(evidence)
        with evidence.analysing():
            runs = asked.checked_runs(evidence.runs.finite())
            return cls(evidence, assessment(analyse(asked, runs)))

    @property
    def trusted(self) -> bool:
        return self.result.trusted and self.evidence.run_table.sound

    @functools.cached_property
    def verdict(self) -> str:
        return self._worded(self.result)

    @property
    def surfaces(self) -> dict[str, ProcessSurface]:
        """The fitted surface of each output."""
        return {each.limits.output: each.result.surrogate for each in self.outcomes}

    @property
    def outcomes(self) -> list[Outcome]:
        study, table = self.evidence.study, self.evidence.run_table
        outcomes = []
        for limits, own in zip(
            study.requirements, self.result.requirements, strict=True
        ):
            decision = None if limits.allowed is None else own.decide(limits.allowed)
            # A run may have failed for being near failure. A conflict errs either way.
            if (decision == "meets" and not table.sound) or (
                decision and table.conflict
            ):
                decision = "undecided"
            outcomes.append(Outcome(limits, own, own.trusted and table.sound, decision))
        return outcomes

    @property
    def event(self) -> str:
        """What counts as failure, such as "f3 < 16000 Hz"."""
        first, *others = self.evidence.study.requirements
        return "any requirement fails" if others else first.event

    @property
    def covered(self) -> bool:
        """Whether the runs refine every size, and there is one."""
        return Meshes.of(self.result.surrogate.runs).covered

    @property
    def objections(self) -> list[str]:
        """Each reason why `--strict` is not met."""
        verbs = {"fails": "fails", "undecided": "is undecided"}
        reasons = [
            f"the requirement on {each.limits.name} {verbs[each.decision]}: {each.reason}."
            for each in self.outcomes
            if each.decision in verbs
        ]
        if not self.trusted:
            reasons.append(distrust(self.evidence, self.result.confirmed, self.verdict))
        return reasons

    def fields(self) -> dict[str, Any]:
        """The result for `--json`. With one requirement, its limits are at the top too."""
        stated = [
            {"output": each.limits.output, **each.limits.stated()}
            for each in self.outcomes
        ]
        requirements = [
            {"name": each.limits.name, **own, **self._figures(each.result)}
            | {"allowed": each.limits.allowed, "decision": each.decision}
            for each, own in zip(self.outcomes, stated, strict=True)
        ]
        return (
            self._figures(self.result)
            | (stated[0] if len(stated) == 1 else dict.fromkeys(stated[0]))
            | {"requirements": requirements}
            | self.evidence.fields()
        )

    def _figures(self, result: Assessment) -> dict[str, Any]:
        sound = self.evidence.run_table.sound
        return {
            "value": result.value,
            "interval": result.interval,
            "beta": result.beta,
            "budget": dict(result.budget),
            "verdict": self._worded(result),
            "trusted": result.trusted and sound,
            "confirmed": result.confirmed and sound,
            "failure_point": result.failure_point,
        }

    def _worded(self, result: Assessment) -> str:
        return self.evidence.worded(result.verdict, list(self.surfaces.values()))

    def __str__(self) -> str:
        result, outcomes = self.result, self.outcomes
        lower, upper = result.interval
        lines = [
            f"P({self.event}) = {result.value:.3g}",
            f"{100 * result.confidence:g}% interval: {lower:.3g} to {upper:.3g}",
            f"Error budget: {describe_budget(result.budget, Meshes.of(result.surrogate.runs))}",
        ]
        for each in outcomes:
            limits, own, words = each.limits, each.result, []
            if len(outcomes) > 1:
                title = f"{limits.title}: " if limits.title else ""
                words.append(
                    f"  {title}P({limits.event}) = {own.value:.3g} ({each.span})"
                )
                words += ["not trusted on its own"] * (
                    self.trusted and not each.trusted
                )
            if each.decision:
                words.append(f"{'beta' if words else 'Beta'} {reliability_index(own)}")
                words.append(f"allowed {limits.allowed:g}: {each.decision}")
                words += ["for the solver as it was run"] * (not self.covered)
            lines += [", ".join(words)] * bool(words)
        return "\n".join([*lines, textwrap.fill(self.verdict, WIDTH)])
