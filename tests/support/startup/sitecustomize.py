"""Each Python that a test starts runs this first. It spares the tenth of an import that collections take."""

import atexit
import gc

gc.set_threshold(50_000, 20, 20)
atexit.register(gc.freeze)
