"""The entry point. Nothing slow is imported until the arguments are understood."""

import atexit
import functools
import gc
import os
import sys
from argparse import Namespace
from collections.abc import Sequence

from loosjax.cli import stopping
from loosjax.cli.arguments import parser
from loosjax.errors import InputError

CONVERGED = 0
NOT_CONVERGED = 1
BAD_INPUT = 2
PROCESS_LOST = 3
INTERRUPTED = 130
PIPE_CLOSED = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    arguments = parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):  # a console may lack "é" or "κ"
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    # Either of two threads may answer Ctrl-C, and it is to be said once.
    interrupted = functools.cache(lambda: _interrupted(arguments))
    if argv is None:  # the process is ours, and not that of a caller
        # Importing and tracing make a million objects that all live on. Searching them
        # for garbage, as they appear and again at exit, is a tenth of a small fit.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        # On some processors XLA logs a false alarm for each program in the cache.
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
        stopping.watch_interrupts(lambda: stopping.leave(interrupted()))
    try:
        code = _run(arguments)
    except KeyboardInterrupt:
        code = interrupted()
    if (
        argv is None
        and code > NOT_CONVERGED
        and getattr(arguments, "distributed", False)
    ):
        stopping.leave(code)
    return code


def _run(arguments: Namespace) -> int:
    from loosjax.cli import cache, commands, processes
    from loosjax.results.report.text import literal

    cache.configure(not arguments.no_cache)
    try:
        converged = getattr(commands, arguments.command)(arguments)
    except InputError as error:
        print(f"error: {literal(str(error))}", file=sys.stderr)
        return BAD_INPUT
    except MemoryError:
        print("error: Out of memory. Use less data, with --select.", file=sys.stderr)
        return BAD_INPUT
    except BrokenPipeError:  # as after `| head`
        _discard_output()
        return PIPE_CLOSED
    except OSError as error:  # as when standard output goes to a full disk
        print(f"error: {literal(str(error))}. Check the disk.", file=sys.stderr)
        _discard_output()
        return BAD_INPUT
    except (RuntimeError, ValueError) as error:
        if not processes.is_loss(error):
            raise
        cause = f"Another process was lost ({literal(str(error))}). See its output."
        print(f"error: {cause}{_resuming(arguments)}", file=sys.stderr)
        return PROCESS_LOST
    return CONVERGED if converged else NOT_CONVERGED


def _discard_output() -> None:
    """Drop what cannot be printed, of which Python would complain again at exit."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _interrupted(arguments: Namespace) -> int:
    print(f"Interrupted.{_resuming(arguments)}", file=sys.stderr)
    return INTERRUPTED


def _resuming(arguments: Namespace) -> str:
    if (path := getattr(arguments, "checkpoint", None)) is None:
        return ""
    if not os.path.exists(path):
        return " No step had finished, so there is no checkpoint yet."
    return f" The checkpoint {path!r} is kept: the same command resumes from it."
