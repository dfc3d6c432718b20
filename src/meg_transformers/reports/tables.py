"""How a result shows in a notebook and at a prompt: a few sentences, and a short table."""

import html
from collections.abc import Iterable
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from meg_transformers.metrics.scores import Score
from meg_transformers.outputs import jsonable
from meg_transformers.reports.score_figures import draw_scores, score_text
from meg_transformers.reports.style import ShownFigure


class Tabular:
    """A result that shows as its `_sentences` above its `_table`."""

    def _sentences(self) -> list[str]:
        raise NotImplementedError

    def _table(self) -> pd.DataFrame:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join([*self._sentences(), *([table.to_string()] if len(table := self._table()) else [])])

    def _repr_html_(self) -> str:
        sentences = "".join(f"<p>{html.escape(each)}</p>" for each in self._sentences())
        # Without this class, MathJax would set a user's "$...$" as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{sentences}{self._table().to_html()}</div>'


class Metrics(Tabular, dict[str, dict[str, Any]]):
    """What `evaluate` and `compare` return: a dict of each check by its name, which shows as a table.

    Each entry has a `value`, `interval`, `ceiling`, `floor` and `verdict`; or the value `None` and a `reason`.

    Attributes:
        conclusions: The sentences that sum it up.
    """

    conclusions: tuple[str, ...] = ()

    @classmethod
    def of(cls, scores: Iterable[Score], conclusions: Iterable[str]) -> "Metrics":
        """Turn a report's rows into plain values."""
        metrics = cls({score.name: jsonable(score.to_dict()) for score in scores})
        metrics.conclusions = tuple(conclusions)
        return metrics

    def _measured(self) -> list[Score]:
        return [Score(name, **row) for name, row in self.items() if row["value"] is not None]

    def _sentences(self) -> list[str]:
        left_out = [name for name, row in self.items() if row["value"] is None]
        return [*self.conclusions, *[f"Left out, each with its reason: {', '.join(left_out)}."] * bool(left_out)]

    def _table(self) -> pd.DataFrame:
        rows = {
            x.name: [*(score_text(number, x) for number in (x.value, x.ceiling, x.floor)), x.finding or "–"]
            for x in self._measured()
        }
        table = pd.DataFrame.from_dict(rows, "index", columns=["value", "ceiling", "floor", "verdict"])
        return table.loc[:, (table != "–").any()]

    def plot(self) -> Figure:
        """Return a figure of each score with its interval, between its floor and its ceiling."""
        figure = ShownFigure((9, 0.7 + 0.36 * len(scores := self._measured())))
        draw_scores(figure, scores)
        return figure
