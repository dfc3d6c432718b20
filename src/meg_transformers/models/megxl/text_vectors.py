"""The targets of word decoding: each word's vector in a frozen T5."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from transformers import AutoConfig, AutoTokenizer, T5EncoderModel

from meg_transformers.errors import InputError, listing, warn
from meg_transformers.models.megxl.configuration_megxl import MEGXLConfig
from meg_transformers.progress import track

_WORDS_AT_ONCE = 128
_MOST_UNSPELT = 0.1  # of the words


def _load(kind: Any, text_model: str) -> Any:
    try:
        return kind.from_pretrained(text_model)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Could not load the text model {text_model!r}, which gives the words' vectors. Connect to the Hugging "
            "Face Hub once, or train with a T5 that you have: --set text_model=FOLDER."
        ) from error


def settings_for(text_model: str) -> dict[str, int]:
    """Return the `word_vector_size` of a T5, and as `text_layer` its middle, which the paper takes."""
    config = _load(AutoConfig, text_model)
    if config.model_type not in ("t5", "mt5"):
        raise InputError(f"text_model must be a T5, such as google-t5/t5-small; {text_model} is a {config.model_type}.")
    return {"word_vector_size": config.d_model, "text_layer": config.num_layers // 2}


@torch.no_grad()
def embed_words(words: Sequence[str], config: MEGXLConfig, device: torch.device | str = "cpu") -> Tensor:
    """Feed each word alone to a T5 encoder, and average one hidden state over its tokens, without the closing one.

    Args:
        words: The words, as they should be tokenised.
        config: Names the `text_model` and its `text_layer`.
        device: Where to run the encoder.

    Returns:
        `(words, word_vector_size)`, on the CPU.
    """
    text_model, layer = config.text_model, config.text_layer
    tokenizer, encoder = _load(AutoTokenizer, text_model), _load(T5EncoderModel, text_model).to(device).eval()
    if not 0 <= layer <= encoder.config.num_layers:
        raise InputError(
            f"{text_model} has {encoder.config.num_layers} layers, so text_layer cannot be {layer}. "
            f"Use --set text_layer={encoder.config.num_layers // 2} for its middle."
        )
    if (width := encoder.config.d_model) != config.word_vector_size:
        raise InputError(
            f"{text_model} gives vectors of {width} numbers, but the head predicts {config.word_vector_size}. "
            f"Train with --set word_vector_size={width}."
        )

    vectors, unknown = [], []
    for start in track(range(0, len(words), _WORDS_AT_ONCE), "Embedding words"):
        batch = list(words[start : start + _WORDS_AT_ONCE])
        tokens = tokenizer(batch, padding=True, return_tensors="pt").to(device)
        states = encoder(**tokens, output_hidden_states=True).hidden_states[layer].float()
        word_tokens = tokens.attention_mask.clone()
        word_tokens[torch.arange(len(batch)), word_tokens.sum(1) - 1] = 0
        vectors.append(((states * word_tokens[..., None]).sum(1) / word_tokens.sum(1, keepdim=True).clamp(min=1)).cpu())
        unknown += [word for word, ids in zip(batch, tokens.input_ids, strict=True) if tokenizer.unk_token_id in ids]
    if len(unknown) > max(1, _MOST_UNSPELT * len(words)):
        raise InputError(
            f"{text_model} cannot spell {len(unknown)} of the {len(words)} words ({listing(unknown, 5)}), which would "
            "share their vectors. Choose a text_model that knows their language."
        )
    if unknown:
        warn(f"{text_model} cannot spell {listing(unknown)}, so the letters that it lacks do not count in these words.")
    return torch.cat(vectors)
