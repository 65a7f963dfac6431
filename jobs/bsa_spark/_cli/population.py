"""The files of real people that studies resample. Studies need no Spark, so Python reads them."""

import gzip
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from bsa_core._kernels import Array, purchases
from bsa_spark._errors import InputError, did_you_mean, listed
from bsa_spark._text import grid, numbers
from bsa_spark._text.encoding import decode
from bsa_spark._text.names import fold_header, is_total

LARGEST = 200 * 10**6  # the most bytes of text that are read


def _cells(
    file: Path, columns: Sequence[str]
) -> tuple[Sequence[str], Sequence[Sequence[str]], str | None]:
    if file.suffix == ".parquet":
        frame, native = pd.read_parquet(file), cache(numbers.Native)  # most cells repeat others
        rows = [[native(str(cell)) for cell in row] for row in frame.itertuples(index=False)]
        return list(frame.columns), rows, None
    with (gzip.open if file.suffix == ".gz" else open)(file, "rb") as stream:
        data = stream.read(LARGEST + 1)
    if len(data) > LARGEST:
        raise InputError(f"{file} is over {LARGEST / 1e6:.0f} MB. Give a sample of it.")
    known, text = dict.fromkeys(map(fold_header, columns), 1), decode(data, str(file))[0]
    if not (tables := grid.split(text, known, str(file), grid.find_delimiter(text, known))):
        raise ValueError("it is empty")
    body = [row for table in tables for row in table.body]
    # A closing row of totals can fill every column. A label that others have too is a category.
    labels = [grid.filled(row)[0] for row in body]
    if labels and is_total(labels[-1]) and labels.count(labels[-1]) == 1:
        body.pop()
    return tables[0].header, body, tables[0].delimiter


def read_population(
    file: Path, columns: Sequence[str], ids: Sequence[str] = ()
) -> dict[str, Array]:
    """Read these columns of numbers, and the `ids` as text."""
    try:
        header, body, delimiter = _cells(file, [*columns, *ids])
    except (OSError, EOFError, ValueError) as error:
        raise InputError(f"Cannot read the population {file}: {error}") from None
    positions = {fold_header(name): at for at, name in enumerate(header)}
    cells = {}
    for name in (*ids, *columns):
        if (at := positions.get(fold_header(name))) is None:
            raise InputError(
                f"{file} has no column {name!r}. Its columns are "
                f"{listed(header, 20)}.{did_you_mean(name, header)}"
            )
        cells[name] = [row[at] if at < len(row) else "" for row in body]
    found = {
        name: np.array([cell.strip().removesuffix(".0") for cell in cells.pop(name)])
        for name in ids
    }
    shown = numbers.marks_shown({cell for column in cells.values() for cell in column})
    decimal, unresolved = numbers.convention(shown, delimiter)
    for name, column in cells.items():
        read = {cell: numbers.parse(cell, decimal, unresolved) for cell in set(column)}
        bad = sorted(cell for cell, value in read.items() if value is None)
        if bad or len(column) < 2:
            cause = f"it holds {listed(bad, 3)}" if bad else "it has under two rows"
            raise InputError(f"{file}, column {name!r}: {cause}. Give every person a plain number.")
        found[name] = np.array([read[cell] for cell in column])
    return found


def read_purchases(file: Path, customers: Path | None) -> purchases.Purchases:
    customers = customers or file.with_name("customers" + "".join(file.suffixes))
    bought = read_population(file, list(purchases.NOISE_SD), ["advertiser", "unit"])
    people = read_population(customers, ["propensity"], ["unit"])
    units, score = pd.Index(people["unit"]), people["propensity"]
    if not units.is_unique or not ((score > 0) & (score <= 1)).all():
        raise InputError(f"{customers} must have each unit once, with a propensity in (0, 1].")
    if ((customer := units.get_indexer(bought["unit"])) < 0).any():
        unknown = dict.fromkeys(bought["unit"][customer < 0].tolist())
        raise InputError(
            f"{file} has units that {customers} lacks: {listed(unknown, 3)}. Add them."
        )
    rows = pd.DataFrame({name: bought[name] for name in purchases.NOISE_SD})
    rows = rows.groupby([pd.factorize(bought["advertiser"], sort=True)[0], customer]).sum()
    advertiser, customer = (rows.index.get_level_values(level).to_numpy() for level in (0, 1))
    return purchases.Purchases(score, advertiser, customer, rows.to_numpy())
