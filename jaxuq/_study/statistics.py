"""The statistics of the outputs of a study that has no `[failure]`."""

import dataclasses
import functools
import textwrap
from typing import Any

import numpy as np

from .._assess.assess_output import OutputAssessment, assess_output
from .._assess.requirements import MOST_OUTPUTS
from .._assess.statistics import Statistic
from .._errors import require
from .._surrogates.process.surface import ProcessSurface
from .answer import WIDTH, distrust
from .evidence import Evidence

LEVELS = (0.01, 0.05, 0.5, 0.95, 0.99)
_FIGURES = (
    "input_uncertainty",
    "numerical_uncertainty",
    "surrogate_uncertainty",
    "mesh_bias",
)


@dataclasses.dataclass(frozen=True)
class Statistics:
    """An assessment of each output, with the runs that it lacks taken into its verdict."""

    evidence: Evidence
    results: dict[str, OutputAssessment]

    @classmethod
    def of(cls, evidence: Evidence) -> "Statistics":
        """Assess the finished runs."""
        runs, inputs = evidence.runs.finite(), evidence.study.inputs()
        require(
            len(evidence.outputs) <= MOST_OUTPUTS,
            f"There are {len(evidence.outputs)} outputs, and the limit is {MOST_OUTPUTS}. "
            "Name those to assess in solver.outputs.",
        )
        with evidence.analysing():
            results = {
                name: assess_output(runs.output(i), inputs, **evidence.settings)
                for i, name in enumerate(evidence.outputs)
            }
        return cls(evidence, results)

    @property
    def trusted(self) -> bool:
        return all(map(self.trusts, self.results))

    def trusts(self, output: str) -> bool:
        return self.results[output].trusted and self.evidence.run_table.sound

    @functools.cached_property
    def verdicts(self) -> dict[str, str]:
        """The verdict on each output."""
        return {
            name: self.evidence.worded(each.verdict, [each.surrogate]).replace(
                "this probability is too low", "these statistics are biased"
            )
            for name, each in self.results.items()
        }

    @property
    def verdict(self) -> str:
        """The verdict on all: where they differ, those on the least trusted come first."""
        concerned: dict[str, list[str]] = {}
        for name in sorted(self.results, key=lambda name: self.results[name].confirmed):
            concerned.setdefault(self.verdicts[name], []).append(name)
        if len(concerned) == 1:
            return next(iter(concerned))
        return " ".join(
            text.replace(":", f" (for {', '.join(names)}):", 1)
            for text, names in concerned.items()
        )

    @property
    def surfaces(self) -> dict[str, ProcessSurface]:
        return {name: each.surrogate for name, each in self.results.items()}

    @property
    def objections(self) -> list[str]:
        """Each reason why `--strict` is not met."""
        confirmed = all(each.confirmed for each in self.results.values())
        return (
            [] if self.trusted else [distrust(self.evidence, confirmed, self.verdict)]
        )

    @functools.cached_property
    def rows(self) -> dict[str, dict[str, Statistic]]:
        """For each output, its statistics by title: the mean, the spread and the quantiles."""
        return {
            name: {"mean": each.mean, "standard deviation": each.std}
            | {f"{100 * q:g}% quantile": each.quantile(q) for q in LEVELS}
            for name, each in self.results.items()
        }

    def fields(self) -> dict[str, Any]:
        """The result for `--json`. A lone output's figures are at the top too."""
        sound, outputs = self.evidence.run_table.sound, {}
        for name, each in self.results.items():
            mean, std, *quantiles = (
                {
                    "value": one.value,
                    "interval": one.interval,
                    "budget": dict(one.budget),
                }
                for one in self.rows[name].values()
            )
            outputs[name] = {
                "mean": mean,
                "std": std,
                "quantiles": dict(zip(map(str, LEVELS), quantiles, strict=True)),
                **{figure: getattr(each, figure) for figure in _FIGURES},
                "verdict": self.verdicts[name],
                "trusted": self.trusts(name),
                "confirmed": each.confirmed and sound,
            }
        first, *others = outputs.values()
        whole = {
            "verdict": self.verdict,
            "trusted": self.trusted,
            "confirmed": all(each["confirmed"] for each in outputs.values()),
            "outputs": outputs,
            "requirements": [],
        }
        return ({} if others else first) | whole | self.evidence.fields()

    def __str__(self) -> str:
        study, lines = self.evidence.study, []
        level = f"{100 * study.document.analysis.confidence:g}% interval"
        for name, each in self.results.items():
            lines.append(f"{study.label(name):22}{'value':>12}  {level}")
            for title, one in self.rows[name].items():
                lower, upper = one.interval
                lines.append(
                    f"  {title:20}{one.value:12.5g}  {lower:.5g} to {upper:.5g}"
                )
            numerical = float(each.numerical_uncertainty)
            lines.append(
                f"  Standard uncertainties: input {each.input_uncertainty:.3g}, numerical "
                f"{'not covered' if np.isnan(numerical) else format(numerical, '.3g')}, "
                f"surrogate {each.surrogate_uncertainty:.3g}"
            )
        return "\n".join([*lines, textwrap.fill(self.verdict, WIDTH)])
