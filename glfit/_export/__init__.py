"""A model in forms that work without Python: a query, and a rating table."""
