"""The Ray that a study runs on: starting or joining it, checking its nodes, and what fits on them."""
