"""Making an ONNX file 8-bit, in the way that changes its outputs least."""
