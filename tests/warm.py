"""New Python processes without the seconds that torch and the other libraries take to import.

`python()` stands in for `sys.executable`. It hands its arguments, folder, environment and streams to a server that has
imported other people's libraries, never this package, and has run nothing. The server forks, and the copy does the job.

There are two servers, since Hugging Face's libraries read their variables at import. The `plain` one leaves them out.
"""

import atexit
import contextlib
import gc
import importlib
import json
import os
import runpy
import select
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import types
from pathlib import Path

FOLDER = "MEG_TEST_SERVERS"
PLAIN = """torch torch._dynamo torch.distributed.fsdp torch.distributed.run torch.distributed.tensor scipy.optimize
scipy.signal pandas pyarrow.dataset sklearn.model_selection sklearn.linear_model matplotlib.figure matplotlib.pyplot
mne.io.fiff mne.epochs mne.report.report mne.viz.topomap h5py pydantic.main"""
FULL = f"{PLAIN} transformers.pipelines transformers.trainer datasets accelerate.commands.launch"
PRELOADED = {"plain": PLAIN, "full": FULL}


def python(plain=False):
    """The program to run. With `plain`, the job itself imports transformers, for tests about the order of imports."""
    return str(programs() / ("plain-python" if plain else "python")) if FOLDER in os.environ else sys.executable


def programs():
    """A folder for the `PATH`, with `python` and `accelerate`."""
    return Path(os.environ[FOLDER], "bin") if FOLDER in os.environ else Path(sys.executable).parent


@contextlib.contextmanager
def servers():
    """Serve this process and all that it starts. A server imports nothing before its first job."""
    if sys.platform != "linux" or Path("/dev/nvidiactl").exists():  # elsewhere, or with CUDA, a fork is not safe
        yield
        return
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, contextlib.ExitStack() as running:  # a short socket path
        for name in PRELOADED:
            with socket.socket(socket.AF_UNIX) as listener:
                listener.bind(f"{folder}/{name}")
                listener.listen()
                command = [sys.executable, __file__, "serve", name, str(listener.fileno())]
                streams = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "pass_fds": [listener.fileno()]}
                running.enter_context(subprocess.Popen(command, start_new_session=True, **streams))
        _write_programs(Path(folder))
        os.environ[FOLDER] = folder
        try:
            yield
        finally:
            del os.environ[FOLDER]


def _write_programs(folder):
    (folder / "bin").mkdir()
    (folder / "environment.json").write_text(json.dumps(_read_at_import()))
    for name, arguments in {
        "python": ["full"],
        "plain-python": ["plain"],
        "accelerate": ["full", Path(sys.executable).with_name("accelerate")],
    }.items():
        command = shlex.join(map(str, [sys.executable, "-IS", __file__, "ask", folder, *arguments]))
        (folder / "bin" / name).write_text(f'#!/bin/sh\nexec {command} "$@"\n')
        (folder / "bin" / name).chmod(0o700)


def _read_at_import():
    names = set(os.environ) - {"HF_HUB_DISABLE_PROGRESS_BARS"}  # which a command leaves behind in its process
    return {name: os.environ[name] for name in names if name.startswith(("HF_", "TRANSFORMERS_"))}


def _ask(folder, name, *arguments):
    """Have a server run the job, and end as the job does."""
    # A second rank takes the other server, so that the two order their sets differently, as real processes do.
    if _read_at_import() != json.loads(Path(folder, "environment.json").read_text()) or os.environ.get("RANK") == "1":
        name = "plain"
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(f"{folder}/{name}")
        socket.send_fds(server, [b"."], [0, 1, 2])
        server.sendall(json.dumps([arguments, str(Path.cwd()), dict(os.environ)]).encode() + b"\n")
        status = int(server.makefile().readline())
    if status < 0:
        os.kill(os.getpid(), -status)
    sys.exit(status)


def _serve(name, descriptor):
    """Return only in a fork, with its job. The server ends when its input closes."""
    listener = socket.socket(fileno=int(descriptor))
    gc.disable()
    while sys.stdin not in select.select([sys.stdin, listener], [], [])[0]:
        for module in PRELOADED[name].split():
            importlib.import_module(module)
        assert "meg_transformers" not in sys.modules and ("huggingface_hub" in sys.modules) == (name == "full")
        gc.freeze()
        with listener.accept()[0] as client:
            if not os.fork():
                listener.close()
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                return _supervise(client)
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # no zombies
    sys.exit()


def _supervise(client):
    """Fork again and return the job there. Here, report how it ends, or kill it if the client goes first."""
    os.setsid()
    streams = socket.recv_fds(client, 1, 3)[1]
    with client.makefile() as lines:
        job = json.loads(lines.readline())
    if not (child := os.fork()):
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
            os.close(stream)
        # The server's objects remember what kind of file they were opened on.
        sys.stdout, sys.stderr = (os.fdopen(number, "w", buffering=1, closefd=False) for number in (1, 2))
        sys.stderr.reconfigure(errors="backslashreplace")
        return job
    try:
        threading.Thread(target=lambda: client.recv(1) or os.killpg(os.getpid(), signal.SIGKILL)).start()
        client.sendall(b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    finally:
        os._exit(0)


def _run(arguments, folder, environment):
    """Do what `python [-u] (-c CODE | -m MODULE | FILE) ...` does."""
    inherited = {str(Path(entry).absolute()) for entry in _python_path()}
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.path[:] = [*_python_path(), *(entry for entry in sys.path[1:] if entry not in inherited)]
    importlib.invalidate_caches()
    sys.modules["numpy"].random.seed()
    sys.modules["torch"].seed()
    collect_rarely()
    first, *rest = arguments[arguments[0] == "-u" :]
    if first == "-c":
        sys.argv, sys.path[:0] = [first, *rest[1:]], [""]
        main = sys.modules["__main__"] = types.ModuleType("__main__")
        exec(rest[0], vars(main))
    elif first == "-m":
        sys.argv, sys.path[:0] = rest, [folder]
        runpy.run_module(rest[0], run_name="__main__", alter_sys=True)
    else:
        sys.argv, sys.path[:0] = [first, *rest], [str(Path(first).resolve().parent)]
        runpy.run_path(first, run_name="__main__")


def _python_path():
    return [entry for entry in os.environ.get("PYTHONPATH", "").split(os.pathsep) if entry]


def collect_rarely():
    """By default, Python searches the libraries' million objects for garbage again and again, and once more at exit."""
    gc.set_threshold(50_000, 10, 10)
    gc.enable()
    atexit.register(gc.freeze)


if __name__ == "__main__":
    if sys.argv[1] == "ask":
        _ask(*sys.argv[2:])
    _run(*_serve(*sys.argv[2:]))
