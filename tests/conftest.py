import contextlib
import gc
import os
from pathlib import Path

# pytest-xdist gives each core a worker, and threads within a worker would only compete.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("MNE_LOGGING_LEVEL", "ERROR")

import pytest
import warm
from filelock import FileLock
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")
warm.collect_rarely()


def pytest_configure(config):
    if not hasattr(config, "workerinput"):  # the workers of pytest-xdist share these
        running = contextlib.ExitStack()
        running.enter_context(warm.servers())
        config.add_cleanup(running.close)


def pytest_collection_modifyitems(items):
    """Workers take whole files in this order. Folders of short files go last, so that the workers end together."""
    last = ["models", "storage", "kernels", "data", "generation", "simulation", "recordings", "metrics"]
    ranks = {Path(__file__).parent / name: rank for rank, name in enumerate(last, 1)}
    items.sort(key=lambda item: max(ranks.get(folder, 0) for folder in item.path.parents))


def pytest_collection_finish():
    gc.freeze()  # what has been imported stays


@pytest.fixture(scope="session", autouse=True)
def _on_the_cpu():
    """Where there is a GPU, only the tests in `hardware` use it. The others expect the CPU's rounding."""
    from meg_transformers.kernels import find_device, on_device

    with contextlib.nullcontext() if find_device().type == "cpu" else on_device("cpu"):
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of real recordings and parity fixtures, which is no part of the project."""
    folder = Path(os.environ.get("MEG_TEST_DATA", Path(__file__).parents[2] / "shared")).resolve()
    if not (folder / "recordings").is_dir():
        reason = f"no test data in {folder}; set MEG_TEST_DATA"
        if os.environ.get("MEG_REQUIRE_TEST_DATA"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def sample_path(shared):
    return shared / "recordings" / "neuromag" / "sample_raw.fif"


@pytest.fixture
def cli(capsys):
    """Run the command line in this process, and return its exit status and all that it printed."""
    from meg_transformers.cli.main import main

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return stop.value.code, printed.out + printed.err

    return run


@pytest.fixture(scope="session")
def small_model(tmp_path_factory):
    """The folder of a gpt2meg-tiny that has learnt `small_raw`, and that recording's file."""
    from small_data import QUICK, saved, small_raw

    import meg_transformers

    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "small"  # one for all workers
    data, settings = folder / "small_raw.fif", QUICK | {"eval_steps": 75, "channels_per_window": 3}
    with FileLock(folder.with_suffix(".lock")):
        if not (folder / "model").exists():
            saved(small_raw(seconds=80), data)
            meg_transformers.train("gpt2meg-tiny", data, folder / "model", max_steps=150, settings=settings)
    return folder / "model", data


@pytest.fixture(scope="module")
def hub():
    from mock_hub import MockHub

    server = MockHub()
    yield server
    server.shutdown()
    server.server_close()
