"""The code inside one factor: R's syntax and functions, run on the columns of a frame."""
