"""A strict stand-in for a GPU: memory that the host cannot touch, and streams that defer work.

Nothing runs until its stream is synchronised, so code that does not wait reads poison. A mistake
that real hardware would answer with a crash or with wrong numbers raises `Fault`, and is
remembered in case the code under test swallows it.
"""

import threading
import weakref
import zlib
from collections import Counter
from dataclasses import dataclass, field
from itertools import count

import numpy as np

POISON = 0xFF  # NaN as float16 and as float32


class Fault(AssertionError):
    pass


class CudaFailure(Exception):
    """What a real call reports; each library turns it into its own form."""

    def __init__(self, status):
        super().__init__(status)
        self.status = status


@dataclass(eq=False)
class Block:
    data: np.ndarray
    pinned: bool
    freed: bool = False
    written: bool = False


@dataclass(eq=False)
class Work:
    """`queued` is called as it joins a stream, and `run` when that is synchronised."""

    uses: list
    run: object
    queued: object = lambda: None


@dataclass(eq=False)
class Stream:
    pending: list = field(default_factory=list)
    captured: list | None = None
    capture_is_global: bool = False
    capture_spoiled: bool = False
    thread: int = 0


class Gpu:
    name, compute = "Stand-in Orin", (8, 7)

    def __init__(self, fail=()):
        self.fail = set(fail)  # names of calls that fail, as real ones may
        self.faults, self.counts = [], Counter()
        self.blocks, self.streams, self.graphs = {}, {}, {}
        self.objects = weakref.WeakSet()  # TensorRT's, which are freed with their last reference
        self.needs_context = False
        self.pushed = Counter()  # by thread
        self.lock = threading.RLock()
        self._handles = count(1)

    def fault(self, text):
        self.faults.append(text)
        raise Fault(text)

    def require(self, condition, text):
        if not condition:
            self.fault(text)

    def call(self, name, unsafe_in_capture=False):
        """Every entry to the GPU passes here."""
        me = threading.get_ident()
        self.counts[name] += 1
        self.require(
            self.pushed[me] or not self.needs_context, f"{name}: no context on this thread"
        )
        for stream in list(self.streams.values()):
            if unsafe_in_capture and stream.captured is not None:
                concerned = stream.capture_is_global or stream.thread == me
                self.require(not concerned, f"{name} during a capture")
        if name in self.fail:
            raise CudaFailure(2 if "alloc" in name else 700)

    def allocate(self, size, pinned):
        self.call("alloc_pinned" if pinned else "alloc", unsafe_in_capture=True)
        self.require(type(size) is int and size > 0, f"wrong size {size!r}")
        data = np.full(size, POISON, np.uint8)
        address = data.ctypes.data if pinned else (1 << 62) + (next(self._handles) << 40)
        self.blocks[address] = Block(data, pinned)  # kept when freed, so no address is used twice
        return address

    def block(self, address, pinned):
        self.require(type(address) is int, f"wrong type of address: {address!r}")
        block = self.blocks.get(address)
        kind = "pinned" if pinned else "device"
        self.require(block and block.pinned == pinned, f"{address:#x} is not {kind} memory")
        self.require(not block.freed, "use after free")
        return block

    def free(self, address, pinned):
        self.call("free", unsafe_in_capture=True)
        block = self.block(address, pinned)
        self.require(not self.in_flight(block), "freed while in flight")
        block.freed, block.data[:] = True, POISON

    def in_flight(self, thing, except_on=None):
        with self.lock:
            others = [stream for stream in self.streams.values() if stream is not except_on]
            return any(use is thing for s in others for work in s.pending for use in work.uses)

    def create_stream(self):
        self.call("create_stream")
        handle = next(self._handles)
        with self.lock:
            self.streams[handle] = Stream()
        return handle

    def stream(self, handle):
        self.require(handle != 0, "the default stream")
        self.require(handle in self.streams, "use after free of a stream")
        return self.streams[handle]

    def destroy_stream(self, handle):
        self.call("destroy_stream")
        self.require(not self.stream(handle).pending, "a stream destroyed with work in flight")
        with self.lock:
            del self.streams[handle]

    def enqueue(self, handle, work):
        stream = self.stream(handle)
        if stream.captured is not None:
            stream.captured.append(work)
            return
        with self.lock:
            for use in work.uses:
                self.require(not use.freed, "use after free")
                self.require(not self.in_flight(use, stream), "in flight on another stream")
            work.queued()
            stream.pending.append(work)
            busy = sum(bool(each.pending) for each in self.streams.values())
            self.counts["most_in_flight"] = max(self.counts["most_in_flight"], busy)

    def copy(self, handle, host_address, device_address, size, upload):
        self.call("copy")
        host, device = self.block(host_address, True), self.block(device_address, False)
        sizes = (size, host.data.size, device.data.size)
        self.require(size == min(sizes), "wrong size: {} bytes, for {} and {}".format(*sizes))
        checksums = []

        def queued():
            self.require(not self.in_flight(host), "a host buffer reused while in flight")
            if not upload:
                host.data[:] = POISON
            checksums.append(zlib.crc32(host.data))

        def run():
            same = checksums.pop(0) == zlib.crc32(host.data)
            self.require(same, "a host buffer written while in flight")
            source, target = (host, device) if upload else (device, host)
            self.require(upload or device.written, "a copy of device memory that nothing wrote")
            target.data[:size], target.written = source.data[:size], True
            target.data[size:] = POISON  # so that a short copy shows

        self.enqueue(handle, Work([host, device], run, queued))

    def synchronise(self, handle):
        stream = self.stream(handle)
        try:
            self.call("synchronise", unsafe_in_capture=True)
            for work in stream.pending:
                self.require(not any(use.freed for use in work.uses), "use after free")
                work.run()
        finally:
            with self.lock:
                stream.pending = []

    def begin_capture(self, handle, is_global):
        self.call("begin_capture")
        stream = self.stream(handle)
        stream.captured, stream.capture_spoiled = [], False
        stream.capture_is_global, stream.thread = is_global, threading.get_ident()

    def end_capture(self, handle):
        stream = self.stream(handle)
        self.require(stream.captured is not None, "no capture to end")
        work, stream.captured = stream.captured, None
        if stream.capture_spoiled:
            raise CudaFailure(901)
        return self.keep_graph(work)

    def keep_graph(self, work):
        handle = next(self._handles)
        self.graphs[handle] = work
        return handle

    def graph(self, handle):
        self.require(handle in self.graphs, "use after free of a graph")
        return self.graphs[handle]

    def launch(self, graph, handle):
        self.call("launch")
        for work in self.graph(graph):
            self.enqueue(handle, work)

    def verdict(self):
        """Every fault so far, and whatever has not been freed."""
        blocks = self.blocks.values()
        left = {
            "buffers": sum(not block.freed for block in blocks),
            "streams": len(self.streams),
            "graphs": len(self.graphs),
            "TensorRT objects": len(self.objects),
            "pushed contexts": sum(self.pushed.values()),
        }
        found = self.faults + [f"leak: {n} {kind}" for kind, n in left.items() if n]
        if any(block.freed and (block.data != POISON).any() for block in blocks):
            found.append("use after free: pinned memory was written")
        return found
