"""The passes, as plain functions of pandas frames, and the tables that they make.

Nothing here is public. Executors import this package, so it needs only NumPy, SciPy, pandas and
pyarrow. `bsa_spark` imports from this module alone.
"""

from bsa_udfs import tables
from bsa_udfs._amounts import AMOUNT_NAME, at_stake, named_as_amounts, of_one_kind
from bsa_udfs._arrow import arrow_schema, arrow_type, to_records
from bsa_udfs._batches import TOTALS, lengths_of
from bsa_udfs._benchmarks import BENCHMARK_COLUMNS
from bsa_udfs._compare import compare_bucket
from bsa_udfs._delays import Delays
from bsa_udfs._estimates import GIVEN, OF_OUTCOMES, OF_UNITS, SKETCH_SLOTS
from bsa_udfs._evalues import STORED_PRIOR, InferencePlan
from bsa_udfs._exports import ExportPlan, Exports
from bsa_udfs._findings import EVALUE_LIMITS, OF_CHANGE, SUMMARISED, USABLE, summarise_stored
from bsa_udfs._finish import finish_bucket, fit_q_values, to_q_values
from bsa_udfs._fits import (
    USUAL,
    Agreement,
    Baseline,
    Delivery,
    Fits,
    PeriodFit,
    learns_scale,
    typical_ratios,
)
from bsa_udfs._fleet import FleetLevel, FleetLevels, FleetName
from bsa_udfs._incidents.changes import follow_changes
from bsa_udfs._incidents.lasting import FleetState
from bsa_udfs._incidents.ledger import FLEET, Incident, Ledger, is_change, stem, stem_of, to_arrow
from bsa_udfs._incidents.news import NEWS, Acknowledgement, NewsScope, acknowledge, reported_in
from bsa_udfs._incidents.runs import Series, has_put_right
from bsa_udfs._judge import judge_bucket
from bsa_udfs._learn import (
    MOST_POOLS,
    count_pools,
    learn_period,
    sample_pools,
    sample_shares,
    to_fits,
)
from bsa_udfs._packing import (
    PACKED,
    Pass,
    call_on_packed,
    call_pass,
    deserialize,
    pack,
    packed_rows,
    split_by_period,
    stack,
    unpack,
)
from bsa_udfs._pair import FAULTS, PairPlan, pair_bucket
from bsa_udfs._summaries import COUNTED_BY, MOST_KEYS, MOST_LISTED, SUMMARIES, summarise
from bsa_udfs._timeline import Span, Timeline
from bsa_udfs._totals import DRAWN_TOTALS, OF_INTERVAL, RANGE_TOTALS, DayRange, total_bucket
from bsa_udfs._value_totals import VALUE_TOTALS
from bsa_udfs._windows import sum_windows, weigh_scatter_priors
from bsa_udfs.tables import KEYS, POOL, Column, Table
