"""The accelerators that tests run on: those of this machine, or else a stand-in."""

import contextlib

import pytest
import stand_in_device
import torch

_REAL = torch.accelerator.current_accelerator(check_available=True)
if _REAL is None:
    stand_in_device.register()
NAMES = [f"{_REAL.type}:{index}" for index in range(torch.accelerator.device_count())] if _REAL else ["standin:0"]


@pytest.fixture(params=NAMES)
def device(request):
    with contextlib.nullcontext() if _REAL else stand_in_device.present():
        yield torch.device(request.param)


@pytest.fixture
def stand_in():
    """For the tests that count operations and waits, which a real device does not report."""
    if _REAL:
        pytest.skip("the stand-in cannot be registered beside a real accelerator")
    with stand_in_device.present() as found:
        yield found
