"""The validated options of `read_series`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mfm_sim._utils import format_command
from mfm_sim._validation import validate_boolean, validate_choice, validate_integer
from mfm_sim.exceptions import InputError

DATE_ORDERS = ("dmy", "mdy", "ymd")
TIME_ORDERS = ("oldest-first", "newest-first")


@dataclass
class ReadOptions:
    """See `read_series`. Messages name each setting by its command-line flag."""

    table: int | str | None = None
    shape: tuple[int, int] | None = None
    column_major: bool = False
    time_axis: int | None = None
    long_columns: Sequence[str] | None = None
    missing: Sequence[str] | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    time: str | None = None
    row: Any = None
    column: Any = None
    value: Any = None
    where: Any = None
    drop: Any = None
    aggregate: str | None = None
    time_order: str | None = None
    distinct_labels: Any = None
    file: str = ""  # the path as passed; empty for an object in memory

    def __post_init__(self) -> None:
        if self.table is not None and not isinstance(self.table, str):
            self.table = validate_integer("--table", self.table, 1)
        if self.shape is not None:
            p, q = (
                validate_integer("--shape", size, 1) for size in _validate_arity("--shape", self.shape, "P Q")
            )
            self.shape = p, q
        if validate_boolean("--column-major", self.column_major) and self.shape is None:
            raise InputError("--column-major needs --shape P Q")
        if self.time_axis is not None:
            self.time_axis = validate_integer("--time-axis", self.time_axis, -3, 2, "0 is the first axis")
        if self.long_columns is not None:
            names = _validate_arity("--long-columns", self.long_columns, "TIME ROW COLUMN VALUE")
            if self.time or self.row or self.column or self.value or len(set(names)) < 4:
                raise InputError(
                    "--long-columns names four different columns, instead of --time, --row, --column and "
                    "--value"
                )
            self.time, self.row, self.column, self.value = map(str, names)
            self.long_columns = None
        if isinstance(self.where, Mapping):
            self.where = [
                f"{key}={value}" for key, values in self.where.items() for value in _to_list(values)
            ]
        for name in ("row", "column", "value", "where", "drop", "distinct_labels"):
            setting = getattr(self, name)
            setattr(self, name, [] if setting is None else list(map(str, _to_list(setting))))
        if not all("=" in condition for condition in self.where):
            raise InputError(f"--where takes KEY=VALUE, got {' '.join(self.where)}")
        if self.aggregate is not None:
            validate_choice("--aggregate", self.aggregate, ["sum", "mean"])
        if self.missing is not None:
            self.missing = tuple(str(marker).strip() for marker in _to_list(self.missing))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', got {self.decimal!r}")
        if self.date_order is not None:
            validate_choice("--date-order", self.date_order, DATE_ORDERS)
        if self.time_order is not None:
            validate_choice("--time-order", self.time_order, TIME_ORDERS)

    @property
    def table_flags(self) -> list[str]:
        """The table-only flags that are set."""
        names = ("time", "row", "column", "value", "where", "drop", "aggregate")
        return [f"--{name}" for name in names if getattr(self, name)]

    def format_read_command(self, **changes: Any) -> str:
        """Format the shell command or Python call that reads the same data with `changes` applied."""
        settings = {name: value for name, value in vars(replace(self, **changes)).items() if name != "file"}
        settings = {
            name: value for name, value in settings.items() if value not in (None, []) and value is not False
        }
        if not self.file:
            return f"read_series(data, {', '.join(f'{name}={value!r}' for name, value in settings.items())})"
        arguments = ["mfm-sim", "fit", self.file]
        for name, setting in settings.items():
            arguments.append(f"--{name.replace('_', '-')}")
            if setting is not True:
                arguments += map(str, _to_list(setting))
        return format_command(arguments)


def _to_list(value: object) -> list[object]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _validate_arity(flag: str, value: object, metavar: str) -> list[object]:
    if len(items := _to_list(value)) != len(metavar.split()):
        raise InputError(f"{flag} takes {metavar}, got {value!r}")
    return items
