import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from meg_transformers.data.pieces import numbered, pieces_after_context, thinned

recordings = st.lists(st.lists(st.integers(0, 300), unique=True, max_size=6), min_size=1, max_size=3).map(
    lambda all_edges: [list(zip(sorted(edges)[::2], sorted(edges)[1::2], strict=False)) for edges in all_edges]
)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(recordings, st.integers(0, 20), st.integers(1, 40))
def test_every_sample_with_a_context_is_scored_exactly_once(spans, context, step):
    pieces = pieces_after_context(numbered(spans), context, step)
    scored = [(index, time) for index, start, stop in pieces for time in range(start + context, stop)]
    assert scored == [(index, t) for index, own in enumerate(spans) for a, b in own for t in range(a + context, b)]
    assert all(any(a <= start and stop <= b for a, b in spans[index]) for index, start, stop in pieces)


def test_thinning_keeps_the_first_and_the_last_piece():
    pieces = np.column_stack([np.zeros(10, int), np.arange(0, 100, 10), np.arange(10, 110, 10)])
    assert thinned(pieces, 40)[:, 1].tolist() == [0, 30, 60, 90]
    assert len(thinned(pieces, 1000)) == 10
