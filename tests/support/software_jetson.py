"""Runs edgetrack as on a Jetson, with software elements in place of NVIDIA's.

The rest of each pipeline is GStreamer's own. Every pipeline is printed as it was asked for.
"""

import os
import platform
import re

SOFTWARE = {
    # Fails, as a sensor does whose only mode has 14 FPS.
    r"nvarguscamerasrc sensor-id=2": "videotestsrc is-live=true ! video/x-raw,framerate=[1/1,14/1]"
    " ! identity",
    r"nvarguscamerasrc sensor-id=0": "videotestsrc is-live=true",
    r"nvarguscamerasrc sensor-id=1": "appsrc",  # never gives a picture
    r"v4l2src device=/dev/video0 io-mode=2": "videotestsrc is-live=true ! jpegenc",
    r"\(memory:NVMM\)": "",
    r"nvv4l2decoder mjpeg=1": "jpegdec",
    r"nvv4l2decoder": os.environ.get("DECODER", "avdec_h264"),
    r"nvvidconv flip-method": "videoconvert ! videoflip method",
    r"nvvidconv": "videoconvert",
}


def main():
    os.environ["OPENCV_LOG_LEVEL"] = "SILENT"  # as the command line does before the import
    import cv2

    from edgetrack import board, cli

    def capture(pipeline=None, *arguments, real=cv2.VideoCapture):
        if isinstance(pipeline, str):
            print(pipeline, flush=True)
            for nvidia, software in SOFTWARE.items():
                pipeline = re.sub(nvidia, software, pipeline)
        return real() if pipeline is None else real(pipeline, *arguments)

    cv2.VideoCapture, platform.release = capture, lambda: "5.15.148-tegra"
    missing = board.missing_elements
    board.missing_elements = lambda *names: missing(*(n for n in names if n[:2] != "nv"))
    cli.main()


if __name__ == "__main__":
    main()
