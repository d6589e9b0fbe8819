"""From the text of a formula to its factors and terms."""
