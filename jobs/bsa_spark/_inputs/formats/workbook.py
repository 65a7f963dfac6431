"""Excel workbooks, which only the driver can read."""

import io
import warnings
import zipfile
from datetime import date
from itertools import islice
from typing import Any

import openpyxl
from pyspark.sql import SparkSession

from bsa_spark._config.inputs import InputSpec
from bsa_spark._errors import InputError, did_you_mean, listed
from bsa_spark._inputs.formats import sheet
from bsa_spark._inputs.table import RawTable
from bsa_spark._text import grid
from bsa_spark._text.numbers import Native

LARGEST_UNPACKED = 500 * 10**6
_EXCEL_DIGITS = 15


def _text(value: Any) -> str:
    """Spell a cell as text that reads back as the same value."""
    if value is None:
        return ""
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        # Excel has rounded a longer number, and the exponent tells that to the check of ids.
        return Native(f"{value:.16e}" if abs(value) >= 10**_EXCEL_DIGITS else repr(value))
    return str(value)


def _rows(worksheet: Any, place: str, most: int | None = None) -> list[list[str]]:
    worksheet.reset_dimensions()  # some programs record a wrong extent
    rows, widest = list[list[str]](), 0
    for row in islice(worksheet.iter_rows(values_only=True), most):
        cells = list(map(_text, row))
        while cells and not cells[-1]:
            cells.pop()
        rows.append(cells)
        sheet.require_within_limits(len(rows), widest := max(widest, len(cells), 1), place)
    return rows


def _open(data: bytes, place: str) -> Any:
    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked <= LARGEST_UNPACKED:
            return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError):
        raise InputError(
            f"{place} is not an xlsx workbook, or has a password. Save it as xlsx or CSV."
        ) from None
    raise InputError(
        f"{place} unpacks to {unpacked / 1e6:,.0f} MB, and the limit is "
        f"{LARGEST_UNPACKED / 1e6:.0f} MB. Save it as CSV, which Spark reads at any size."
    )


def read(spark: SparkSession, data: bytes, place: str, spec: InputSpec) -> list[RawTable]:
    """Read the sheet that the settings name, or else the one that has the input's columns."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles, which we do not read
        sheets = {worksheet.title: worksheet for worksheet in _open(data, place).worksheets}
        if spec.sheet and spec.sheet not in sheets:
            raise InputError(
                f"{place} has no sheet {spec.sheet!r}. Its sheets are {listed(sheets)}."
                f"{did_you_mean(spec.sheet, sheets)}"
            )
        known = sheet.heading_weights(spec)
        matches = {
            title: grid.find_header(_rows(sheets[title], place, grid.HEADER_WITHIN), known)
            for title in ([spec.sheet] if spec.sheet else sheets)
        }
        best = max(matches, key=matches.__getitem__)
        rivals = [
            title
            for title, match in matches.items()
            if round(match.known) == round(matches[best].known) > 0
        ]
        if len(rivals) > 1:
            raise InputError(
                f"{place} has a table on each of {listed(rivals)}. Set `sheet` to one."
            )
        if not matches[best].filled:
            raise InputError(f"{place} is empty. Check the export, or set `sheet`.")
        tables = grid.tables_in(_rows(sheets[best], place), known, place)
    return [sheet.from_grid(spark, table, place, spec) for table in tables]
