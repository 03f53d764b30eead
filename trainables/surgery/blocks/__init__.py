"""Surgery on all of a transformer's blocks: equal widths, fewer blocks, and the config that states both."""
