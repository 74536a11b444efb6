"""Finds the part of the colour grid that a tile of sources can reach, from a few points on the track, as reach.h does."""

import numpy as np
import triton
import triton.language as tl

from .gaussian import TILE, apply, dot, load_vector, moved

SEGMENTS = 40
OUT_OF_REACH = tl.constexpr(20.0)  # a node this far below a source's best, in log density, is lost to float32


def segments_of(track: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """[segments, 5 + 2 features], or none if the grid is short. Each node is middle + a * half_chord + e, with |a| <= 1.

    A row has the start and the stop, the largest |e|, the middle's weight and the highest, the middle and the half chord.
    """
    if len(track) < 2 * SEGMENTS:
        return np.zeros((0, 5 + 2 * track.shape[1]))
    edges = np.arange(SEGMENTS + 1) * len(track) // SEGMENTS
    starts, middles = edges[:-1], (edges[:-1] + edges[1:]) // 2
    chords, own = track[starts] - track[middles], np.repeat(np.arange(SEGMENTS), np.diff(edges))
    along = (middles[own] - np.arange(len(track))) / (middles - starts)[own]
    bends = np.linalg.norm(track - track[middles[own]] - along[:, None] * chords[own], axis=1)
    bend, top = np.maximum.reduceat(bends, starts), np.maximum.reduceat(log_weights, starts)
    return np.c_[starts, edges[1:], bend, log_weights[middles], top, track[middles], chords]


@triton.jit
def narrowed(
    segments: tl.tensor,
    count: tl.tensor,
    y: tl.tuple,
    frame: tl.tuple,
    floor: tl.tensor,
    F: tl.constexpr,
    BOXES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tuple:
    """The start and stop of the segments whose upper bound, for some source, is near its best and above its `floor`."""
    _, _, inverse, direction, origin, boxes = frame
    span, stretch = boxes[0][BOXES], tl.zeros_like(floor)
    for i in tl.static_range(F):
        stretch += dot(inverse[i], inverse[i], i + 1)
    best = tl.full((TILE, BLOCK), -3e38, tl.float32)
    start, stop, sweep = count * 0, count * 0, count * 0
    while sweep < 2:  # the first finds each source's best
        least = tl.maximum(tl.max(best, 1, keep_dims=True) - tl.log(1.0 + span) - OUT_OF_REACH, floor)
        first, last, at = tl.full((TILE, BLOCK), 1e9, tl.float32), tl.zeros((TILE, BLOCK), tl.float32), count * 0
        while at < count:
            own = segments + tl.minimum(at + tl.arange(0, BLOCK)[None, :], count - 1) * (5 + 2 * F)
            chord = apply(inverse, load_vector(own + 5 + F, F), F)
            radius = tl.sqrt(dot(chord, chord, F)) + tl.sqrt(stretch) * tl.load(own + 2)
            z = apply(inverse, moved(y, -1.0, load_vector(own + 5, F), F), F)
            z = moved(z, -tl.minimum(tl.maximum(dot(z, direction, F), origin), origin + span), direction, F)
            square = dot(z, z, F)
            nearest = tl.maximum(tl.sqrt(square) - radius, 0.0)
            best = tl.maximum(best, tl.load(own + 3) - 0.5 * square)
            matters = tl.load(own + 4) - 0.5 * nearest * nearest > least
            first = tl.minimum(first, tl.where(matters, tl.load(own), 1e9))
            last = tl.where(matters, tl.load(own + 1), last)
            at += BLOCK
        start, stop, sweep = tl.min(first).to(tl.int32), tl.max(last).to(tl.int32), sweep + 1
    return start, stop
