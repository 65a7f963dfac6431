"""Pandas UDFs, each with its schema: frames in, `bsa_core`, frames out. Nothing here is public.

Executors import this package, so it needs only NumPy, SciPy, pandas and pyarrow.
"""
