"""Lays out a function's working memory, so that arrays which are never live together share it.

A step makes hundreds of short-lived arrays. Side by side they would outgrow the fastest caches.
An array is live from the line that announces it to the last use of any pointer that may lead to it.
One that is announced inside a loop keeps its contents into the next pass only through a `phi`.
"""

import collections
import heapq
import re
from collections.abc import Mapping, Sequence

ANNOUNCE = "; new "
LOOP_HEAD, AFTER_LOOP = "head", "after"  # The labels that enclose a loop begin so.

_POINTERS = re.compile(r"(?:ptr |\[)(%v\d+)")
_DERIVES = re.compile(r"(%v\d+) = (?:getelementptr|phi ptr|select i1 \S+ ptr)")

_Span = tuple[int, int]


def _loops(lines: Sequence[str]) -> dict[int, int]:
    """The last line of each loop, by its first."""
    ends, opened = {}, []
    for number, line in enumerate(lines):
        if line.startswith(LOOP_HEAD):
            opened.append(number)
        elif line.startswith(AFTER_LOOP):
            ends[opened.pop()] = number
    return ends


def _own_spans(lines: Sequence[str]) -> tuple[dict[str, _Span], dict[str, list[str]]]:
    """The lines over which each pointer is in use, and the pointers that each was made from."""
    ends, around, spans, sources = _loops(lines), [], {}, collections.defaultdict(list)
    block = -1  # The line of the last label.
    for number, line in enumerate(lines):
        if line.endswith(":"):
            block = number
            around = [x for x in around if ends[x] > number] + [number] * (number in ends)
        elif line.startswith(ANNOUNCE):
            spans.setdefault(line[len(ANNOUNCE) :], (number, number))
        elif "ptr" in line:
            used = _POINTERS.findall(line)
            for name in (x for x in used if x in spans):
                first, last = spans[name]
                # What is used in a loop that began after it is needed in every pass.
                outermost = next((ends[x] for x in around if x > first), number)
                spans[name] = first, max(last, outermost)
            if made := _DERIVES.match(line):
                carried = block in ends and "phi" in line
                spans[made[1]] = (block, ends[block]) if carried else (number, number)
                sources[made[1]] = used
    return spans, sources


def _lifetimes(lines: Sequence[str]) -> dict[str, _Span]:
    spans, sources = _own_spans(lines)
    waiting = list(sources)
    while waiting:
        first, last = spans[name := waiting.pop()]
        for source in (x for x in sources[name] if x in spans):
            wider = min(first, spans[source][0]), max(last, spans[source][1])
            if wider != spans[source]:
                spans[source] = wider
                waiting.append(source)
    return spans


def laid_out(lines: Sequence[str], sizes: Mapping[str, int], start: int) -> dict[str, int]:
    """An offset from `start` on for each array of these sizes, in the first gap that holds it."""
    spans, offsets = _lifetimes(lines) if sizes else {}, {}
    ending: list[tuple[int, str]] = []
    live: dict[str, _Span] = {}  # The bytes that each takes.
    for name in sorted(sizes, key=spans.__getitem__):
        while ending and ending[0][0] < spans[name][0]:
            del live[heapq.heappop(ending)[1]]
        offset = start
        for first, end in sorted(live.values()):
            if first - offset >= sizes[name]:
                break
            offset = max(offset, end)
        offsets[name], live[name] = offset, (offset, offset + sizes[name])
        heapq.heappush(ending, (spans[name][1], name))
    return offsets
