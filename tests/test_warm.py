"""Other tests trust `warm.python()` to be a new process, and above all to fail when its job does."""

import os
import subprocess

import pytest
import warm


@pytest.mark.parametrize(
    ("code", "status"),
    [("pass", 0), ("assert False", 1), ("raise SystemExit(3)", 3), ("import os; os.kill(os.getpid(), 9)", -9)],
)
def test_it_ends_as_its_job_does(code, status, tmp_path):
    assert subprocess.run([warm.python(), "-c", code], cwd=tmp_path).returncode == status


def test_a_job_has_its_own_arguments_folder_path_and_hub(tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/job.py").write_text(
        "import os, sys, huggingface_hub.constants\n"
        "print(sys.argv[1], os.getcwd(), huggingface_hub.constants.HF_HOME, 'meg_transformers' in sys.modules)"
    )
    environment = os.environ | {"HF_HOME": "home", "PYTHONPATH": str(tmp_path / "mine")}
    printed = subprocess.check_output([warm.python(), "-m", "job", "first"], cwd=tmp_path, env=environment, text=True)
    assert printed == f"first {tmp_path} home False\n"
