"""The arguments of every command, and the exit codes."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from mfm_sim.exceptions import InputError

EXIT_RUN_ERROR, EXIT_BAD_INPUT, EXIT_METHOD_FAILED, EXIT_INTERRUPTED = 1, 2, 3, 130


class RaisingArgumentParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def _expand_path(text: str) -> Path:
    """Expand a leading ~, which Windows shells do not."""
    return Path(os.path.expanduser(text))


def _add_fit_arguments(fit: argparse.ArgumentParser) -> None:
    fit.add_argument(
        "file",
        type=_expand_path,
        metavar="FILE",
        help="text, a workbook, or a Stata, R, Parquet, NumPy or MATLAB file",
    )
    fit.add_argument(
        "--method",
        metavar="NAME",
        help="an estimator, file.py:Name or file.R:name (default: adaptive_pe)",
    )
    fit.add_argument(
        "--set",
        dest="settings",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a setting of the estimator, such as max_iter=500",
    )
    fit.add_argument(
        "--factors",
        dest="n_factors",
        nargs=2,
        type=int,
        metavar=("P0", "Q0"),
        help="factor numbers (default: the method's selector chooses)",
    )
    fit.add_argument(
        "--cv",
        dest="n_factors",
        action="store_const",
        const="cv",
        help="choose them by the error on held-out entries, for any method",
    )
    fit.add_argument(
        "--r-max",
        type=int,
        metavar="R",
        help="the selector's maximum factor number (default: up to 8)",
    )
    fit.add_argument(
        "--out", type=_expand_path, metavar="DIR", help="output directory (default: results/fit/FILE's name)"
    )
    fit.add_argument(
        "--json", action="store_true", help="print one JSON object; the summary goes to standard error"
    )
    steps = fit.add_argument_group("processing steps, in order")
    steps.add_argument("--start", metavar="PERIOD", help="the first period to use, such as 1964-01")
    steps.add_argument("--end", metavar="PERIOD", help="the last period to use")
    steps.add_argument(
        "--min-coverage",
        type=float,
        default=0,
        metavar="SHARE",
        help="drop rows and columns with a smaller proportion of observed values",
    )
    steps.add_argument(
        "--transform",
        nargs="+",
        action="extend",
        metavar="KIND",
        help="log, diff or logdiff; NAME=KIND for one row or column",
    )
    steps.add_argument(
        "--interpolate", action="store_true", help="interpolate missing values linearly in time"
    )
    steps.add_argument(
        "--center",
        "--centre",
        action=argparse.BooleanOptionalAction,
        help="give each series mean 0, or fit the data as they are (default: fit a level for each series)",
    )
    steps.add_argument(
        "--standardize",
        "--standardise",
        action=argparse.BooleanOptionalAction,
        help="give each series mean 0 and variance 1 (without --method: done if their scales differ widely)",
    )
    steps.add_argument("--varimax", action="store_true", help="rotate the loadings")
    inference = fit.add_argument_group("intervals and forecasts")
    inference.add_argument("--intervals", action="store_true", help="block bootstrap intervals of loadings")
    inference.add_argument(
        "--draws", dest="n_draws", type=int, default=200, metavar="N", help="the resample count (200)"
    )
    inference.add_argument(
        "--forecast", type=int, metavar="STEPS", help="forecast STEPS periods, with backtest weights"
    )
    inference.add_argument("--plain-forecast", action="store_true", help="forecast by the factors alone")
    inference.add_argument(
        "--residual-ar", action="store_true", help="forecast by the factors and each series' residual alone"
    )
    inference.add_argument(
        "--level", type=float, default=0.95, help="confidence level of intervals and bands (0.95)"
    )
    reading = fit.add_argument_group("reading options, for ambiguous files")
    reading.add_argument(
        "--table", help="which table, sheet, array or zip member: its number or part of its name"
    )
    reading.add_argument("--time", metavar="NAME", help="the column of the times, by label or number")
    for flag, metavar, help_text in (
        ("--row", "NAME", "the keys that give the rows of the matrix"),
        ("--column", "NAME", "the keys that give its columns"),
        ("--value", "NAME", "the columns of values"),
        ("--where", "KEY=VALUE", "keep the matching records; KEY=A,B keeps both, and KEY!=A the others"),
        ("--drop", "NAME", "drop a column of the table, or a label"),
        ("--distinct-labels", "LABEL", "labels that are correct, although they look like misspellings"),
    ):
        reading.add_argument(flag, nargs="+", action="extend", metavar=metavar, help=help_text)
    reading.add_argument(
        "--time-order", choices=["oldest-first", "newest-first"], help="used if the time labels imply none"
    )
    reading.add_argument("--aggregate", choices=["sum", "mean"], help="how to combine duplicate records")
    reading.add_argument(
        "--shape", nargs=2, type=int, metavar=("P", "Q"), help="the matrix shape, if the labels imply none"
    )
    reading.add_argument(
        "--column-major", action="store_true", help="with --shape: fill the matrix column by column"
    )
    reading.add_argument(
        "--time-axis", type=int, metavar="N", help="the axis of an array that is time, from 0"
    )
    reading.add_argument(
        "--long-columns",
        nargs=4,
        metavar=("TIME", "ROW", "COLUMN", "VALUE"),
        help="the columns of a long table",
    )
    reading.add_argument(
        "--missing", nargs="*", metavar="MARK", help="missing-value markers, instead of -99.99 and -999"
    )
    reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    reading.add_argument("--date-order", choices=["dmy", "mdy", "ymd"], help="for dates such as 01/02/2024")
    reading.add_argument("--encoding", help="the encoding of a text file without a byte-order mark")


def build_main_parser(run_completer: Callable[..., list[str]] | None = None) -> RaisingArgumentParser:
    parser = RaisingArgumentParser(
        prog="mfm-sim", description="Simulation studies and estimators for matrix factor models."
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def add_command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    run = add_command("run", "run a study: mfm-sim run experiment=paper, or mfm-sim run noise=t3 dgp.p=50")
    _add_run_flags(run)  # These arguments serve only completion: `build_run_parser` parses a run.
    run.add_argument("words", nargs=argparse.REMAINDER).completer = run_completer  # type: ignore[attr-defined]
    _add_fit_arguments(add_command("fit", "fit a model to your own matrix time series"))
    report = add_command("report", "regenerate the report of an output directory")
    report.add_argument("directory", type=_expand_path, metavar="DIR")
    report.add_argument(
        "--list", action="store_true", help="list the studies in the directory, and how they differ"
    )
    report.add_argument("--study", type=int, metavar="N", help="make study N of the list the current one")
    report.add_argument("--against", type=int, metavar="N", help="compare the changed methods with study N")
    replay = add_command("replay", "rerun one replication of one method, such as a failed one")
    replay.add_argument("directory", type=_expand_path, metavar="DIR")
    replay.add_argument("scenario", metavar="SCENARIO", help="its id, from the last column of summary.csv")
    replay.add_argument("method", metavar="METHOD")
    replay.add_argument("replication", type=int, metavar="REPLICATION")
    replay.add_argument(
        "--save", type=_expand_path, metavar="FILE", help="also write the sample and its truth as .npz"
    )
    replay.add_argument("--pdb", action="store_true", help="open the debugger where your Python code raises")
    merge = add_command("merge", "merge the results and studies of other directories into one")
    merge.add_argument("directory", type=_expand_path, metavar="FOLDER", help="created if missing")
    merge.add_argument(
        "sources",
        type=_expand_path,
        nargs="+",
        metavar="SOURCE",
        help="the output directory of a run or of parts",
    )
    export = add_command("export", "write studies as a replication package, for a co-author or a journal")
    export.add_argument(
        "directories", type=_expand_path, nargs="+", metavar="FOLDER", help="the output directory of a run"
    )
    export.add_argument("package", type=_expand_path, metavar="PACKAGE", help="a new directory")
    export.add_argument("--study", type=int, metavar="N", help="export study N instead of the current one")
    export.add_argument(
        "--exclude",
        type=_expand_path,
        action="append",
        default=[],
        metavar="PATH",
        help="name this file, or those in this directory, with a hash instead of copying; may be repeated",
    )
    compare = add_command("compare", "check a new run against the expected results of a package")
    compare.add_argument(
        "directory", type=_expand_path, metavar="FOLDER", help="the output directory of the new run"
    )
    compare.add_argument(
        "expected", type=_expand_path, metavar="EXPECTED", help="the package's directory `expected`"
    )
    compare.add_argument(
        "--statistical",
        action="store_true",
        help="accept differences of known cause within Monte Carlo error",
    )
    download = add_command("download", "fetch the Fama-French files from Kenneth R. French's Data Library")
    download.add_argument(
        "--base-url", metavar="URL", help="default: $MFM_SIM_BASE_URL, or the library's address"
    )
    download.add_argument(
        "--dir", type=_expand_path, help="default: $MFM_SIM_DATA, or a per-user data directory"
    )
    download.add_argument("--timeout", type=float, default=30.0, metavar="SECONDS")
    download.add_argument("--retries", type=int, default=3, metavar="N")
    list_parser = add_command("list", "list the experiments, models, noises, estimators and selectors")
    list_parser.add_argument("--config-dir", type=_expand_path, metavar="DIR", help="include your own")
    return parser


def _add_run_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config-dir", "-cd", type=_expand_path)
    parser.add_argument("--cfg", "-c", choices=["job", "hydra", "all"])
    parser.add_argument("--package", "-p")
    for flags in (
        ["--multirun", "-m"],
        ["--run", "-r"],
        ["--dry-run"],
        ["--resolve"],
        ["--shell-completion", "-sc"],
    ):
        parser.add_argument(*flags, action="store_true")


def build_run_parser() -> RaisingArgumentParser:
    parser = RaisingArgumentParser(prog="mfm-sim run", add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    _add_run_flags(parser)
    hydra_flags = ("--help", "-h", "--hydra-help", "--version", "--info", "-i")
    parser.add_argument(*hydra_flags, dest="for_hydra", nargs="?", const=True)
    return parser
