"""What every stage needs: parallel work, progress, text files, units and argument checks."""

from romgen._support.arguments import (
    has_named_values,
    name_list,
    named_numbers,
    named_values,
    require_known,
    short_list,
    whole_number,
)
from romgen._support.deadline import (
    OutOfTimeError,
    check_deadline,
    check_time_limit,
    time_left,
    time_limited,
    unlimited_time,
)
from romgen._support.files import check_replaceable
from romgen._support.interrupts import interruptible
from romgen._support.machine_code import compiled, subroutine
from romgen._support.netcdf import is_netcdf, read_netcdf, write_netcdf
from romgen._support.parallel import (
    UnsendableError,
    local_workers,
    on_spare_cores,
    parallel_map,
    serial_linear_algebra,
    working_on,
)
from romgen._support.progress import report_progress, watching
from romgen._support.text import read_bytes, read_text
from romgen._support.units import BASE_UNITS, SECOND, Unit, Units, named_time_unit, time_symbol

__all__ = [
    "OutOfTimeError",
    "BASE_UNITS",
    "SECOND",
    "Unit",
    "Units",
    "UnsendableError",
    "check_deadline",
    "check_replaceable",
    "check_time_limit",
    "compiled",
    "has_named_values",
    "interruptible",
    "is_netcdf",
    "local_workers",
    "name_list",
    "named_numbers",
    "named_time_unit",
    "named_values",
    "on_spare_cores",
    "parallel_map",
    "read_bytes",
    "read_netcdf",
    "read_text",
    "report_progress",
    "require_known",
    "serial_linear_algebra",
    "short_list",
    "subroutine",
    "time_left",
    "time_limited",
    "time_symbol",
    "unlimited_time",
    "watching",
    "whole_number",
    "working_on",
    "write_netcdf",
]
