"""The classes of COCO, for published weights whose files do not name them."""

_CLASSES = (
    "person, bicycle, car, motorcycle, airplane, bus, train, truck, boat, traffic light, "
    "fire hydrant, stop sign, parking meter, bench, bird, cat, dog, horse, sheep, cow, elephant, "
    "bear, zebra, giraffe, backpack, umbrella, handbag, tie, suitcase, frisbee, skis, snowboard, "
    "sports ball, kite, baseball bat, baseball glove, skateboard, surfboard, tennis racket, "
    "bottle, wine glass, cup, fork, knife, spoon, bowl, banana, apple, sandwich, orange, "
    "broccoli, carrot, hot dog, pizza, donut, cake, chair, couch, potted plant, bed, "
    "dining table, toilet, tv, laptop, mouse, remote, keyboard, cell phone, microwave, oven, "
    "toaster, sink, refrigerator, book, clock, vase, scissors, teddy bear, hair drier, toothbrush"
)
_UNUSED_IDS = (12, 26, 29, 30, 45, 66, 68, 69, 71, 83)

NAMES = dict(enumerate(_CLASSES.split(", ")))
# As the data set's annotations number them: from 1 to 90, with gaps.
NAMES_BY_ID = dict(
    zip((n for n in range(1, 91) if n not in _UNUSED_IDS), NAMES.values(), strict=True)
)
