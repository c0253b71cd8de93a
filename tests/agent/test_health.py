from clat.agent.health import Health, Sample


def is_silent(*samples):
    health = Health()
    for sample in samples:
        health.observe(Sample(*sample))
    return health.is_silent


def test_silence_takes_several_packets_and_a_while():
    assert is_silent((2, 3, 0), (8, 3, 0))
    assert not is_silent((2, 3, 0), (6, 9, 0))
    assert not is_silent((2, 2, 0), (60, 2, 0))
    assert not is_silent((2, 3, 0), (8, 9, 0), (9, 9, 1))


def test_stray_packets_far_apart_are_no_outage():
    assert not is_silent(*((100 * count + late, count, 0) for count in range(1, 9) for late in (0, 50)))
