"""What every later layer shares: rows in chunks, the layout of columns, families and limits."""
