"""Load user-defined figure functions, and render their figures to files in a subprocess."""

import contextlib
import faulthandler
import os
import re
import warnings
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfm_sim._text import print_notice
from mfm_sim._utils import create_temporary_directory
from mfm_sim.exceptions import InputError
from mfm_sim.isolation.dispatch import CallOptions, call_component, use_call_options
from mfm_sim.isolation.loader import load_component
from mfm_sim.planning.study import Study
from mfm_sim.plugins.component import Code, Component
from mfm_sim.plugins.errors import describe_exception
from mfm_sim.plugins.references import resolve_relative_target, split_target
from mfm_sim.reporting.layout.specs import FigureLayout, parse_layouts
from mfm_sim.reporting.render.figure import FigureFiles, Plot
from mfm_sim.storage.provenance import hash_component_files

_DEFAULT_FIGURE_SIZE = (5.0, 3.3)  # inches


def _format_error_location(traceback: str, paths: Iterable[str]) -> str:
    """Format the location of the last `traceback` frame in one of `paths`, or return "" if there is none."""
    # The traceback of a crash escapes non-ASCII characters.
    file_names = {path.encode("ascii", "backslashreplace"): os.path.basename(path) for path in paths}
    for path, line_number in reversed(re.findall(r'File "(.+)", line (\d+)', traceback)):
        if file_name := file_names.get(path.encode("ascii", "backslashreplace")):
            return f" (in {file_name}, line {line_number})"
    return ""


def _load_figure_function(config_key: str, reference: str) -> Component:
    try:
        component = load_component(config_key, reference)
    except InputError as error:
        path = os.path.abspath(split_target(reference)[0])
        location = _format_error_location(describe_exception(error.__cause__ or error).details, [path])
        raise InputError(f"{config_key}.draw: {error}{location}") from error
    accepts_two_arguments = (
        len(component.interface.positional_names) >= 2 or component.interface.has_var_positional
    )
    if component.is_builtin or component.is_r or not accepts_two_arguments:
        raise InputError(
            f"{config_key}.draw must name a Python function of your own that takes (figure, values), "
            f"got {reference!r}"
        )
    return component


def load_figure_functions(study: Study) -> dict[str, Component]:
    """Load the `draw` function of each figure that has one, keyed by figure name."""
    components = {}
    simulation_files = {
        path
        for simulation_component in study.components
        for path in hash_component_files(simulation_component)
    }
    for name, settings in study.config.figures.items():
        if isinstance(settings, dict) and callable(settings.get("draw")):
            raise InputError(f"figures.{name}.draw: save the function in a file, and name it as file.py:name")
    for layout in parse_layouts({"figures": study.config.figures}).figures:
        if layout.draw:
            component = _load_figure_function(
                f"figures.{layout.name}", resolve_relative_target(study.config.folder, layout.draw)
            )
            components[layout.name] = component
            if split_target(component.target)[0] in simulation_files:
                print_notice(
                    f"The simulation uses the file of {layout.draw} too, so an edit there simulates again."
                )
    return components


def _has_visible_content(axes: Axes) -> bool:
    # 3D axes do not store their data limits in `dataLim`.
    has_points = axes.has_data() if axes.name == "3d" else np.isfinite(axes.dataLim.get_points()).any()
    return bool(has_points or axes.texts or axes.tables)


def _render_figure(code: Code, layout: FigureLayout, values: pd.DataFrame, crash_log: Path) -> FigureFiles:
    """Call the user's function and return the rendered files. Runs in a subprocess."""
    from matplotlib import pyplot  # Only a subprocess may hold pyplot's global state.

    def draw_figure(figure: Figure) -> None:
        figure.set_size_inches(*(layout.size or _DEFAULT_FIGURE_SIZE))
        pyplot.close("all")
        pyplot.figure(FigureClass=lambda **_: figure)  # type: ignore[arg-type]  # the current figure
        code.function(figure, values.copy())
        if any(pyplot.figure(figure_number) is not figure for figure_number in pyplot.get_fignums()):
            raise InputError("it opened another figure; draw on the given one, with ax=figure.subplots()")
        if not any(map(_has_visible_content, figure.findobj(Axes))):
            raise InputError("it drew no values on the figure that it was given")

    pyplot.switch_backend("agg")  # With this backend, `show` opens no window.
    with crash_log.open("w") as log_file, contextlib.ExitStack() as stack:
        faulthandler.enable(log_file, all_threads=False)
        stack.callback(faulthandler.disable)
        return Plot(layout.name, "", draw_figure, layout.dpi, bool(layout.size)).render()


def render_in_subprocess(study: Study, layout: FigureLayout, values: pd.DataFrame) -> FigureFiles:
    """Render a custom figure in a new process. Any failure raises an InputError with its source location."""
    component: Component = study.presentation["drawings"][layout.name]
    options = CallOptions(needs_new_process=True, run_id=component.name)
    with create_temporary_directory() as temp_directory, use_call_options(options):
        crash_log = Path(temp_directory, "crash.txt")
        crash_log.touch()
        render = partial(_render_figure, layout=layout, values=values, crash_log=crash_log)
        try:
            with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
                files = call_component(
                    render, [component], np.random.SeedSequence(study.scenario_plans[0].scenario.seed)
                )
        except Exception as error:
            error_info = describe_exception(error)
            crash_lines = crash_log.read_text(errors="replace").splitlines()
            # faulthandler lists the innermost frame first.
            location = _format_error_location(
                "\n".join([*reversed(crash_lines), error_info.details]), hash_component_files(component)
            )
            target = os.path.basename(component.target)
            raise InputError(
                f"{target} failed{location}: {error_info.input_error_message or error_info.description}"
            ) from error
    for warning in caught:
        print_notice(f"Warning from the figure {layout.name}: {warning.message}")
    return files
