"""Convert the authors' MEG-XL checkpoints: pre-trained, fine-tuned on words, or probed."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from huggingface_hub.errors import StrictDataclassError
from torch import Tensor

from meg_transformers.errors import InputError
from meg_transformers.models.biocodec import convert_biocodec
from meg_transformers.models.checkpoints import find_weights, load_strictly, read_checkpoint, save_converted, shape_of
from meg_transformers.models.megxl import CHECKPOINTS
from meg_transformers.models.megxl.configuration_megxl import MEGXLConfig
from meg_transformers.models.megxl.feature_extraction_megxl import MEGXLFeatureExtractor
from meg_transformers.models.megxl.modeling_megxl import MEGXLForPreTraining, MEGXLPreTrainedModel
from meg_transformers.models.megxl.modeling_words import MEGXLForLinearProbing, MEGXLForWordDecoding
from meg_transformers.storage import StrPath
from meg_transformers.storage.records import WeightSource

# From our names to the authors'.
THEIR_NAMES = {
    r"^megxl\.": "",
    r"^codec\.": "tokenizer.",
    r"^layers\.": "criss_cross_transformer.layers.",
    r"\.feed_forward\.": ".ff.layer.",
    r"^token_embedding\.projector\.": "rvq_projector.",
    r"^token_embedding\.mask_token": "mask_token",
    r"^sensor_embedding\.(\w+)\.frequencies": r"\1_fourier_emb.B",
    r"^sensor_embedding\.(\w+)\.projector\.": r"\1_projector.",
    r"^sensor_embedding\.kind\.": "sensor_type_layer.",
} | convert_biocodec.THEIR_NAMES
_ROTARY_CACHE = re.compile(r"time_attn\.rope_embedding_layer\.(freqs|rotate)$")
_CONTEXT_SECONDS = 150
# Our settings, and where the configuration of a fine-tuning run states them.
_INPUT_SETTINGS = {
    "segment_seconds": ("data", "subsegment_duration"),
    "word_lead_seconds": ("data", "window_onset_offset"),
    "words_per_input": ("data", "words_per_segment"),
    "l_freq": ("data", "l_freq"),
    "h_freq": ("data", "h_freq"),
    "sampling_rate": ("data", "target_sfreq"),
}
_TEXT_SETTINGS = {"text_layer": ("t5", "layer"), "text_model": ("t5", "model_name")}


def convert(
    checkpoint: StrPath, folder: Path, backbone: StrPath | None = None, source: WeightSource | None = None
) -> None:
    """Fill a new model folder from the authors' file. A fine-tuned file names neither its channels nor its words.

    A probe's file holds its head alone, and needs the pre-trained checkpoint as `backbone`.
    """
    content = read_checkpoint(checkpoint)
    model, preset = _model_of(content, Path(checkpoint), backbone), "megxl"
    settings = _stated(content, _INPUT_SETTINGS)
    if isinstance(model, MEGXLForWordDecoding):
        settings |= {"word_head": model.config.word_head, "padded_channels": model.config.num_channels}
        preset = "megxl-words"
    if "word_lead_seconds" in settings:
        settings["word_lead_seconds"] = 0.0 - settings["word_lead_seconds"]  # theirs is the window's start
    extractor = MEGXLFeatureExtractor(**settings, channel_type="meg", authors_preprocessing=True)
    save_converted(model, extractor, folder, source or CHECKPOINTS.source_of(checkpoint), preset)


def load_original(checkpoint: StrPath, backbone: StrPath | None = None) -> MEGXLPreTrainedModel:
    """Build the model that a checkpoint holds, with its head."""
    return _model_of(read_checkpoint(checkpoint), Path(checkpoint), backbone)


def _stated(content: Mapping[str, Any], names: Mapping[str, tuple[str, str]]) -> dict[str, Any]:
    """Return, under our names, those of the settings that a run's file states."""
    config = content["config"] if isinstance(content.get("config"), Mapping) else {}
    return {ours: config[part][key] for ours, (part, key) in names.items() if key in (config.get(part) or {})}


def _backbone_of(content: Mapping[str, Any], file: Path, given: StrPath | None) -> dict[str, Any]:
    """Read the pre-trained checkpoint of a probe: the one given, or that of its name beside the probe's file."""
    name = Path(str(_stated(content, {"path": ("model", "criss_cross_checkpoint")}).get("path"))).name
    candidate = file.expanduser().with_name(name) if given is None else Path(given)
    if given is None and not candidate.is_file():
        raise InputError(
            f"{file.name} holds a linear probe without its backbone. Give the pre-trained checkpoint that it was "
            f"fitted on{f' ({name})' * (name != 'None')}: --backbone FILE."
        )
    return read_checkpoint(candidate)


