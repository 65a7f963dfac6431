"""From files, tables and DataFrames as people have them to checked, typed columns."""
