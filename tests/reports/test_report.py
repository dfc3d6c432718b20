import datetime
import json

import numpy as np
import pytest
from browser import open_report

from meg_transformers.errors import InputError
from meg_transformers.metrics.scores import Score, left_out
from meg_transformers.reports.report import Panel, Report, report_output
from meg_transformers.reports.style import as_plain_text, subplots

LABEL = "<b id=marked>R&D</b> $\\oops$"


def draw():
    figure, axes = subplots(1, 1, 2)
    axes[0, 0].set_title(as_plain_text(LABEL))
    return figure


@pytest.fixture
def report():
    scores = [Score("a", LABEL, LABEL, np.float32(0.5), floor=0.2, verdict="matches"), left_out("b", "B", LABEL)]
    return Report(LABEL, scores, [LABEL], [Panel(LABEL, LABEL, draw)], {"curve": np.array([1, np.nan])})


def test_labels_stay_text_in_the_browser(report, tmp_path):
    path = report.write(report_output(tmp_path / "out"))
    assert datetime.date.today().isoformat() not in path.read_text()
    with open_report(path) as page:
        assert page.locator("#marked").count() == 0
        assert LABEL in page.locator("table.scores").inner_text()
        assert page.locator("figure img").count() == 1


def test_metrics_file_is_strict_json_and_is_not_replaced_unasked(report, tmp_path):
    report.write(report_output(tmp_path / "out"))
    content = json.loads((tmp_path / "out" / "metrics.json").read_text(), parse_constant=pytest.fail)
    assert content["format_version"] == 1
    assert content["metrics"]["a"]["value"] == 0.5 and content["metrics"]["b"]["value"] is None
    assert content["details"] == {"curve": [1, None]}
    with pytest.raises(InputError, match="overwrite"):
        report.write(report_output(tmp_path / "out"))
