"""Opening a model by any name and running it: in torch, as one step of a stream, or in bulk. Writing the ONNX file.

Start at `opening.open_model`. An ONNX file opens without torch.
"""
