"""Small MOTChallenge folders whose right answers are known."""

import logging

import numpy as np

from edgetrack import cli


def walkers(frames=40):
    """Rows of frame, id, left, top, width, height: three people in lanes of their own."""
    return np.array(
        [
            [frame, 10 * lane, 20 + lane * frame, 120 * lane, 40, 100]
            for frame in range(1, frames + 1)
            for lane in (1, 2, 3)
        ],
        float,
    )


def write_rows(path, rows, ending):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(",".join(f"{v:.15g}" for v in row) + f",{ending}\n" for row in rows))


def write_sequence(folder, truth=None, score=0.9):
    truth = walkers() if truth is None else truth
    detections = truth.copy()
    detections[:, 1] = -1
    write_rows(folder / "gt/gt.txt", truth, "1,1,1")
    write_rows(folder / "det/det.txt", detections, f"{score},-1,-1,-1")
    (folder / "seqinfo.ini").write_text(
        f"[Sequence]\nframeRate=10\nseqLength={truth[:, 0].max():.0f}\nimWidth=640\nimHeight=480\n"
    )
    return folder


def run_command(capsys, *arguments):
    """The command line in this process, which saves loading the tracker: status, output, errors."""
    loggers = [
        logging.getLogger(name)
        for name in ("edgetrack", "engines", "detectors", "fusion", "tracker")
    ]
    before = [(logger.handlers, logger.propagate, logger.level) for logger in loggers]
    try:
        cli.main([str(argument) for argument in arguments])
    except SystemExit as end:
        return (end.code, *capsys.readouterr())
    finally:
        for logger, (handlers, propagate, level) in zip(loggers, before, strict=True):
            logger.handlers, logger.propagate = handlers, propagate
            logger.setLevel(level)
