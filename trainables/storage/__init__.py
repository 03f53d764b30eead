"""Where files lie, on a disk or in a bucket. Nothing here needs torch."""
