"""How long layers and models take, in the runtime that will run them."""