def _model_of(content: Mapping[str, Any], file: Path, backbone: StrPath | None) -> MEGXLPreTrainedModel:
    alone = "linear_probe_state_dict" in content and "criss_cross_state_dict" not in content
    if backbone is not None and not alone:
        raise InputError(f"{file.name} holds its own backbone. Leave --backbone out.")
    source = _backbone_of(content, file, backbone) if alone else content
    weights = find_weights(source, ["state_dict", "criss_cross_state_dict"], "MEG-XL")
    weights = {key: value for key, value in weights.items() if not _ROTARY_CACHE.search(key)}
    settings = _settings(weights, source.get("hyper_parameters") or {})
    pretrained = MEGXLForPreTraining(_config(settings))
    _load_backbone(pretrained, weights)
    if "state_dict" in content:
        return pretrained.eval()

    head = find_weights(content, ["word_mlp_state_dict", "linear_probe_state_dict"], "fine-tuned MEG-XL")
    probe = "word_mlp_state_dict" not in content
    if any(key.startswith("subject_") for key in head):
        raise InputError("This word head is conditioned on the subject, which ours cannot be. Train one without that.")
    window = {"segment_seconds": 3.0, "sampling_rate": 50.0} | _stated(content, _INPUT_SETTINGS)
    settings |= _stated(content, _TEXT_SETTINGS) | {
        "word_samples": round(window["segment_seconds"] * window["sampling_rate"])
    }
    if "/" not in settings.get("text_model", "/"):
        settings["text_model"] = f"google-t5/{settings['text_model']}"
    width, inputs = shape_of(head, "linear.weight" if probe else "mlp.0.weight", 2)
    settings["num_channels"] = max(1, inputs // pretrained.config.hidden_size)
    if probe:
        model: MEGXLForWordDecoding = MEGXLForLinearProbing(_config(settings | {"word_vector_size": width}))
    else:
        sizes = {"head_hidden_size": width, "word_vector_size": shape_of(head, "mlp.4.weight", 2)[0]}
        model = MEGXLForWordDecoding(_config(settings | sizes))
    model.megxl.load_state_dict(pretrained.megxl.state_dict())
    load_strictly(model.head.state_dict(), head, {r"^mlp\.": "linear."} if probe else {})
    return model.eval()


def _load_backbone(model: MEGXLForPreTraining, weights: Mapping[str, Tensor]) -> None:
    """Load the authors' weights into the transformer and its codec. Their codebooks, one a level, form one stack."""
    tensors = model.state_dict()
    levels = tensors.pop("megxl.token_embedding.codebooks")
    tensors |= {f"biocodec_embedding_{level}": rows for level, rows in enumerate(levels)}
    load_strictly(tensors, weights, THEIR_NAMES)


def _settings(weights: Mapping[str, Tensor], stated: Mapping[str, Any]) -> dict[str, Any]:
    """Read the architecture from the hyperparameters, and from the tensors where a file states none."""
    stated = dict(stated if isinstance(stated, Mapping) else vars(stated))
    layers = {key.split(".")[2] for key in weights if key.startswith("criss_cross_transformer.layers.")}
    seconds, rate = float(stated.get("mask_duration", 3.0)), float(stated.get("sampling_rate", 50))
    if rate != 50:
        raise InputError(f"This checkpoint was trained at {rate:g} Hz. Only those trained at 50 Hz can be converted.")
    codec = convert_biocodec.codec_config(weights, "tokenizer.")
    if stated.get("vocab_size", codec.codebook_size) != codec.codebook_size:
        raise InputError(
            f"The checkpoint states vocab_size {stated['vocab_size']}, but its codec has {codec.codebook_size} codes. "
            "Use the original file."
        )
    return {
        "codec_config": codec,
        "hidden_size": int(stated.get("latent_dim") or shape_of(weights, "mask_token", 1)[0]),
        "num_hidden_layers": int(stated.get("num_layers", len(layers))),
        "num_attention_heads": int(stated.get("num_heads", 8)),
        "fourier_size": int(stated.get("fourier_pos_dim") or shape_of(weights, "position_projector.weight", 2)[1]),
        "intermediate_size": shape_of(weights, "criss_cross_transformer.layers.0.ff.layer.0.bias", 1)[0],
        "mask_block_samples": round(seconds * rate),
        "mask_fraction": min(1.0, int(stated.get("num_subsegments_to_mask", 20)) * seconds / _CONTEXT_SECONDS),
    }


def _config(settings: dict[str, Any]) -> MEGXLConfig:
    try:
        return MEGXLConfig(**settings)
    except StrictDataclassError as error:
        raise InputError(f"The checkpoint describes no possible MEG-XL: {error.__cause__}") from error
