"""Translating class names into a detector's class numbers."""

from collections.abc import Mapping, Sequence

from edgetrack.errors import InputError, suggestion

PEOPLE = ("pedestrian", "person")
# Classes that detectors often confuse. Given by name, to suit COCO, KITTI and custom models.
CONFUSABLE = (("car", "van", "truck", "bus"), ("pedestrian", "person_sitting", "person"))


def class_numbers(classes: Sequence[str], names: Mapping[int, str]) -> list[int] | None:
    """The numbers of classes given by name or number; None, for all, if none is given."""
    numbers = []
    for word in classes:
        if named := [
            n for n, name in names.items() if normalise_name(name) == normalise_name(word)
        ]:
            numbers += named
        elif word.isdecimal() and (int(word) in names or not names):
            numbers.append(int(word))
        elif not names:
            raise InputError(f"The model has no class names, so give '{word}' as a number.")
        elif word.isdecimal():
            raise InputError(f"Unknown class {word}. The classes run from 0 to {max(names)}.")
        else:
            raise InputError(f"Unknown class '{word}'. {suggestion(word, names.values())}")
    return numbers or None


def normalise_name(name: str) -> str:
    """Normalise a class name for comparison."""
    return name.casefold().replace("_", " ")


def is_known_class(word: str, names: Mapping[int, str]) -> bool:
    return normalise_name(word) in map(normalise_name, names.values()) or (
        word.isdecimal() and int(word) in names
    )


def class_groups(
    groups: Sequence[Sequence[str]] | None, names: Mapping[int, str]
) -> list[list[int]]:
    """The groups of class numbers that are tracked as one. None selects CONFUSABLE."""
    if groups is None:
        found = [[n for n, name in names.items() if name.lower() in alike] for alike in CONFUSABLE]
    else:
        found = [class_numbers(group, names) or [] for group in groups]
    return [group for group in found if len(group) > 1]
