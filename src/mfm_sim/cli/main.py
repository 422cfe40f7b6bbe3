"""The entry point. Each command imports its dependencies lazily, so that --help is fast."""

import gc
import io
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from mfm_sim._utils import strip_single_quotes
from mfm_sim.cli.parser import EXIT_BAD_INPUT, EXIT_INTERRUPTED, EXIT_RUN_ERROR, build_main_parser
from mfm_sim.exceptions import InputError, MultilineError, RunError
from mfm_sim.isolation.startup import allow_forkserver

_GC_THRESHOLDS = 50_000, 20, 100


def _dispatch_command(arguments: list[str]) -> int:
    if arguments[:1] == ["run"]:
        from mfm_sim.cli.run import execute_run_command

        return execute_run_command(arguments[1:])
    parser = build_main_parser()
    options = parser.parse_args(arguments)
    if options.version:
        print("mfm-sim", import_module("mfm_sim").__version__)
    elif options.command is None:
        parser.print_help()
    else:
        module = import_module("mfm_sim.cli.fit" if options.command == "fit" else "mfm_sim.cli.commands")
        return getattr(module, f"run_{options.command}_command")(options)
    return 0


def _report_error(message: object, exit_code: int) -> int:
    print("mfm-sim:", " ".join(str(message).split()), file=sys.stderr)
    return exit_code


def _escape_unprintable_characters() -> None:
    """Make stdout and stderr escape the characters that their encoding lacks, instead of raising."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")


def main(arguments: Sequence[str] | None = None) -> int:
    # Batch schedulers stop a job with SIGTERM; handle it like Ctrl-C.
    previous_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    argv = strip_single_quotes(list(sys.argv[1:] if arguments is None else arguments))
    _escape_unprintable_characters()
    try:
        return _dispatch_command(argv)
    except MultilineError as error:
        print(f"mfm-sim: error: {error}", file=sys.stderr)
        return EXIT_BAD_INPUT
    except InputError as error:
        return _report_error(f"error: {error}", EXIT_BAD_INPUT)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_RUN_ERROR
    except (RunError, OSError) as error:
        return _report_error(f"error: {error}", EXIT_RUN_ERROR)
    except MemoryError as error:
        return _report_error(f"error: out of memory. {error}", EXIT_RUN_ERROR)
    except KeyboardInterrupt as interrupt:
        # CPython counts an interrupt inside `exec`, as while a dataclass is defined, as unhandled, and kills
        # itself at exit. The next `exec` resets that.
        exec("")
        message = "interrupted; the same command resumes." if argv[:1] == ["run"] else "interrupted"
        return _report_error(" ".join([message, *getattr(interrupt, "__notes__", [])]), EXIT_INTERRUPTED)
    finally:
        signal.signal(signal.SIGTERM, previous_handler)


def program() -> int:
    """Run `main` as the console script, with process-wide settings.

    With the default thresholds, garbage collection would take a fifth of a short run.
    """
    if "_ARGCOMPLETE" in os.environ:  # The shell asks for completions.
        import_module("mfm_sim.cli.completion").complete_command_line()
    gc.set_threshold(*_GC_THRESHOLDS)
    allow_forkserver()
    try:
        return main()
    finally:
        gc.freeze()  # avoids several more collections at interpreter exit
