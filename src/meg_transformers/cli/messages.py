"""How the command line speaks: notices and warnings as plain lines, and a user's mistake as one message."""

import errno
import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from meg_transformers.errors import DataWarning, InputError


@contextmanager
def plain_messages() -> Iterator[None]:
    """Print the package's notices, and turn a mistake into its message and exit status 1."""
    # The libraries' own chatter would bury our messages. Setting either variable brings it back.
    os.environ.setdefault("MNE_LOGGING_LEVEL", "ERROR")
    os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label that the terminal cannot show is no reason to stop
    logger = logging.getLogger("meg_transformers")
    handler = logging.StreamHandler()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    shown = set()

    def show_warning(message: Warning | str, category: type[Warning], *details: Any, **options: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(
                f"{'Warning' if issubclass(category, DataWarning) else category.__name__}: {message}", file=sys.stderr
            )

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", DataWarning)
            warnings.showwarning = show_warning
            yield
    except (InputError, OSError) as error:
        full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        fix = " Finished work is kept. Free some disk space, then run the command again (train: with --resume)."
        print(f"Error: {error}{'.' + fix if full else ''}", file=sys.stderr)
        sys.exit(1)
    finally:
        logger.removeHandler(handler)
