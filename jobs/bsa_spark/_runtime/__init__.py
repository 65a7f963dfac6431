"""Getting a Spark session that works, and using it with care."""
