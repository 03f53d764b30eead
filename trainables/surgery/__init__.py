"""Making a model smaller: masks, the removal of coupled units, and how much must go to meet a size."""
