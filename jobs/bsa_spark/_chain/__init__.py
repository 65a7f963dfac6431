"""The chain of passes, from facts to results. A `Runner` says where they run, in Spark or here."""
