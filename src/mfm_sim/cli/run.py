"""`mfm-sim run`."""

import contextlib
import time
from dataclasses import replace
from pathlib import Path

from mfm_sim._text import pluralize, print_notice
from mfm_sim.cli.parser import EXIT_METHOD_FAILED, build_run_parser
from mfm_sim.config.catalog import Catalog
from mfm_sim.config.grid import expand_configs
from mfm_sim.config.hydra_cli import format_job_configs, run_hydra_flags
from mfm_sim.config.overrides import parse_overrides
from mfm_sim.config.schema import Config
from mfm_sim.exceptions import InputError
from mfm_sim.isolation.startup import get_start_method, start_forkserver


def _has_python_plugin(config: Config) -> bool:
    """Return whether the study needs a subprocess at once, whose imports should then overlap with ours."""
    return ".py:" in repr(config)


def _start_forkserver(config: Config) -> None:
    if _has_python_plugin(config) and get_start_method() == "forkserver":
        start_forkserver()


def _prestart_plugin_processes(config: Config) -> None:
    from mfm_sim.isolation.dispatch import prestart_subprocesses

    if _has_python_plugin(config) and get_start_method() != "forkserver":
        # Planning calls a user's model or noise, after which verification needs another process.
        prestart_subprocesses(2 if ".py:" in repr([config.dgp, config.noise]) else 1)


def execute_run_command(arguments: list[str]) -> int:
    options = build_run_parser().parse_intermixed_args(arguments)
    if options.shell_completion:
        from mfm_sim.cli.completion import format_completion_script

        print(format_completion_script(options.overrides))
        return 0
    catalog = Catalog(options.config_dir)
    if options.for_hydra or options.cfg in ("hydra", "all"):
        run_hydra_flags([argument for argument in arguments if argument not in ("-m", "--multirun")], catalog)
        return 0
    if options.dry_run:
        options.overrides.append("dry_run=true")
    axes = parse_overrides(options.overrides, options.multirun, catalog)
    if options.cfg:
        from mfm_sim.planning.resolved_config import resolve_effective_settings  # loads NumPy

        print(
            format_job_configs(axes, catalog, options.package, options.resolve, resolve_effective_settings),
            end="",
        )
        return 0
    if options.package or options.resolve:
        raise InputError("--package and --resolve require --cfg job")
    configs = expand_configs(axes, catalog)
    _start_forkserver(configs[0])
    from mfm_sim.isolation.dispatch import (
        release_code_on_exit,  # loads NumPy, which the flags above do not need
    )

    with release_code_on_exit():
        _prestart_plugin_processes(configs[0])
        if any(config.study == "fama_french" for config in configs):
            return _run_fama_french(configs, catalog)
        return _run_simulation(configs, catalog)


def _run_simulation(configs: list[Config], catalog: Catalog) -> int:
    from mfm_sim.api.study import (
        SimulationOutput,
        estimate_costs,
        prepare_study,
        simulate_shard,
        simulate_study,
    )
    from mfm_sim.cli.console import (
        format_duration,
        open_progress_bar,
        print_costs,
        print_findings,
        print_report_path,
    )
    from mfm_sim.reporting.render.html import Report
    from mfm_sim.reporting.render.writer import write_report

    study = prepare_study(configs, catalog)
    start_time = time.perf_counter()
    for message in study.warnings:
        print_notice(f"Warning: {message}")
    if study.config.dry_run:
        print_costs(study, estimate_costs(study))
        return 0
    if shard := study.shard:
        with open_progress_bar() as progress:
            results, _, computed, *_ = simulate_shard(study, shard, progress)
        print(
            f"Part {shard.number}/{shard.total}: Computed {computed:,} method runs in "
            f"{format_duration(time.perf_counter() - start_time)}. This part has "
            f"{pluralize(len(results.failures), 'failure')}. For the report, run the command without `part`."
        )
        return 0
    with contextlib.ExitStack() as progress_stack:

        def publish_report(report: Report, output: SimulationOutput) -> None:
            progress_stack.close()
            changes = report.changes if output.change_messages is None else output.change_messages
            try:
                print_findings(replace(report, alerts=output.alerts, changes=changes))
            finally:  # The report is written even if the output pipe is closed.
                write_report(report, study.output_directory)

        results, _, computed, *_ = simulate_study(
            study, progress_stack.enter_context(open_progress_bar()), publish_report
        )
    reused = int(results.diagnostics["succeeded"].sum()) + len(results.failures) - computed
    run_summary = (
        f"Computed {computed:,} method runs and reused {reused:,} in "
        f"{format_duration(time.perf_counter() - start_time)}."
    )
    print_report_path(study.output_directory, run_summary)
    return EXIT_METHOD_FAILED if results.failed_methods else 0


def _run_fama_french(configs: list[Config], catalog: Catalog) -> int:
    from mfm_sim.api.study import run_and_report_fama_french
    from mfm_sim.cli.console import print_report
    from mfm_sim.papers.fama_french import DataNotFoundError, read_portfolio_inputs

    if configs[0].part is not None:
        raise InputError("the Fama-French study takes seconds, and has no parts")
    if len(configs) > 1:
        raise InputError(
            "the Fama-French study cannot be swept; run it once for each setting, each with its own out"
        )
    try:
        inputs = read_portfolio_inputs(configs[0], catalog)
    except DataNotFoundError as error:
        if not configs[0].data.get("optional"):
            raise
        print(f"Skipped: {error}")
        return 0
    if inputs.config.dry_run:
        print(f"The settings are valid, and the data have shape {inputs.returns.shape}. Nothing was run.")
        return 0
    output_directory = Path(inputs.config.out).expanduser()
    print_report(run_and_report_fama_french(inputs, output_directory), output_directory)
    return 0
