"""The pages, tables and verdicts that show a study."""
