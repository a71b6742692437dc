"""The format of the tape and the size of its chunks. Nothing here is compiled."""

import jax
import jax.numpy as jnp
import numpy as np

from diffrax_taylor import Schedule
from diffrax_taylor._driver import tape
from diffrax_taylor._driver.tape import Format, Kind, Tape

from ..solving import problem_of, promoting

YES, NO = jnp.array(True), jnp.array(False)


def kinked(t, y, _):
    return -jnp.abs(y)


def empty(layout):
    return Tape(jnp.zeros(layout.type.rows.shape), jnp.int32(0), jnp.int32(0))


def test_entries_come_back_as_they_were_written_and_only_if_they_were_due():
    layout = Format(problem_of(kinked, jnp.ones(2)), copies=2)
    blank = layout.blank()
    at = blank.at._replace(y=jnp.array([[1e-300, -2], [np.inf, 4]]))
    step = blank._replace(at=at, signs=jnp.array([np.inf, -1e-17]), degree=jnp.int32(17))
    reset = blank._replace(kind=jnp.int32(Kind.RESET), trigger=jnp.int32(2**30 + 1), special=YES)
    written = empty(layout)
    for entry, due in (step, YES), (blank, NO), (reset, YES):
        written = layout.write(written, entry, due)
    assert written.length == 2
    for place, entry in enumerate([step, reset]):
        jax.tree.map(np.testing.assert_array_equal, layout.read(written, place), entry)


@promoting
def test_a_full_chunk_turns_into_the_next_only_if_more_is_needed():
    layout = Format(problem_of(kinked, jnp.ones(2)))
    last = layout.type.rows.shape[0] - layout.slack
    fits, full = (empty(layout)._replace(length=jnp.int32(x)) for x in (last, last + 1))
    assert layout.has_room(fits) and not layout.has_room(full)
    assert layout.with_room(full, YES)[1:] == (0, 1)
    assert layout.with_room(full, NO)[1:] == (last + 1, 0)
    assert layout.with_room(fits, YES)[1:] == (last, 0)


def test_a_chunk_of_a_large_state_keeps_to_the_budget():
    rows = Format(problem_of(lambda t, y, _: -y * jnp.sum(y), jnp.ones(5000))).type.rows
    assert tape.BUDGET / 5 < rows.size * 8 < tape.BUDGET / 3


def test_a_schedule_makes_room_for_the_steps_between_its_times():
    doses = Schedule(np.linspace(0.1, 0.9, 1000), lambda t, y, _, i: y + 1)
    problem = problem_of(kinked, jnp.ones(2), triggers=[doses], stiff=True)
    assert (
        min(Format(problem).type.rows.shape[0], Format(problem, 2, True).type.rows.shape[0]) > 3e4
    )
