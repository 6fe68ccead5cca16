"""Writes one step of `predict` as an ONNX file, which needs neither torch nor this library to run."""
