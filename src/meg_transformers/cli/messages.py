"""How the command line speaks: notices and warnings as plain lines, and a user's mistake as one message."""

import errno
import io
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from meg_transformers.errors import DataWarning, InputError
from meg_transformers.storage.signals import handling_signals
from meg_transformers.wording import on_command_line


@contextmanager
def plain_messages() -> Iterator[None]:
    """Print the package's notices. A mistake ends with its message and status 1, and an interruption with 130."""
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

    with on_command_line():
        try:
            # A cluster's scheduler ends a job with SIGTERM.
            with warnings.catch_warnings(), handling_signals(signal.default_int_handler):
                warnings.simplefilter("always", DataWarning)
                warnings.showwarning = show_warning
                yield
        except (InputError, OSError) as error:
            full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            cause = f"{error}. Free some disk space, and try again." if full else error
            print(f"Error: {cause}", *getattr(error, "__notes__", ()), file=sys.stderr)
            sys.exit(1)
        except KeyboardInterrupt as interruption:
            print("Interrupted.", *getattr(interruption, "__notes__", ()), file=sys.stderr)
            sys.exit(130)
        finally:
            logger.removeHandler(handler)
