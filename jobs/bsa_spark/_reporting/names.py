"""Accounts' names, which people see beside the ids where an export has both."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from bsa_spark._config.periods import ALL
from bsa_spark._runtime import sql
from bsa_spark._runtime.queries import Query


def advertisers_in(value: Any) -> Iterator[str]:
    """Yield the advertiser of every row that a summary holds, at any depth."""
    if isinstance(value, Mapping):
        if isinstance(value.get("advertiser"), str):
            yield value["advertiser"]
        value = list(value.values())
    for item in value if isinstance(value, list) else ():
        yield from advertisers_in(item)


def names_of(pairs: Query, advertisers: Collection[str]) -> dict[str, str]:
    """Look up the latest names in rows of `delta_pairs`."""
    which = f"advertiser_name != advertiser AND {sql.among('advertiser', sorted(advertisers))}"
    rows = pairs.select(
        "DISTINCT advertiser, period, advertiser_name", f"WHERE {which} ORDER BY 1, 2, 3"
    )
    return {
        row["advertiser"]: row["advertiser_name"] for row in (rows.rows() if advertisers else ())
    }


def label(advertiser: str, names: Mapping[str, str]) -> str:
    """Put an account's name before its id. `ALL` is no id, but stands for the lack of one."""
    if advertiser == ALL:
        return names.get(ALL, ALL)
    return f"{names[advertiser]} ({advertiser})" if advertiser in names else advertiser


def labelled(value: Any, names: Mapping[str, str]) -> Any:
    """Copy a summary with each advertiser's name put before its id."""
    if isinstance(value, list):
        return [labelled(item, names) for item in value]
    if not isinstance(value, Mapping):
        return value
    return {
        key: label(item, names)
        if key == "advertiser" and isinstance(item, str)
        else labelled(item, names)
        for key, item in value.items()
    }
