"""A checkpoint as one step of a stream, and that step as one ONNX file. Opening the file needs no torch."""
