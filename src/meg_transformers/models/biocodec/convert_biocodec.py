"""Convert the authors' BioCodec checkpoint."""

from collections.abc import Mapping
from pathlib import Path

from torch import Tensor

from meg_transformers.models.biocodec.configuration_biocodec import BioCodecConfig
from meg_transformers.models.biocodec.feature_extraction_biocodec import BioCodecFeatureExtractor
from meg_transformers.models.biocodec.modeling_biocodec import BioCodecModel
from meg_transformers.models.checkpoints import find_weights, load_strictly, read_checkpoint, save_converted, shape_of
from meg_transformers.storage import StrPath
from meg_transformers.storage.ownership import file_digest
from meg_transformers.storage.records import WeightSource

_HOLDER = "2026 Kleanthis Avramidis"
# From our names to the authors'. Layers 3, 7 and 11 of their decoder are the transposed convolutions.
THEIR_NAMES = {
    r"\b(encoder|decoder)\.layers\.": r"\1.model.",
    r"\b(decoder\.model\.(?:3|7|11))\.conv\.": r"\1.convtr.convtr.",
    r"\.conv\.": ".conv.conv.",
    r"\bquantizer\.(project_in|project_out)\.(\d+)\.": r"quantizer.vq.layers.\2.\1.",
    r"\bquantizer\.levels\.(\d+)\.": r"quantizer.vq.layers.\1._codebook.",
    r"_codebook\.codebook$": "_codebook.embed",
    r"_codebook\.usage$": "_codebook.cluster_size",
    r"_codebook\.sums$": "_codebook.embed_avg",
    r"_codebook\.started$": "_codebook.inited",
}


def convert(checkpoint: StrPath, folder: Path) -> None:
    """Fill a new model folder from the authors' file."""
    model, extractor = load_original(checkpoint), BioCodecFeatureExtractor(authors_preprocessing=True)
    digest = file_digest(Path(checkpoint).expanduser())
    save_converted(model, extractor, folder, WeightSource(sha256=digest, licence="MIT", copyright=_HOLDER), "biocodec")


def codec_config(weights: Mapping[str, Tensor], prefix: str = "") -> BioCodecConfig:
    """Return the published codec's settings, with the widths that these weights have."""
    size, dim = shape_of(weights, f"{prefix}quantizer.vq.layers.0._codebook.embed", 2)
    return BioCodecConfig(
        num_filters=shape_of(weights, f"{prefix}encoder.model.0.conv.conv.bias", 1)[0],
        hidden_size=shape_of(weights, f"{prefix}quantizer.vq.layers.0.project_out.bias", 1)[0],
        codebook_size=size,
        codebook_dim=dim,
    )


def load_original(checkpoint: StrPath) -> BioCodecModel:
    """Build the codec from `biocodec_ckpt.pt`, or take it out of a MEG-XL checkpoint."""
    content = read_checkpoint(checkpoint)
    weights = find_weights(content, ["model_state_dict", "state_dict", "criss_cross_state_dict"], "BioCodec")
    if "model_state_dict" not in content:
        weights = {key.split(".", 1)[1]: value for key, value in weights.items() if key.startswith("tokenizer.")}
    model = BioCodecModel(codec_config(weights))
    load_strictly(model.state_dict(), weights, THEIR_NAMES)
    return model.eval()
