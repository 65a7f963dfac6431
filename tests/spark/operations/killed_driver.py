"""Runs the command line, and dies without warning once a given number of tables are written."""

import os
import signal
import sys

from bsa_spark._cli.app import main
from bsa_spark._store import writer
from bsa_spark._store.spark import Store

remaining = int(sys.argv[1])
save = Store.save


def die_if_due():
    if remaining == 0:
        os.killpg(0, signal.SIGKILL)


def counted_save(*arguments):
    global remaining
    die_if_due()
    save(*arguments)
    remaining -= 1
    die_if_due()


Store.save = counted_save
# One at a time, so that after one table's write is also before the next one's.
writer.parallel_map = lambda function, items: list(map(function, items))
main(sys.argv[2:])
