"""From any container to typed columns, and rows in chunks with sums over them."""
