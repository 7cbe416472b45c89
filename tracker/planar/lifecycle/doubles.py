"""Two tracks that turn out to be one object. The younger one ends."""

from tracker.common.boxes import corners, iou
from tracker.common.compiled import helper
from tracker.common.records import Records
from tracker.planar.inputs import SAME_BOX_IOU
from tracker.planar.lifecycle import standing
from tracker.planar.records import DELETED, Detection, Scene, Settings, Track

DOUBLED_S = 1.0


@helper
def merge_labels(track: Track, tracks: Records[Track]) -> None:
    """For a track that is back after misses: its box may have had another label meanwhile."""
    for i in range(len(tracks)):
        twin = tracks[i]
        took_a_turn = twin.detection < 0 and twin.unseen_s < track.missed_s + 1e-9
        younger = twin.id > track.id and twin.group != track.group and twin.status != DELETED
        if took_a_turn and younger and iou(corners(twin.box), corners(track.box)) > SAME_BOX_IOU:
            track.other_group, twin.status, twin.reported = twin.group, DELETED, False


@helper
def end_standing(
    tracks: Records[Track], found: Records[Detection], scene: Scene, settings: Settings
) -> None:
    """A detector may give a parked car two boxes for minutes. One that passes another moves on."""
    for j in range(len(found)):
        detection = found[j]
        if detection.overlap <= settings.birth_overlap or detection.track < 0:
            continue
        one, other = detection.track, found[detection.better].track
        if other < 0:
            continue
        if tracks[one].hits > tracks[other].hits:
            one, other = other, one
        younger = tracks[one]
        if standing.stands(tracks[other]) and (younger.id == 0 or standing.stands(younger)):
            younger.doubled_s += scene.since_update_s
            if younger.doubled_s > DOUBLED_S or younger.id == 0:
                younger.status, younger.reported = DELETED, False
