"""E-values for IPW estimates, on Spark.

The names in `__all__` and the module `bsa_spark.plots` are the public interface.
"""

from typing import TYPE_CHECKING, Any

from bsa_spark._errors import InputError

if TYPE_CHECKING:
    from bsa_spark._job import check, read, run, totals
    from bsa_spark._session_api import analyze, delta_pairs, evalues, ipw_estimates, verdicts

__all__ = [
    "InputError",
    "analyze",
    "check",
    "delta_pairs",
    "evalues",
    "ipw_estimates",
    "read",
    "run",
    "totals",
    "verdicts",
]


def __getattr__(name: str) -> Any:
    # Importing Spark and pandas is left until here, so that the command line answers at once.
    if name in __all__:
        from bsa_spark import _job, _session_api

        return getattr(_job if name in ("check", "read", "run", "totals") else _session_api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
