"""The Python process that Spark runs a UDF in."""

import gc
from functools import cache


@cache
def freeze_gc() -> None:
    """PySpark collects garbage after each task, which takes a fifth as long as a bucket does.

    Nearly all that it walks belongs to imported libraries, so set those aside, once.
    """
    gc.freeze()
