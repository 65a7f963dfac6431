"""The Delta tables: what they hold, where they are, and how runs write and read them."""
