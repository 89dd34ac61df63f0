import numpy as np
import pytest

from flowgc_mpi.parallel.streams import Purpose, Streams


@pytest.mark.parametrize(("seed", "step"), [(0, 0), (7, -3), (2**63 - 1, 10**12)])
def test_a_stream_is_philox_with_the_seed_and_step_as_its_key(seed, step):
    """Stored runs continue their chains only as long as this holds."""
    plain = np.random.Philox(key=seed + (step % 2**64 << 64), counter=[0, 5, 8, 2])
    ours = Streams(seed, step, part=2).generator(Purpose.SCAN, place=5)
    np.testing.assert_array_equal(ours.random(9), np.random.Generator(plain).random(9))


def test_children_depend_on_all_that_names_their_stream_and_leave_it_alone():
    def draws(seed=1, step=2, part=0, purpose=Purpose.UPDATE, place=0):
        parent = Streams(seed, step, part).generator(purpose, place)
        children = [*parent.spawn(2), *parent.spawn(1)]
        values = [one.random() for one in (parent, *children, *children[0].spawn(1))]
        assert values[0] == Streams(seed, step, part).generator(purpose, place).random()
        return values

    changes = [{}, {"seed": 2}, {"step": -2}, {"part": 1}, {"purpose": Purpose.SCAN}, {"place": 1}]
    assert draws() == draws() and len({value for change in changes for value in draws(**change)}) == 5 * len(changes)


def test_the_seed_of_a_stream_serves_other_generators_too():
    seed = Streams(1, 2).generator(Purpose.UPDATE).bit_generator.seed_seq
    assert len(set(seed.generate_state(624))) == 624
