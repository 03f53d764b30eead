"""Tables: from a file to its cells, and from those to samples, as the table's owner means them."""
