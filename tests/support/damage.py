"""Random damage to a file's bytes, for fuzzing a parser."""

import re

_WORDS = b"0 -1 1e999 1e-320 nan 99999999999999999999 , ; : [ ] {} () '' # . x true ~ F U 8".split()


def damaged(data, rng):
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(min(len(data), rng.choice([200, 10**6])) + 1)
        end, kind = start + rng.choice([0, 1, 1, 4, 30]), rng.randrange(6)
        if kind < 2 and (words := list(re.finditer(rb"[\w.-]+", data[:600]))):
            start, end = rng.choice(words).span()
        if kind == 5:
            end = rng.choice([end, len(data)])
        new = [
            *[rng.choice([*_WORDS, b"\n"])] * 3,
            rng.randbytes(end - start),
            data[start:end] * 2,
            b"",
        ]
        data = data[:start] + new[kind] + data[end:]
    return data
