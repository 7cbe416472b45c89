"""Tensor in, tensor out: one interface over TensorRT, OpenVINO, ONNX Runtime and PyTorch."""
