"""Where files lie, on a disk or in S3. Nothing here needs torch."""
