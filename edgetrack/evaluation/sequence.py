from edgetrack.evaluation.mot.sequence import read_sequence  # noqa: F401
