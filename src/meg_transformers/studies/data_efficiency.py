"""Word decoding from a pre-trained MEG-XL against training from scratch, by share of the training data."""

from matplotlib.figure import Figure

from meg_transformers.errors import InputError
from meg_transformers.hub.resources import resolve_model
from meg_transformers.models.megxl.configuration_megxl import BACKBONE_SETTINGS
from meg_transformers.reports.style import BASELINE, GENERATED, REAL
from meg_transformers.storage.model_folder import read_settings
from meg_transformers.studies.common.frame import Outcome, Study
from meg_transformers.studies.common.megxl import Plan


def run(study: Study) -> Outcome:
    """Train both at each of `fractions`. `--model` names the pre-trained model; without it, one is trained."""
    plan, fractions = Plan(study), study.setting("fractions", [0.13, 1.0])
    if not all(isinstance(share, int | float) and 0 < share <= 1 for share in fractions):
        raise InputError(f"fractions is a list of shares above 0 and at most 1, such as [0.13, 1]; got {fractions}.")
    pretrained = str(study.model or plan.pretrain("pretrained"))
    config = read_settings(resolve_model(pretrained))
    # From scratch, the transformer has the same size and the same codec, and only its weights are new.
    sizes = {name: value for name, value in config.items() if name in BACKBONE_SETTINGS}
    starts = {"pre-trained": {"pretrained": pretrained}, "scratch": {"codec": pretrained, **sizes}}
    rows = [
        {"start": start, "share": share} | plan.decode(f"{start}-{share:g}", data_fraction=share, **settings)
        for share in sorted(fractions)
        for start, settings in starts.items()
    ]

    def draw(figure: Figure) -> None:
        axis = figure.subplots()
        lines = [
            ("pre-trained", "network", GENERATED, "pre-trained network"),
            ("scratch", "network", REAL, "network from scratch"),
            ("scratch", "linear_decoder", BASELINE, "linear decoder"),
        ]
        for start, column, colour, label in lines:
            points = [(100 * row["share"], row[column]) for row in rows if row["start"] == start]
            axis.plot(*zip(*points, strict=True), "o-", color=colour, label=label)
        axis.axhline(rows[0]["chance"], color="black", linestyle=":", label="chance")
        axis.set(xlabel="Share of the training data (%)", ylabel="Balanced top-10 accuracy", ylim=(0, 1), xlim=(0, 103))
        axis.legend(frameon=False)

    caption = (
        "Balanced top-10 accuracy over the 50 most frequent words, on held-out words; one run each. The figure shows "
        "the networks alone; the table's accuracy includes a model's linear path."
    )
    return Outcome(rows, draw, caption + plan.caveat)
