"""The commands list, download, report, replay, merge, export and compare.

`main` looks up the handler of the command NAME as `run_NAME_command`.
"""

import sys
from argparse import Namespace

from mfm_sim._text import pluralize
from mfm_sim._utils import format_command
from mfm_sim.cli.parser import EXIT_METHOD_FAILED, EXIT_RUN_ERROR

_GROUP_HEADINGS = {
    "experiment": "Experiments (experiment=NAME)",
    "dgp": "Models (dgp=NAME)",
    "noise": "Noises (noise=NAME)",
    "estimator": 'Estimators ("estimators=[NAME,...]")',
    "selector": 'Selectors ("selectors=[NAME,...]")',
    "metric": 'Metrics ("metrics=[NAME,...]"; also spectral_distance_1 or relative_mse_all, and the like)',
    "backend": "Backends (backend=NAME)",
}


def run_list_command(options: Namespace) -> int:
    from mfm_sim.config.catalog import Catalog

    catalog = Catalog(options.config_dir)
    for group, heading in _GROUP_HEADINGS.items():
        names = sorted(
            catalog.list_names(group), key=lambda name: (name.rstrip("0123456789"), len(name), name)
        )
        if names:
            print(
                heading,
                *(f"  {name:<13} {catalog.read_description(group, name)}" for name in names),
                "",
                sep="\n",
            )
    return 0


def run_download_command(options: Namespace) -> int:
    from mfm_sim.data.download import download_french_data

    for path in download_french_data(options.base_url, options.dir, options.timeout, options.retries):
        print(f"Saved {path}")
    return 0


def run_report_command(options: Namespace) -> int:
    from mfm_sim.api.directory import regenerate_report
    from mfm_sim.cli.console import print_report
    from mfm_sim.storage.store import Store
    from mfm_sim.storage.studies import list_studies

    if not options.list:
        print_report(regenerate_report(options.directory, options.study, options.against), options.directory)
        return 0
    with Store(options.directory) as store:
        for study in list_studies(store).itertuples():
            marker = "*" if study.current else " "
            differences = f". Against {study.study - 1}: {study.differences}" if study.differences else ""
            print(f"{marker} {study.study:>2}  {study.created}  {study.name}: {study.content}{differences}")
    return 0


def run_replay_command(options: Namespace) -> int:
    from mfm_sim.api.replay import replay_run
    from mfm_sim.storage.store import Store

    with Store(options.directory) as store:
        run = options.scenario, options.method, options.replication
        outcome = replay_run(store, run, options.save, options.pdb)
    if options.save:
        print(f"Saved the sample and its truth in {options.save}")
    if outcome is None:
        return 0
    for message in outcome.model_warnings or ():
        print(f"While the data were drawn: {message}", file=sys.stderr)
    for message in [*outcome.warnings, *([] if outcome.converged else ["The fit did not converge."])]:
        print(message, file=sys.stderr)
    if options.pdb and not outcome.error and not outcome.undefined:
        print("Nothing was raised. To stop in this run, put breakpoint() in your code.", file=sys.stderr)
    if outcome.error:
        print(outcome.traceback, end="", file=sys.stderr)
        return EXIT_METHOD_FAILED
    for name, value in outcome.metrics.items():
        print(f"{name}: {value!r}")
    for name, values in (outcome.periods or {}).items():
        print(f"{name} by period: {values}")
    for name, cause in (outcome.undefined or {}).items():
        print(f"{name}: no value ({cause})")
    return 0


def run_merge_command(options: Namespace) -> int:
    from mfm_sim.api.directory import merge_directories

    merged = merge_directories(options.directory, options.sources)
    for line in [*(f"{reason}." for reason in merged.read_errors.values()), *merged.iter_messages()]:
        print(line, file=sys.stderr)
    studies = "1 study" if merged.study_count == 1 else f"{merged.study_count} studies"
    print(f"Added {pluralize(merged.run_count, 'method run')} and {studies} to {options.directory}.")
    print(f"To write its report: {format_command(['mfm-sim', 'report', str(options.directory)])}")
    return EXIT_RUN_ERROR if merged.read_errors else 0


def run_export_command(options: Namespace) -> int:
    from mfm_sim.export.package import export_package

    export_package(options.directories, options.package, options.study, options.exclude)
    print(f"Wrote {options.package}. Its README.md says how to run it.")
    return 0


def run_compare_command(options: Namespace) -> int:
    from mfm_sim.export.compare import compare_with_expected

    mismatches, file_count = compare_with_expected(options.directory, options.expected)
    for difference in sorted(mismatches, key=lambda difference: not difference.is_by_chance):
        print(f"{difference.text}.")
    if not mismatches:
        print(f"The results agree with the expected ones in all {file_count} files, timings aside.")
    elif not all(difference.is_by_chance for difference in mismatches):
        print("The results do not agree with the expected ones.")
        return EXIT_RUN_ERROR
    elif options.statistical:
        print("The results agree with the expected ones within Monte Carlo error, timings aside.")
    else:
        print("The results do not agree digit for digit, but --statistical accepts every difference.")
        return EXIT_RUN_ERROR
    return 0
