import importlib
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, echo

from meg_transformers.cli import options
from meg_transformers.errors import InputError, unknown_name
from meg_transformers.storage import Output

# Found by their files, since importing the models would load torch.
_MODELS = sorted(path.parent.name for path in Path(__file__).parents[2].glob("models/*/convert_*.py"))


def convert(
    name: Annotated[str, Argument(help=f"The model: {', '.join(_MODELS)}.")],
    checkpoint: Annotated[Path, Argument(help="The authors' checkpoint file.")],
    output: options.OutputFolder,
    backbone: Annotated[Path | None, Option(help="For a MEG-XL probe: the pre-trained checkpoint under it.")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Turn the authors' checkpoint into a model folder. No code in the file is run."""
    if name not in _MODELS:
        raise unknown_name("model", name, _MODELS)
    if backbone is not None and name != "megxl":
        raise InputError("Only a probe of MEG-XL takes --backbone. Leave it out.")
    from meg_transformers.hub.cards import MODEL_WITH_CARD

    with Output(output, MODEL_WITH_CARD, overwrite, [checkpoint.expanduser()]).writing() as folder:
        importlib.import_module(f"meg_transformers.models.{name}.convert_{name}").convert(
            checkpoint, folder, *[backbone] * bool(backbone)
        )
    echo(f"Saved the model in {output}.")
