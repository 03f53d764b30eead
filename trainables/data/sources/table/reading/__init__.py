"""From a table's file to its cells. Libraries do the parsing."""
