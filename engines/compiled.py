"""The numba decorators for detection. They share the trackers' fast, small kernel cache."""

from functools import partial

from tracker.common.compiled import cached

kernel = cached
# A kernel whose sums may be taken in any order, so that they vectorise.
summing_kernel = partial(cached, fastmath={"reassoc", "contract"})
