"""Reading a CSV table as people really save it."""
