"""Pandas UDFs, each with its schema: frames in, `bsa_core`, frames out. Nothing here is public.

Executors import this package, so it needs only NumPy, SciPy, pandas and pyarrow. `bsa_spark`
imports from this module alone.
"""

from bsa_udfs._batches import EVENT_NUMBERS, PAIR_TRAITS, PAIR_VALUES, STORED_PRIOR, Lessons, Plan
from bsa_udfs._columns import (
    CODED,
    KEY_COLUMNS,
    KEYS,
    POOL,
    Column,
    arrow_type,
    is_list,
    wire_schema,
)
from bsa_udfs._estimates import (
    ESTIMATES,
    GIVEN,
    SKETCH,
    SKETCH_SLOTS,
    estimates_of_given,
    estimates_of_sums,
)
from bsa_udfs._inference import EVALUES, INFERRED, POSTERIORS, infer_bucket
from bsa_udfs._learning import LESSONS, learn_period, learn_window
from bsa_udfs._verdicts import JUDGED, VERDICTS, judge_bucket, judge_totals
from bsa_udfs._windows import TOTALS, sum_windows
from bsa_udfs._worker import freeze_gc
