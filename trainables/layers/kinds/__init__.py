"""One adapter for each kind of layer: its widths, how it is cut, and what a mask covers."""
