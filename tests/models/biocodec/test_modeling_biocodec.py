import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from megxl_helpers import CODEC
from scipy.signal import get_window
from sklearn.preprocessing import robust_scale

from meg_transformers.errors import InputError
from meg_transformers.models.biocodec.configuration_biocodec import BioCodecConfig
from meg_transformers.models.biocodec.modeling_biocodec import BioCodecModel, spectral_loss
from meg_transformers.models.biocodec.scaling import scale_segments


@pytest.fixture(scope="module")
def codec():
    torch.manual_seed(0)
    return BioCodecModel(BioCodecConfig(**CODEC)).eval()


@given(length=st.integers(1, 200))
def test_any_length_round_trips_in_shape(codec, length):
    signal = torch.randn(2, 3, length, generator=torch.Generator().manual_seed(length))
    encoded = codec.encode(signal)
    assert encoded.codes.shape == (2, 3, -(-length // 12), 2)
    decoded = codec.decode(encoded.codes, encoded.scales, length)
    torch.testing.assert_close(decoded, codec(signal).reconstruction)


def test_channels_are_coded_alone_and_at_any_scale(codec):
    signal = torch.randn(1, 4, 120)
    assert torch.equal(codec.encode(signal).codes[:, 2:3], codec.encode(8 * signal[:, 2:3]).codes)


def test_encoding_never_moves_the_codebooks():
    codec = BioCodecModel(BioCodecConfig(**CODEC)).train()
    before = codec.quantizer.codebooks()
    codec.encode(torch.randn(1, 4, 120))
    assert torch.equal(codec.quantizer.codebooks(), before) and codec.quantizer.training
    with pytest.raises(InputError, match="at least 113 samples"):
        codec(torch.randn(1, 4, 112))


def test_spectral_loss_matches_numpy():
    signals = np.random.default_rng(0).normal(size=(2, 3, 300))
    expected = 0
    for size in (32, 64, 128, 256):
        padded = np.pad(signals, [(0, 0), (0, 0), (size * 7 // 16,) * 2], mode="reflect")
        frames = np.lib.stride_tricks.sliding_window_view(padded, size, axis=-1)[:, :, :: size // 8]
        spectra = np.fft.rfft(frames * get_window("hann", size))
        phases = np.angle(spectra)
        stacks = np.stack([np.log1p(abs(spectra)), 0.2 * np.cos(phases), 0.2 * np.sin(phases)], axis=1)
        expected += abs(stacks[0] - stacks[1]).mean() + ((stacks[0] - stacks[1]) ** 2).mean()
    assert spectral_loss(*torch.tensor(signals, dtype=torch.float32)).item() == pytest.approx(expected, rel=1e-4)


@given(st.integers(1, 400))
def test_scaling_matches_scikit_learn_in_tesla(length):
    signal = 1e-13 * np.random.default_rng(length).standard_t(2, size=(3, length))
    signal[2] = 4e-13
    parts = [robust_scale(signal[:, start : start + 150], axis=1) for start in range(0, length, 150)]
    np.testing.assert_allclose(scale_segments(signal, 150), np.hstack(parts).clip(-5, 5), atol=1e-5)
