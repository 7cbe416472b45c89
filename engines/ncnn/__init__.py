"""NCNN, the fastest runtime on ARM processors. Its model is written from the ONNX graph."""
