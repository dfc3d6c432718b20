"""Score a codec's reconstructions."""

from collections.abc import Iterable

import numpy as np
import torch

from meg_transformers.models.biocodec.modeling_biocodec import BioCodecModel


@torch.no_grad()
def reconstruction_scores(model: BioCodecModel, pieces: Iterable[np.ndarray]) -> np.ndarray:
    """Correlate each channel of each `(channels, time)` piece with its reconstruction, and with its tokens' means.

    Returns:
        `(channels of all pieces, 2)`. Flat channels, and so all bad ones, are left out.
    """
    correlations, hop = [np.zeros((0, 2))], model.config.hop_length
    for piece in pieces:
        signal = torch.tensor(piece[np.ptp(piece, axis=1) > 0], dtype=torch.float32, device=model.device)[None]
        if signal.shape[1] and signal.shape[2] > hop:
            encoded = model.encode(signal)
            means = torch.nn.functional.avg_pool1d(signal, hop, ceil_mode=True).repeat_interleave(hop, dim=-1)
            estimates = torch.cat([model.decode(**encoded), means])[..., : signal.shape[2]]
            estimates, signal = (values - values.mean(-1, keepdim=True) for values in (estimates, signal))
            correlations.append(torch.cosine_similarity(estimates, signal, dim=-1).T.cpu().numpy())
    return np.concatenate(correlations)
