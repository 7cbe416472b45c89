"""Frame in, boxes out: YOLO, motion blobs and recorded detections; also embeddings and warps."""
