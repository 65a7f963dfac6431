"""JSON documents and JSON Lines that are small enough for the driver."""

import json
import re
from collections.abc import Iterator
from typing import Any

from pyspark.sql import SparkSession

from bsa_spark._config.inputs import InputSpec
from bsa_spark._config.nesting import require_shallow_json
from bsa_spark._errors import InputError, NoRows
from bsa_spark._inputs.formats import sheet
from bsa_spark._inputs.formats.pages import Page
from bsa_spark._inputs.table import RawTable
from bsa_spark._text.encoding import decode
from bsa_spark._text.grid import Grid
from bsa_spark._text.headings import is_day
from bsa_spark._text.names import fold_header
from bsa_spark._text.numbers import Native

_WHITESPACE = re.compile(r"\s*")


def _documents(text: str, place: str) -> Iterator[Any]:
    """Parse JSON documents. Numbers stay as they are spelled, so that long ids stay whole."""

    def refuse_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            for key in (key for key, value in pairs if value != found[key]):
                raise InputError(
                    f"{place} gives {key!r} two values in one object. Export it again."
                )
        return found

    require_shallow_json(text, place)
    decoder = json.JSONDecoder(
        parse_int=Native,
        parse_float=Native,
        parse_constant=str,
        object_pairs_hook=refuse_repeated_keys,
    )
    at = 0
    while (gap := _WHITESPACE.match(text, at)) and gap.end() < len(text):
        try:
            document, at = decoder.raw_decode(text, gap.end())
        except json.JSONDecodeError as error:
            raise InputError(
                f"{place}, line {error.lineno}, is not JSON: {error.msg}. Export the file again."
            ) from None
        yield document


def _records(
    document: Any, known: set[str], place: str, pages: list[Page]
) -> Iterator[dict[str, Any]]:
    """Yield the rows of a list, of an envelope such as `{"data": […]}`, or of pages of these."""
    if isinstance(document, list):
        for item in document:
            yield from _records(item, known, place, pages)
    elif not isinstance(document, dict):
        raise InputError(f"{place} must hold objects, one for each row, and has {document!r:.40}.")
    else:
        lists = {
            key: value
            for key, value in document.items()
            if isinstance(value, list) and all(isinstance(item, dict) for item in value)
        }
        is_row = known & set(map(fold_header, document)) or "actions" in document
        if "data" in lists or (len(lists) == 1 and not is_row):
            rows = lists.get("data", next(iter(lists.values())))
            pages.append(Page.of(document, rows, place))
            shared = {k: v for k, v in document.items() if fold_header(k) in known or is_day(k)}
            yield from (shared | row for row in _records(rows, known, place, pages))
        else:
            yield document


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    return "" if value is None else json.dumps(value)


def read(
    spark: SparkSession, data: bytes, place: str, spec: InputSpec, pages: list[Page]
) -> list[RawTable]:
    """Read a JSON file, and add its envelopes to `pages`. A last page may have no table."""
    before = len(pages)
    documents = list(_documents(decode(data, place, spec.encoding)[0], place))
    header: dict[str, str] = {}
    rows: list[dict[str, str]] = []
    folded: dict[str, str] = {}
    for record in _records(documents, sheet.known_headings(spec), place, pages):
        for key in record.keys() - folded.keys():
            folded[key] = fold_header(key)
        row = {folded[key]: _text(value) for key, value in record.items()}
        if len(row) < len(record):
            raise InputError(
                f"{place} has keys that differ only in case or spacing: {list(record)}. Rename one."
            )
        if not row.keys() <= header.keys():
            header = {folded[key]: key.strip() for key in record} | header
        sheet.require_within_limits(len(rows), len(header), place)
        if any(row.values()):
            rows.append(row)
    if not rows and len(pages) > before:
        return []
    if not rows:
        raise NoRows(f"{place} has no rows. Check the export.")
    body = [[row.get(key, "") for key in header] for row in rows]
    return [sheet.from_grid(spark, Grid((), list(header.values()), body, ()), place, spec)]
