"""From files, tables and DataFrames as people have them to checked, typed columns."""

from bsa_spark._inputs import values
from bsa_spark._inputs.aggregates import is_total_label
from bsa_spark._inputs.benchmarks import benchmark_rows
from bsa_spark._inputs.currencies import require_one_currency
from bsa_spark._inputs.faults import SEPARATOR, Check, Faults, is_good, rule_number
from bsa_spark._inputs.formats.columnar import nanoseconds_allowed
from bsa_spark._inputs.given_estimates import estimate_rows
from bsa_spark._inputs.layouts import Export, find_layout
from bsa_spark._inputs.opened import Context, Input, with_default_keys
from bsa_spark._inputs.overlaps import require_distinct_files
from bsa_spark._inputs.platforms import analytics, export_of, google_ads, meta
from bsa_spark._inputs.stability import Listings
from bsa_spark._inputs.unit_rows import ORDER_LINES, log_rows, trait_columns, unit_rows
from bsa_spark._text.headings import DAY_RANGES, is_breakdown
