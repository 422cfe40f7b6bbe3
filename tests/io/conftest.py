import inspect
import shlex

import pytest

from mfm_sim.cli.parser import build_main_parser
from mfm_sim.exceptions import InputError, MultilineError
from mfm_sim.io.reader import read_series


@pytest.fixture
def write_file(tmp_path):
    def write_file(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write_file


@pytest.fixture
def get_read_error():
    """Return the InputError message for `path`: it names the file, and only a MultilineError spans lines."""

    def get_read_error(path, **options):
        with pytest.raises(InputError) as exc_info:
            read_series(path, **options)
        message = str(exc_info.value)
        assert path.name in message.splitlines()[0]
        assert isinstance(exc_info.value, MultilineError) or "\n" not in message
        return message

    return get_read_error


@pytest.fixture
def run_suggested_commands():
    """Yield the series that each command in `message` reads, and check the shape printed below it."""

    def run_suggested_commands(message):
        lines = [line.strip() for line in message.splitlines()]
        for index, line in enumerate(lines):
            if line.startswith("mfm-sim fit "):
                flags = vars(build_main_parser().parse_args(shlex.split(line)[1:]))
                names = flags.keys() & inspect.signature(read_series).parameters.keys()
                series = read_series(flags["file"], **{name: flags[name] for name in names})
                assert lines[index + 1].startswith("gives {} x {} x {} ".format(*series.shape))
                yield series

    return run_suggested_commands
